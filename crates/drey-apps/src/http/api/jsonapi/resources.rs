//! `/api/COLL` and `/api/COLL/ID`.

use axum::body::Body;
use axum::extract::Path;
use axum::http::StatusCode;
use axum::response::Response;
use drey_db::{Filter, RawDocument};
use drey_web::{Problem, Result};
use serde_json::{Value, json};

use super::compound::Compound;
use super::errors::with_pointers;
use super::query::{self, LIST_PARAMETERS, RESOURCE_PARAMETERS};
use super::resource::ResourceType;
use super::{MEDIA_TYPE, input};
use crate::access::{Access, Change, Guarded, JSON_API_SUFFIX, Operation, Tag};
use crate::http::api::documents::{DocumentPath, target};
use crate::http::api::idempotency::{WriteResponse, run_idempotently};
use crate::http::api::items::{no_store_if_masked, tagged};
use crate::http::api::parameters::Parameters;

pub(super) fn tag(document: &RawDocument) -> Option<String> {
    Tag::of(document).map(|tag| tag.header(JSON_API_SUFFIX))
}

pub(in crate::http::api) async fn list(access: Access, Path(name): Path<String>) -> Result<Response> {
    page(&access, access.collection(&name).await?, Filter::all()).await
}

/// Responds with a page of the resources that match both the request and `among`.
pub(super) async fn page(access: &Access, collection: Guarded, among: Filter) -> Result<Response> {
    collection.admit(Operation::List)?;
    let visit = access.visit();
    let kind = ResourceType::new(collection);
    let parameters = Parameters::parse(visit.uri(), LIST_PARAMETERS)?;
    let mut query = query::read(&kind, &parameters)?;
    query.filter = query.filter & among;
    let listing = kind.collection.list(&query).await?;
    let mut compound = Compound::new(access, &parameters);
    let data = compound.primary(&kind, &listing.items).await?;
    let text = compound.finish(data.into(), query::links_and_meta(visit, &parameters, &query, &listing));
    Ok(tagged(visit, None, MEDIA_TYPE, text))
}

/// Returns the response body for a single resource, which may be absent.
pub(super) async fn single(
    access: &Access,
    kind: &ResourceType,
    document: Option<RawDocument>,
    parameters: &Parameters,
    links_and_meta: Value,
) -> Result<String> {
    let mut compound = Compound::new(access, parameters);
    let data = compound.primary(kind, document.as_slice()).await?.pop();
    Ok(compound.finish(data.into(), links_and_meta))
}

pub(in crate::http::api) async fn read(access: Access, Path((name, id)): DocumentPath) -> Result<Response> {
    let visit = access.visit();
    let kind = ResourceType::new(access.collection(&name).await?);
    let parameters = Parameters::parse(visit.uri(), RESOURCE_PARAMETERS)?;
    let document = kind.collection.get(&id).await?;
    target(&id, visit).check(&document)?;
    // An included resource can change while this resource's revision stays the same.
    let tag = Tag::of(&document).filter(|_| parameters.text("include").is_none());
    let text =
        single(&access, &kind, Some(document), &parameters, query::self_link(visit, &parameters)).await?;
    Ok(no_store_if_masked(&kind.collection, tagged(visit, tag, MEDIA_TYPE, text)))
}

pub(in crate::http::api) async fn create(
    access: Access,
    Path(name): Path<String>,
    body: Body,
) -> Result<Response> {
    let collection = access.collection(&name).await?;
    collection.admit(Operation::Create)?;
    write(&access, ResourceType::new(collection), None, body).await
}

pub(in crate::http::api) async fn update(
    access: Access,
    Path((name, id)): DocumentPath,
    body: Body,
) -> Result<Response> {
    let collection = access.collection(&name).await?;
    collection.admit_to(&id, Operation::Update)?;
    write(&access, ResourceType::new(collection), Some(&id), body).await
}

pub(in crate::http::api) async fn put() -> Problem {
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, "JSON:API has no PUT; use PATCH")
        .header("allow", "GET,HEAD,PATCH,DELETE")
}

async fn write(access: &Access, kind: ResourceType, id: Option<&str>, body: Body) -> Result<Response> {
    let visit = access.visit();
    let kind = &kind;
    let parameters = Parameters::parse(visit.uri(), RESOURCE_PARAMETERS)?;
    // An invalid `include` must be rejected before anything is stored.
    Compound::new(access, &parameters).include(kind, Vec::new()).await?;
    let data = input::data(visit, body).await?;
    let fields = input::fields(kind, &data, id).await?;
    run_idempotently(access, vec![kind.collection.clone()], data, |collections, _| async move {
        let collection = &collections[0];
        let written = match id {
            Some(id) => collection.change(target(id, visit), Change::Fields(fields)).await,
            None => collection.create(fields.into()).await.map(Some),
        };
        let Some(document) = written.map_err(|problem| with_pointers(problem, kind))? else {
            return Ok(WriteResponse::new(StatusCode::NO_CONTENT));
        };
        let own_id = document.id().map(|id| id.to_string()).unwrap_or_default();
        let answer = match id {
            Some(_) => WriteResponse::new(StatusCode::OK),
            None => WriteResponse::new(StatusCode::CREATED).header("location", kind.url_of(&own_id)),
        };
        let answer = tag(&document).into_iter().fold(answer, |answer, tag| answer.header("etag", tag));
        let access = if collection.is_in_main() { access.on(collection.db()) } else { access.clone() };
        // The write has been done, so a response that exceeds a limit must not make it look as if it failed.
        let text =
            single(&access, kind, Some(document), &parameters, json!({})).await.unwrap_or_else(|problem| {
                let data = json!({"type": kind.name(), "id": own_id});
                json!({"jsonapi": {"version": "1.1"}, "data": data, "meta": {"incomplete": problem.detail()}})
                    .to_string()
            });
        Ok(answer.body(MEDIA_TYPE, text))
    })
    .await
}
