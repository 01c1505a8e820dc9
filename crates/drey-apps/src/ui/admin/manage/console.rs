//! Queries and pipelines, with the way that the store takes.

use std::time::Instant;

use axum::extract::Query;
use axum::response::{IntoResponse, Response};
use drey_db::{Documents, Filter, Find, RawDocument, Sort};
use drey_web::{Page, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::outcome::{given, pretty, refused, typed_json};
use crate::access::{Access, query_problem};

const ROWS: usize = 100;
const BYTES: usize = 1 << 20;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Asked {
    collection: String,
    /// A filter, or as an array a pipeline.
    query: String,
    sort: String,
    action: String,
}

pub(super) async fn show(access: Access, Query(asked): Query<Asked>) -> Result<Response> {
    let names: Vec<_> = access.outlines().await?.into_iter().map(|outline| outline.name).collect();
    let page = Page::new("admin/manage/console.html").with("names", names).with("typed", &asked);
    if asked.action.is_empty() {
        return Ok(page.into_response());
    }
    match access.in_time(answer(&access, &asked)).await {
        Ok(answer) => Ok(page.with("answer", answer).into_response()),
        Err(problem) => refused(page, problem),
    }
}

async fn answer(access: &Access, asked: &Asked) -> Result<Value> {
    let guarded = access.collection(&asked.collection).await?;
    let query = typed_json("the query", &asked.query)?.unwrap_or_else(|| json!({}));
    let find = |filter: Value, sort: Option<&Value>| {
        let sort = sort.map(Sort::from_json).transpose().map_err(query_problem)?;
        Result::<_>::Ok(sort.into_iter().fold(guarded.find(&Filter::from(filter))?, Find::sort))
    };
    let started = Instant::now();
    let mut answer = match (&query, asked.action.as_str()) {
        (Value::Array(stages), "explain") => {
            // Indexes serve a pipeline's leading `$match` and `$sort`.
            let filter = stages.first().and_then(|stage| stage.get("$match"));
            let sort = stages.get(usize::from(filter.is_some())).and_then(|stage| stage.get("$sort"));
            explained(find(filter.cloned().unwrap_or_else(|| json!({})), sort)?).await?
        }
        (Value::Array(_), _) => shown(guarded.aggregate(query.clone().into()).await?).await?,
        (_, action) => {
            let found =
                given(&asked.sort).into_iter().fold(find(query.clone(), None)?, |it, sort| it.sort(sort));
            if action == "explain" {
                explained(found).await?
            } else {
                shown(found.limit(ROWS as u64 + 1).stream()).await?
            }
        }
    };
    answer["millis"] = ((started.elapsed().as_secs_f64() * 1e4).round() / 10.0).into();
    Ok(answer)
}

async fn explained(find: Find<RawDocument>) -> Result<Value> {
    let plan = find.explain().await.map_err(query_problem)?;
    Ok(json!({"plan": {"indexes": plan.indexes, "sorts": plan.sorts, "text": pretty(&plan)}}))
}

async fn shown(mut found: Documents<RawDocument>) -> Result<Value> {
    let (mut rows, mut bytes) = (Vec::new(), 0);
    while let Some(row) = found.next().await.transpose().map_err(query_problem)? {
        if rows.len() == ROWS || bytes >= BYTES {
            return Ok(json!({"rows": rows, "is_cut": true}));
        }
        bytes += row.as_str().len();
        rows.push(pretty(&row.parse()?));
    }
    Ok(json!({"rows": rows, "is_cut": false}))
}
