//! Creating, renaming and dropping collections, and their indexes.

use axum::Form;
use axum::extract::{Path, Query};
use axum::http::StatusCode;
use axum::response::Response;
use drey_db::{Collection, Index};
use drey_web::{Page, Problem, Result, Visit};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::outcome::{
    bad_request, confirmation, flash_success, non_blank, pretty, record, redirect, report, show_error,
};
use super::sizes::Sizes;
use crate::access::{Access, Registry};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct NameForm {
    name: String,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct NewIndex {
    fields: String,
    kind: String,
    sparse: bool,
    language: String,
}

#[derive(Deserialize)]
pub(super) struct IndexQuery {
    index: String,
}

/// Returns the collection in its own database, without the access rules.
pub(super) async fn unguarded(access: &Access, name: &str) -> Result<Collection> {
    if name.starts_with('_') {
        return Err(bad_request(access.visit(), "manage-name-reserved"));
    }
    Ok(access.collection(name).await?.db().collection(name))
}

fn has_rules(visit: &Visit, name: &str) -> Result<bool> {
    Ok(visit.site().service::<Registry>()?.all().iter().any(|(known, _)| known == name))
}

async fn listing(access: &Access, form: &NameForm) -> Result<Page> {
    Ok(Page::new("admin/manage/collections.html")
        .with("rows", Sizes::rows(access).await?)
        .with("typed", form))
}

pub(super) async fn list(access: Access) -> Result<Page> {
    listing(&access, &NameForm::default()).await
}

pub(super) async fn create(access: Access, Form(form): Form<NameForm>) -> Result<Response> {
    let visit = access.visit();
    let name = form.name.trim();
    let created = async {
        let is_new = unguarded(&access, name).await?.create().await?;
        let taken = || Problem::new(StatusCode::CONFLICT, visit.locale().text("manage-name-taken", ()));
        is_new.then_some(()).ok_or_else(taken)
    };
    if let Err(problem) = created.await {
        return show_error(listing(&access, &form).await?, problem);
    }
    record(visit, "collection.created", json!({"collection": name})).await?;
    flash_success(visit, "manage-collection-created", json!({"name": name}));
    redirect(visit, "admin.list", json!({"collection": name}))
}

fn index_json(index: &Index) -> Value {
    let kind = if index.is_unique() { "unique" } else { "plain" };
    json!({
        "name": index.name(), "fields": index.fields().to_string(), "sparse": index.is_sparse(),
        "kind": if index.text_language().is_some() { "text" } else { kind }, "language": index.text_language(),
    })
}

async fn details(access: &Access, name: &str) -> Result<Page> {
    let collection = unguarded(access, name).await?;
    let has_rules = has_rules(access.visit(), name)?;
    let exists = collection.exists().await?;
    if !exists && !has_rules {
        return Err(Problem::not_found(format!("there is no collection `{name}`")));
    }
    Ok(Page::new("admin/manage/collection.html")
        .with("name", name)
        .with("exists", exists)
        .with("has_rules", has_rules)
        .with("indexes", collection.indexes().await?.iter().map(index_json).collect::<Vec<_>>())
        .with("schema", collection.schema().await?.map(|schema| pretty(schema.json()))))
}

pub(super) async fn show(access: Access, Path(name): Path<String>) -> Result<Page> {
    details(&access, &name).await
}

pub(super) async fn rename(
    access: Access,
    Path(from): Path<String>,
    Form(form): Form<NameForm>,
) -> Result<Response> {
    let visit = access.visit();
    let to = form.name.trim();
    let renamed = async {
        // Rules belong to a name, so the documents would get the rules of the new name.
        if has_rules(visit, to)? && to != from {
            return Err(bad_request(visit, "manage-name-has-rules"));
        }
        Ok(unguarded(&access, &from).await?.rename(to).await?)
    };
    if let Err(problem) = renamed.await {
        return show_error(details(&access, &from).await?.with("renaming", &form), problem);
    }
    visit.site().service::<Sizes>()?.forget(&from);
    record(visit, "collection.renamed", json!({"collection": from, "to": to})).await?;
    flash_success(visit, "manage-collection-renamed", json!({"name": to}));
    redirect(visit, "admin.collection", json!({"name": to}))
}

pub(super) async fn ask_to_drop(access: Access, Path(name): Path<String>) -> Result<Page> {
    drop(details(&access, &name).await?);
    Ok(Page::new("admin/manage/drop.html").with("name", name))
}

pub(super) async fn remove(
    access: Access,
    Path(name): Path<String>,
    Form(form): Form<NameForm>,
) -> Result<Response> {
    let visit = access.visit();
    let dropped = async {
        if form.name.trim() != name {
            return Err(bad_request(visit, "manage-drop-mismatch"));
        }
        let existed = unguarded(&access, &name).await?.drop().await?;
        existed.then_some(()).ok_or_else(|| Problem::not_found(format!("there is no collection `{name}`")))
    };
    if let Err(problem) = dropped.await {
        return show_error(Page::new("admin/manage/drop.html").with("name", &name), problem);
    }
    visit.site().service::<Sizes>()?.forget(&name);
    record(visit, "collection.dropped", json!({"collection": name})).await?;
    flash_success(visit, "manage-collection-dropped", json!({"name": name}));
    redirect(visit, "admin.collections", ())
}

impl NewIndex {
    fn index(&self, visit: &Visit) -> Result<Index> {
        let fields = self.fields.split(',').map(str::trim).collect::<Vec<_>>().join(",");
        let index = match self.kind.as_str() {
            "plain" => Index::new(fields),
            "unique" => Index::new(fields).unique(),
            "text" => non_blank(&self.language).into_iter().fold(Index::text(fields), Index::language),
            _ => return Err(bad_request(visit, "manage-bad-choice")),
        };
        Ok(if self.sparse { index.sparse() } else { index })
    }
}

pub(super) async fn add_index(
    access: Access,
    Path(name): Path<String>,
    Form(form): Form<NewIndex>,
) -> Result<Response> {
    let visit = access.visit();
    let page = details(&access, &name).await?;
    let built = async { Ok(unguarded(&access, &name).await?.create_index(form.index(visit)?).await?) };
    let index = match built.await {
        Ok(index) => index,
        Err(problem) => return show_error(page.with("indexing", &form), problem),
    };
    record(visit, "index.created", json!({"collection": name, "index": index.name()})).await?;
    flash_success(visit, "manage-index-created", json!({"name": index.name()}));
    redirect(visit, "admin.collection", json!({"name": name}))
}

pub(super) async fn ask_to_drop_index(
    visit: Visit,
    Path(name): Path<String>,
    Query(IndexQuery { index }): Query<IndexQuery>,
) -> Page {
    confirmation(&visit, "manage-index-drop", &index, &format!("collections/{name}"))
}

pub(super) async fn drop_index(
    access: Access,
    Path(name): Path<String>,
    Query(IndexQuery { index }): Query<IndexQuery>,
) -> Result<Response> {
    let visit = access.visit();
    let dropped = async {
        if !unguarded(&access, &name).await?.drop_index(&index).await? {
            return Err(Problem::not_found(format!("`{name}` has no index `{index}`")));
        }
        record(visit, "index.dropped", json!({"collection": name, "index": index})).await
    };
    report(visit, dropped.await, "manage-index-drop.done")?;
    redirect(visit, "admin.collection", json!({"name": name}))
}
