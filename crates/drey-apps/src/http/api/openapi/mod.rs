//! Describes the API as OpenAPI 3.1, as an HTML page, and as TypeScript types.

mod command;
mod common;
mod document;
mod json_schema;
mod reference;
mod typescript;

use axum::Router;
use axum::response::Response;
use axum::routing::get;
use drey_web::{Page, Result, Setup};
use serde_json::Value;

use super::items::json_or_not_modified;
use super::{Method, Methods};
use crate::access::Access;

pub(super) fn install(app: &mut Setup) {
    app.template("api/reference.html", include_str!("reference.html"))
        .static_file("api/reference.css", include_str!("reference.css"))
        .routes(Router::new().route("/openapi.json", get(json)).route("/api/_reference", get(page)))
        .command(command::definition(), command::run)
        .command_only_reads("types");
}

async fn openapi_document(access: &Access) -> Result<Value> {
    let site = access.visit().site();
    let is_open = |method: &Method| access.admit(&method.rule, &format!("method.{}", method.name)).is_ok();
    let methods = site.service::<Methods>()?.listed(is_open);
    Ok(document::build(site, &access.outlines().await?, &methods))
}

async fn json(access: Access) -> Result<Response> {
    Ok(json_or_not_modified(access.visit(), None, openapi_document(&access).await?.to_string()))
}

async fn page(access: Access) -> Result<Page> {
    Ok(reference::page(&openapi_document(&access).await?))
}
