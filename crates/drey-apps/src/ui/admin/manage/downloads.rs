//! Exports, backups and the integrity check. A file is complete before its first byte is sent, so a failure results in
//! an error page and not in a truncated download.

use axum::extract::{Path, Query};
use drey_db::transfer::{self, Format};
use drey_db::{Document, Filter};
use drey_web::{Download, Page, Problem, Result, Visit};
use serde::Deserialize;
use serde_json::json;

use super::outcome::{parse_json_input, record};
use crate::access::Access;
use crate::support::clock;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct ExportQuery {
    filter: String,
    format: String,
}

pub(super) async fn export(
    access: Access,
    Path(name): Path<String>,
    Query(query): Query<ExportQuery>,
) -> Result<Download> {
    let (format, extension) = match query.format.as_str() {
        "" | "jsonl" => (Format::JsonLines, "jsonl"),
        "json" => (Format::Json, "json"),
        "csv" => (Format::Csv, "csv"),
        _ => return Err(Problem::bad_request("`format` must be jsonl, json or csv")),
    };
    let filter = parse_json_input("the filter", &query.filter)?.map_or_else(Filter::all, Filter::from);
    let find = access.collection(&name).await?.find(&filter)?.decode::<Document>();
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("export");
    let count = transfer::export_to_file(find, format, &path).await?;
    record(access.visit(), "collection.exported", json!({"collection": name, "documents": count})).await?;
    Download::file(&format!("{name}.{extension}"), path).await
}

pub(super) async fn show_backup() -> Page {
    Page::new("admin/manage/backup.html")
}

pub(super) async fn backup(visit: Visit) -> Result<Download> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("backup");
    let copied = visit.site().db().backup_to(&path).await?;
    record(&visit, "database.backed-up", json!(copied)).await?;
    let minute: String = clock::time(clock::now()).chars().take(16).filter(|c| *c != ':').collect();
    Download::file(&format!("drey-{minute}.backup"), path).await
}

pub(super) async fn check(visit: Visit) -> Result<Page> {
    let faults = visit.site().db().check().await?;
    let faults: Vec<_> = faults
        .iter()
        .map(|fault| json!({"collection": fault.collection, "message": fault.message}))
        .collect();
    Ok(show_backup().await.with("faults", faults))
}
