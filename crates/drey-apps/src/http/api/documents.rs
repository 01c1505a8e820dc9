//! `POST /api/COLL`, and every method of `/api/COLL/ID`.

use axum::body::Body;
use axum::extract::Path;
use axum::http::{Method, StatusCode, header};
use axum::response::Response;
use drey_db::RawDocument;
use drey_web::{Result, Visit, json_body};
use serde_json::Value;

use super::idempotency::{WriteResponse, run_idempotently};
use super::items::{json_or_not_modified, no_store_if_masked};
use super::list::expand_and_project;
use super::parameters::{NoParameters, Parameters, encode};
use crate::access::{Access, Change, Operation, Tag, Target};

pub(super) type DocumentPath = Path<(String, String)>;

/// Returns the document to change, with the preconditions in the request's headers.
pub(crate) fn target(id: &str, visit: &Visit) -> Target {
    let listed = |name| -> Vec<_> {
        let lines = visit.headers().get_all(name).iter();
        lines.flat_map(|line| line.to_str().unwrap_or_default().split(',')).map(str::trim).collect()
    };
    let expected = listed(header::IF_MATCH);
    let mut target = Target::new(id);
    if !expected.is_empty() && !expected.contains(&"*") {
        // A weak or foreign tag names no version, and so matches nothing.
        target = target.matching(expected.into_iter().filter_map(Tag::parse_header));
    }
    // A read answers `If-None-Match` with a 304 instead.
    if visit.method().is_safe() {
        return target;
    }
    let excluded = listed(header::IF_NONE_MATCH);
    if excluded.contains(&"*") {
        return target.absent();
    }
    target.excluding(excluded.into_iter().filter_map(|tag| Tag::parse_header(tag.trim_start_matches("W/"))))
}

fn document_response(status: StatusCode, document: RawDocument) -> WriteResponse {
    WriteResponse::new(status)
        .header("etag", Tag::of(&document).unwrap_or_default().header(""))
        .json(document.into_string())
}

pub(super) async fn create(
    access: Access,
    Path(name): Path<String>,
    _: NoParameters,
    body: Body,
) -> Result<Response> {
    let collection = access.collection(&name).await?;
    collection.admit(Operation::Create)?;
    let body = json_body(access.visit().headers(), body).await?;
    run_idempotently(&access, vec![collection], body, |collections, body| async move {
        let document = collections[0].create(body).await?;
        let id = document.id().map(|id| id.to_string()).unwrap_or_default();
        let [name, id] = [&name, &id].map(|segment| encode(segment));
        Ok(document_response(StatusCode::CREATED, document).header("location", format!("/api/{name}/{id}")))
    })
    .await
}

pub(super) async fn read(access: Access, Path((name, id)): DocumentPath) -> Result<Response> {
    let visit = access.visit();
    let collection = access.collection(&name).await?;
    let parameters = Parameters::parse(visit.uri(), &["fields", "expand"])?;
    let document = collection.get(&id).await?;
    target(&id, visit).check(&document)?;
    // A linked document changes without this one's revision.
    let tag = Tag::of(&document).filter(|_| parameters.text("expand").is_none());
    let projected = expand_and_project(&collection, vec![document], &parameters).await?.pop();
    let text = projected.map(RawDocument::into_string).unwrap_or_default();
    Ok(no_store_if_masked(&collection, json_or_not_modified(visit, tag, text)))
}

pub(super) async fn put_or_patch(
    access: Access,
    Path((name, id)): DocumentPath,
    _: NoParameters,
    body: Body,
) -> Result<Response> {
    let visit = access.visit();
    let collection = access.collection(&name).await?;
    collection.admit_to(&id, Operation::Update)?;
    let target = target(&id, visit);
    let change = if visit.method() == Method::PUT { Change::Replace } else { Change::Patch };
    run_idempotently(
        &access,
        vec![collection],
        json_body(visit.headers(), body).await?,
        move |collections, body| async move {
            let changed = collections[0].change(target, change(body)).await?;
            Ok(changed.map_or(WriteResponse::new(StatusCode::NO_CONTENT), |document| {
                document_response(StatusCode::OK, document)
            }))
        },
    )
    .await
}

pub(super) async fn delete(
    access: Access,
    Path((name, id)): DocumentPath,
    _: NoParameters,
) -> Result<Response> {
    let target = target(&id, access.visit());
    let collection = access.collection(&name).await?;
    collection.admit_to(&id, Operation::Delete)?;
    run_idempotently(&access, vec![collection], Value::Null, |collections, _| async move {
        collections[0]
            .change(target, Change::Delete)
            .await
            .map(|_| WriteResponse::new(StatusCode::NO_CONTENT))
    })
    .await
}
