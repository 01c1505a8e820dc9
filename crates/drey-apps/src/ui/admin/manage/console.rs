//! Runs queries and pipelines, and explains their plans.

use std::time::Instant;

use axum::extract::Query;
use axum::response::{IntoResponse, Response};
use drey_db::{Documents, Filter, Find, RawDocument, Sort};
use drey_web::{Page, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::outcome::{non_blank, parse_json_input, pretty, show_error};
use crate::access::{Access, query_problem};

const MAX_ROWS: usize = 100;
const MAX_BYTES: usize = 1 << 20;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct ConsoleForm {
    collection: String,
    /// A filter, or a pipeline if it is an array.
    query: String,
    sort: String,
    action: String,
}

pub(super) async fn show(access: Access, Query(form): Query<ConsoleForm>) -> Result<Response> {
    let names: Vec<_> = access.outlines().await?.into_iter().map(|outline| outline.name).collect();
    let page = Page::new("admin/manage/console.html").with("names", names).with("typed", &form);
    if form.action.is_empty() {
        return Ok(page.into_response());
    }
    match access.in_time(run_query(&access, &form)).await {
        Ok(answer) => Ok(page.with("answer", answer).into_response()),
        Err(problem) => show_error(page, problem),
    }
}

async fn run_query(access: &Access, form: &ConsoleForm) -> Result<Value> {
    let guarded = access.collection(&form.collection).await?;
    let query = parse_json_input("the query", &form.query)?.unwrap_or_else(|| json!({}));
    let find = |filter: Value, sort: Option<&Value>| {
        let sort = sort.map(Sort::from_json).transpose().map_err(query_problem)?;
        Result::<_>::Ok(sort.into_iter().fold(guarded.find(&Filter::from(filter))?, Find::sort))
    };
    let started = Instant::now();
    let mut answer = match (&query, form.action.as_str()) {
        (Value::Array(stages), "explain") => {
            // Indexes serve a pipeline's leading `$match` and `$sort`.
            let filter = stages.first().and_then(|stage| stage.get("$match"));
            let sort = stages.get(usize::from(filter.is_some())).and_then(|stage| stage.get("$sort"));
            explain(find(filter.cloned().unwrap_or_else(|| json!({})), sort)?).await?
        }
        (Value::Array(_), _) => collect_rows(guarded.aggregate(query.clone().into()).await?).await?,
        (_, action) => {
            let found = non_blank(&form.sort)
                .into_iter()
                .fold(find(query.clone(), None)?, |found, sort| found.sort(sort));
            if action == "explain" {
                explain(found).await?
            } else {
                collect_rows(found.limit(MAX_ROWS as u64 + 1).stream()).await?
            }
        }
    };
    answer["millis"] = ((started.elapsed().as_secs_f64() * 1e4).round() / 10.0).into();
    Ok(answer)
}

async fn explain(find: Find<RawDocument>) -> Result<Value> {
    let plan = find.explain().await.map_err(query_problem)?;
    Ok(json!({"plan": {"indexes": plan.indexes, "sorts": plan.sorts, "text": pretty(&plan)}}))
}

async fn collect_rows(mut found: Documents<RawDocument>) -> Result<Value> {
    let mut rows = Vec::new();
    let mut bytes = 0;
    while let Some(row) = found.next().await.transpose().map_err(query_problem)? {
        if rows.len() == MAX_ROWS || bytes >= MAX_BYTES {
            return Ok(json!({"rows": rows, "is_cut": true}));
        }
        bytes += row.as_str().len();
        rows.push(pretty(&row.parse()?));
    }
    Ok(json!({"rows": rows, "is_cut": false}))
}
