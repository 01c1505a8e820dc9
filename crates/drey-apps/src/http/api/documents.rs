//! `POST /api/COLL`, and every method of `/api/COLL/ID`.

use axum::body::Body;
use axum::extract::Path;
use axum::http::{Method, StatusCode, header};
use axum::response::Response;
use drey_db::RawDocument;
use drey_web::{Result, Visit, json_body};
use serde_json::Value;

use super::idempotency::{Answer, once};
use super::items::{for_one_caller, unless_known};
use super::list::shaped;
use super::parameters::{NoParameters, Parameters, encode};
use crate::access::{Access, Change, Operation, Tag, Target};

pub(super) type DocumentPath = Path<(String, String)>;

/// The document, under the conditions of the request's headers.
pub(crate) fn target(id: &str, visit: &Visit) -> Target {
    let listed = |name| -> Vec<_> {
        let lines = visit.headers().get_all(name).iter();
        lines.flat_map(|line| line.to_str().unwrap_or_default().split(',')).map(str::trim).collect()
    };
    let (expected, mut target) = (listed(header::IF_MATCH), Target::new(id));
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

fn written(status: StatusCode, document: RawDocument) -> Answer {
    Answer::new(status)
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
    once(&access, vec![collection], body, |collections, body| async move {
        let document = collections[0].create(body).await?;
        let id = document.id().map(|id| id.to_string()).unwrap_or_default();
        let [name, id] = [&name, &id].map(|segment| encode(segment));
        Ok(written(StatusCode::CREATED, document).header("location", format!("/api/{name}/{id}")))
    })
    .await
}

pub(super) async fn read(access: Access, Path((name, id)): DocumentPath) -> Result<Response> {
    let (visit, collection) = (access.visit(), access.collection(&name).await?);
    let parameters = Parameters::parse(visit.uri(), &["fields", "expand"])?;
    let document = collection.get(&id).await?;
    target(&id, visit).check(&document)?;
    // A linked document changes without this one's revision.
    let tag = Tag::of(&document).filter(|_| parameters.text("expand").is_none());
    let shaped = shaped(&collection, vec![document], &parameters).await?.pop();
    let text = shaped.map(RawDocument::into_string).unwrap_or_default();
    Ok(for_one_caller(&collection, unless_known(visit, tag, text)))
}

pub(super) async fn put_or_patch(
    access: Access,
    Path((name, id)): DocumentPath,
    _: NoParameters,
    body: Body,
) -> Result<Response> {
    let (visit, collection) = (access.visit(), access.collection(&name).await?);
    collection.admit_to(&id, Operation::Update)?;
    let (target, change) =
        (target(&id, visit), if visit.method() == Method::PUT { Change::Replace } else { Change::Patch });
    once(
        &access,
        vec![collection],
        json_body(visit.headers(), body).await?,
        move |collections, body| async move {
            let changed = collections[0].change(target, change(body)).await?;
            Ok(changed.map_or(Answer::new(StatusCode::NO_CONTENT), |it| written(StatusCode::OK, it)))
        },
    )
    .await
}

pub(super) async fn delete(
    access: Access,
    Path((name, id)): DocumentPath,
    _: NoParameters,
) -> Result<Response> {
    let (target, collection) = (target(&id, access.visit()), access.collection(&name).await?);
    collection.admit_to(&id, Operation::Delete)?;
    once(&access, vec![collection], Value::Null, |collections, _| async move {
        collections[0].change(target, Change::Delete).await.map(|_| Answer::new(StatusCode::NO_CONTENT))
    })
    .await
}
