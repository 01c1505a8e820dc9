//! Imports a file, after showing a preview of it.

use std::fs::File;
use std::sync::Arc;

use axum::extract::{Query, Request};
use axum::response::{IntoResponse, Response};
use drey_db::metering;
use drey_db::transfer::{self, ReadOptions, Reader};
use drey_db::{Document, Imported};
use drey_web::{Flash, Page, Problem, Result};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::collections::unguarded;
use super::import_form::ImportForm;
use super::outcome::{actor, bad_request, flash_success, non_blank, record, redirect, show_error};
use super::sizes::Sizes;
use super::staged::{StagedFile, StagedFiles};
use crate::access::Access;

const PREVIEW_ROWS: usize = 10;
const PREVIEW_COLUMNS: usize = 30;
const CELL_CHARACTERS: usize = 80;
const MAX_WARNINGS: usize = 20;

type Warnings = Arc<Mutex<Vec<String>>>;

async fn page(access: &Access, form: &ImportForm, file: Option<&StagedFile>) -> Result<Page> {
    let names: Vec<_> = access.outlines().await?.into_iter().map(|outline| outline.name).collect();
    Ok(Page::new("admin/manage/import.html")
        .with("names", names)
        .with("typed", form)
        .with("file", file.map(|file| json!({"name": file.name, "token": file.token}))))
}

pub(super) async fn show(access: Access, Query(form): Query<ImportForm>) -> Result<Page> {
    page(&access, &form, None).await
}

pub(super) async fn submit(access: Access, request: Request) -> Result<Response> {
    let visit = access.visit();
    let staged = access.visit().site().service::<StagedFiles>()?;
    let (mut form, sent) = ImportForm::read(request).await?;
    sent.iter().for_each(|file| staged.keep(actor(visit), file));
    let Some(file) = sent.or_else(|| staged.get(actor(visit), &form.token)) else {
        let message = if form.token.is_empty() { "manage-import-no-file" } else { "manage-import-gone" };
        return show_error(page(&access, &form, None).await?, bad_request(visit, message));
    };
    form.collection = non_blank(&form.collection).map_or_else(|| name_for(&file.name), str::to_owned);
    let page = page(&access, &form, Some(&file)).await?;
    if form.action != "import" {
        return match async { preview(form.options(visit)?, file).await }.await {
            Ok(preview) => Ok(page.with("preview", preview).into_response()),
            Err(problem) => show_error(page, problem),
        };
    }
    let (imported, warnings) = match store(&access, &form, &file).await {
        Ok(outcome) => outcome,
        Err(problem) => return show_error(page, problem),
    };
    staged.discard(&file.token);
    visit.site().service::<Sizes>()?.forget(&form.collection);
    let counts = json!({"inserted": imported.inserted, "updated": imported.updated});
    let details = json!({"collection": form.collection, "file": file.name, "documents": counts});
    record(visit, "collection.imported", details).await?;
    flash_success(visit, "manage-imported", counts);
    warnings.iter().take(3).for_each(|warning| visit.flash(Flash::Warning, warning));
    redirect(visit, "admin.list", json!({"collection": form.collection}))
}

/// Derives a collection name from a file name: `Sales 2026.csv.gz` becomes `Sales-2026`.
fn name_for(file: &str) -> String {
    let stem = file.split('.').next().unwrap_or_default();
    let words = stem.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("-").trim_start_matches('_').to_owned()
}

/// Reports any error during reading as a problem with the file.
fn unreadable(error: drey_db::Error) -> Problem {
    Problem::new(axum::http::StatusCode::UNPROCESSABLE_ENTITY, error.to_string())
}

async fn open(options: ReadOptions, file: &StagedFile) -> Result<(Reader, Warnings)> {
    let name = file.name.clone();
    let input = File::open(&*file.path)?;
    let warnings = Warnings::default();
    let opened = tokio::task::spawn_blocking(metering::carry(move || options.read(name, input))).await;
    let collected = warnings.clone();
    let reader = opened.map_err(Problem::internal)?.map_err(unreadable)?.on_warning(move |warning| {
        let mut collected = collected.lock();
        if collected.len() < MAX_WARNINGS {
            collected.push(warning.to_owned());
        }
    });
    Ok((reader, warnings))
}

async fn store(access: &Access, form: &ImportForm, file: &StagedFile) -> Result<(Imported, Vec<String>)> {
    let visit = access.visit();
    let name = &form.collection;
    unguarded(access, name).await?.exists().await?;
    let mode = form.mode(visit)?;
    let guarded = access.collection(name).await?;
    let (reader, warnings) = open(form.options(visit)?, file).await?;
    let imported = transfer::import(guarded.db(), name, reader, mode).await?;
    Ok((imported, warnings.lock().clone()))
}

/// Reads the whole file, so that even an error on its last line shows before the import.
async fn preview(options: ReadOptions, file: StagedFile) -> Result<Value> {
    let (reader, warnings) = open(options, &file).await?;
    let read = move || {
        let mut columns = Vec::new();
        let mut rows = Vec::new();
        let mut count = 0_u64;
        for document in reader {
            metering::check()?;
            let document = document.map_err(unreadable)?;
            if rows.len() < PREVIEW_ROWS {
                rows.push(cells(&document, &mut columns));
            }
            count += 1;
        }
        rows.iter_mut().for_each(|row| row.resize(columns.len(), Value::Null));
        Ok(json!({"count": count, "columns": columns, "rows": rows, "warnings": *warnings.lock()}))
    };
    tokio::task::spawn_blocking(metering::carry(read)).await.map_err(Problem::internal)?
}

/// Returns the document's values in the order of `columns`, after adding its new fields to them.
fn cells(document: &Document, columns: &mut Vec<String>) -> Vec<Value> {
    for name in document.fields().keys() {
        if columns.len() < PREVIEW_COLUMNS && !columns.contains(name) {
            columns.push(name.clone());
        }
    }
    let cell = |value: &Value| {
        let text = value.to_string();
        match text.char_indices().nth(CELL_CHARACTERS) {
            Some((end, _)) => format!("{}…", &text[..end]),
            None => text,
        }
    };
    columns.iter().map(|name| document.fields().get(name).map(cell).into()).collect()
}
