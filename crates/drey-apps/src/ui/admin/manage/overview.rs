//! The first page: collections, requests, errors and jobs.

use drey_web::{Page, Result, Site};
use serde_json::{Value, json};

use super::sizes::Sizes;
use super::traffic::TrafficHistory;
use crate::access::Access;
use crate::services::jobs::{JobState, Queue};

/// Returns the bars of a chart, with lengths from 0 to 100. A count above zero is always visible.
fn chart(counts: &[u64]) -> Value {
    let highest = counts.iter().copied().max().unwrap_or(0);
    let length = |count: u64| if count == 0 { 0 } else { (count * 100 / highest).max(2) };
    let bars: Vec<_> = counts.iter().map(|&count| json!({"count": count, "length": length(count)})).collect();
    json!({"bars": bars, "most": highest, "total": counts.iter().sum::<u64>()})
}

async fn jobs(site: &Site) -> Result<Option<Value>> {
    let Ok(queue) = site.service::<Queue>() else { return Ok(None) };
    let mut counts = Vec::new();
    for &state in JobState::ALL {
        counts.push(queue.count(site.db(), state).await?);
    }
    Ok(Some(json!({"states": JobState::ALL, "chart": chart(&counts)})))
}

pub(super) async fn show(access: Access) -> Result<Page> {
    let site = access.visit().site();
    let rows = Sizes::rows(&access).await?;
    let page = Page::new("admin/manage/overview.html").with("rows", rows);
    if !access.identity().is_some_and(|caller| caller.may("admin")) {
        return Ok(page);
    }
    let minutes = site.service::<TrafficHistory>()?;
    let now = site.traffic();
    Ok(page
        .with("engine", site.db().engine_name())
        .with(
            "requests",
            chart(&minutes.each(now, |traffic| traffic.served + traffic.refused + traffic.failed)),
        )
        .with("failures", chart(&minutes.each(now, |traffic| traffic.failed)))
        .with("refusals", minutes.each(now, |traffic| traffic.refused).iter().sum::<u64>())
        .with("jobs", jobs(site).await?))
}
