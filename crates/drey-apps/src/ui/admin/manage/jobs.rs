//! Jobs, with retry and cancel.

use axum::extract::{Path, Query};
use axum::response::Response;
use drey_web::{Page, Problem, Result, Visit};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::outcome::{confirmation, given, go, pretty, record, report};
use crate::services::jobs::{JobFilter, JobInfo, JobState, Queue};

const PAGE: usize = 50;

#[derive(Serialize, Deserialize)]
pub(super) struct Wanted {
    state: Option<JobState>,
    #[serde(default)]
    kind: String,
    before: Option<String>,
}

pub(super) async fn list(visit: Visit, Query(wanted): Query<Wanted>) -> Result<Page> {
    let (db, page) = (visit.site().db(), Page::new("admin/manage/jobs.html").with("typed", &wanted));
    let Ok(queue) = visit.site().service::<Queue>() else { return Ok(page) };
    let mut counts = Vec::new();
    for &state in JobState::ALL {
        counts.push((state, queue.count(db, state).await?));
    }
    let kind = given(&wanted.kind).map(str::to_owned);
    let filter = JobFilter { state: wanted.state, kind, before: wanted.before, ..JobFilter::default() };
    let mut jobs = queue.list(db, &filter, PAGE as u64 + 1).await?;
    let next = (jobs.len() > PAGE).then(|| jobs[PAGE - 1].id.clone());
    jobs.truncate(PAGE);
    Ok(page.with("counts", counts).with("jobs", jobs).with("next", next))
}

async fn existing(visit: &Visit, id: &str) -> Result<JobInfo> {
    let job = match visit.site().service::<Queue>() {
        Ok(queue) => queue.get(visit.site().db(), id).await?,
        Err(_) => None,
    };
    job.ok_or_else(|| Problem::not_found(format!("there is no job `{id}`")))
}

pub(super) async fn show(visit: Visit, Path(id): Path<String>) -> Result<Page> {
    let job = existing(&visit, &id).await?;
    let values = [("arguments", &job.arguments), ("progress", &job.progress), ("result", &job.result)];
    let values: Vec<_> =
        values.iter().filter(|(_, it)| !it.is_null()).map(|(name, it)| (name, pretty(it))).collect();
    Ok(Page::new("admin/manage/job.html").with("values", values).with("job", &job))
}

pub(super) async fn retry(visit: Visit, Path(id): Path<String>) -> Result<Response> {
    let job = existing(&visit, &id).await?;
    let retried = async {
        visit.site().service::<Queue>()?.retry(visit.site().db(), &id).await?;
        record(&visit, "job.retried", json!({"job": id, "kind": job.kind})).await
    };
    report(&visit, retried.await, "manage-job-retried")?;
    go(&visit, "admin.job", json!({"id": id}))
}

pub(super) async fn ask_to_cancel(visit: Visit, Path(id): Path<String>) -> Result<Page> {
    Ok(confirmation(&visit, "manage-job-cancel", &existing(&visit, &id).await?.kind, &format!("jobs/{id}")))
}

pub(super) async fn cancel(visit: Visit, Path(id): Path<String>) -> Result<Response> {
    let job = existing(&visit, &id).await?;
    let cancelled = async {
        visit.site().service::<Queue>()?.cancel(visit.site().db(), &id).await?;
        record(&visit, "job.cancelled", json!({"job": id, "kind": job.kind})).await
    };
    report(&visit, cancelled.await, "manage-job-cancel.done")?;
    go(&visit, "admin.job", json!({"id": id}))
}
