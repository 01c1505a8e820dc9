//! The pages that list, retry and cancel jobs.

use axum::extract::{Path, Query};
use axum::response::Response;
use drey_web::{Page, Problem, Result, Visit};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::outcome::{confirmation, non_blank, pretty, record, redirect, report};
use crate::services::jobs::{JobFilter, JobInfo, JobState, Queue};

const PAGE_SIZE: usize = 50;

#[derive(Serialize, Deserialize)]
pub(super) struct JobQuery {
    state: Option<JobState>,
    #[serde(default)]
    kind: String,
    before: Option<String>,
}

pub(super) async fn list(visit: Visit, Query(query): Query<JobQuery>) -> Result<Page> {
    let db = visit.site().db();
    let page = Page::new("admin/manage/jobs.html").with("typed", &query);
    let Ok(queue) = visit.site().service::<Queue>() else { return Ok(page) };
    let mut counts = Vec::new();
    for &state in JobState::ALL {
        counts.push((state, queue.count(db, state).await?));
    }
    let kind = non_blank(&query.kind).map(str::to_owned);
    let filter = JobFilter { state: query.state, kind, before: query.before, ..JobFilter::default() };
    let mut jobs = queue.list(db, &filter, PAGE_SIZE as u64 + 1).await?;
    let next = (jobs.len() > PAGE_SIZE).then(|| jobs[PAGE_SIZE - 1].id.clone());
    jobs.truncate(PAGE_SIZE);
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
    let values: Vec<_> = values
        .iter()
        .filter(|(_, value)| !value.is_null())
        .map(|(name, value)| (name, pretty(value)))
        .collect();
    Ok(Page::new("admin/manage/job.html").with("values", values).with("job", &job))
}

pub(super) async fn retry(visit: Visit, Path(id): Path<String>) -> Result<Response> {
    let job = existing(&visit, &id).await?;
    let retried = async {
        visit.site().service::<Queue>()?.retry(visit.site().db(), &id).await?;
        record(&visit, "job.retried", json!({"job": id, "kind": job.kind})).await
    };
    report(&visit, retried.await, "manage-job-retried")?;
    redirect(&visit, "admin.job", json!({"id": id}))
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
    redirect(&visit, "admin.job", json!({"id": id}))
}
