//! The first page: collections, requests, errors and jobs.

use drey_web::{Page, Result, Site};
use serde_json::{Value, json};

use super::sizes::Sizes;
use super::traffic::Minutes;
use crate::access::Access;
use crate::services::jobs::{JobState, Queue};

/// The bars of a chart, with lengths from 0 to 100. A count above zero always shows.
fn chart(counts: &[u64]) -> Value {
    let most = counts.iter().copied().max().unwrap_or(0);
    let length = |count: u64| if count == 0 { 0 } else { (count * 100 / most).max(2) };
    let bars: Vec<_> = counts.iter().map(|&count| json!({"count": count, "length": length(count)})).collect();
    json!({"bars": bars, "most": most, "total": counts.iter().sum::<u64>()})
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
    let (site, rows) = (access.visit().site(), Sizes::rows(&access).await?);
    let page = Page::new("admin/manage/overview.html").with("rows", rows);
    if !access.identity().is_some_and(|caller| caller.may("admin")) {
        return Ok(page);
    }
    let (minutes, now) = (site.service::<Minutes>()?, site.traffic());
    Ok(page
        .with("engine", site.db().engine_name())
        .with("requests", chart(&minutes.each(now, |it| it.served + it.refused + it.failed)))
        .with("failures", chart(&minutes.each(now, |it| it.failed)))
        .with("refusals", minutes.each(now, |it| it.refused).iter().sum::<u64>())
        .with("jobs", jobs(site).await?))
}
