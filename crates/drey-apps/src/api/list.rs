//! `GET /api/COLL`.

use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::Uri;
use axum::response::Response;
use drey_db::{Filter, transfer};
use drey_web::Problem;

use super::access::Caller;
use super::items::{Items, query_problem};
use super::parameters::Parameters;
use super::rules::Operation;

const DEFAULT_LIMIT: u64 = 20;
const LARGEST_LIMIT: u64 = 1000;

pub(super) async fn page(
    caller: Caller,
    path: Result<Path<String>, PathRejection>,
    uri: Uri,
) -> Result<Response, Problem> {
    let Path(name) = path?;
    let db = caller.admit(&name, Operation::Read).await?;
    let parameters =
        Parameters::parse(&uri, &["filter", "sort", "limit", "skip", "after", "fields", "count"])?;
    let limit = parameters.number("limit", LARGEST_LIMIT)?.unwrap_or(DEFAULT_LIMIT);
    let skip = parameters.number("skip", i64::MAX.cast_unsigned())?;
    let filter = match parameters.text("filter") {
        Some(text) => transfer::read_json("the filter", text.as_bytes()).map_err(query_problem)?.into(),
        None => Filter::all(),
    };

    // The total and the page must describe the same moment.
    let snapshot = if parameters.flag("count")? { Some(db.snapshot().await?) } else { None };
    let matches = snapshot.as_deref().unwrap_or(&db).collection(&name).find(filter);
    let total = match snapshot {
        Some(_) => Some(matches.clone().count().await.map_err(query_problem)?),
        None => None,
    };

    let mut find = matches.raw();
    if let Some(sort) = parameters.text("sort") {
        find = find.sort(sort);
    }
    if let Some(fields) = parameters.text("fields") {
        find = find.fields(fields);
    }
    if let Some(cursor) = parameters.text("after") {
        find = find.after(cursor);
    }
    if let Some(skip) = skip {
        find = find.skip(skip);
    }
    // With `limit=0` a page is read all the same, so that a bad query is refused.
    let page = find.page(limit.max(1)).await.map_err(query_problem)?;
    let mut items = Items::new();
    for document in page.items.into_iter().filter(|_| limit > 0) {
        items.push(document.as_str())?;
    }
    let next = ("next", page.next.filter(|_| limit > 0).into());
    Ok(items.finish([next].into_iter().chain(total.map(|total| ("total", total.into())))))
}
