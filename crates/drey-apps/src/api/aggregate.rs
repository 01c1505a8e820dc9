//! `POST /api/_aggregate/COLL`.

use axum::body::Body;
use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::HeaderMap;
use axum::response::Response;
use drey_db::Pipeline;
use drey_query::compiled::Stage;
use drey_web::{Problem, json_body};

use super::access::Caller;
use super::items::{Items, query_problem};
use super::parameters::NoParameters;
use super::rules::Operation;

const ROWS: usize = 10_000;

pub(super) async fn run(
    caller: Caller,
    path: Result<Path<String>, PathRejection>,
    _: NoParameters,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let Path(name) = path?;
    let db = caller.admit(&name, Operation::Read).await?;
    let pipeline = Pipeline::from(json_body(&headers, body).await?);
    for stage in pipeline.compile().map_err(query_problem)? {
        if let Stage::Lookup(lookup) = stage {
            caller.admit(&lookup.from, Operation::Read).await?;
        }
    }
    let mut rows = db.collection(&name).aggregate(pipeline).raw().stream();
    let mut items = Items::new();
    while let Some(row) = rows.next().await {
        if items.count() == ROWS {
            return Err(Problem::bad_request(format!("a pipeline may give {ROWS} rows; add a `$limit`")));
        }
        items.push(row.map_err(query_problem)?.as_str())?;
    }
    Ok(items.finish([]))
}
