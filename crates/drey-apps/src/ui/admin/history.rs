//! The earlier versions of a document.

use axum::body::Bytes;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use drey_web::{Flash, Page, Problem, Result};
use serde_json::{Value, json};

use super::changes::{body, differences};
use super::context::{CollectionContext, DocumentId, parameter, query};
use super::{edit, values};
use crate::access::{Operation, Tag};
use crate::auth::Accounts;

const PAGE_SIZE: usize = 20;

/// Returns the display name of a user. Only admins see the names of other users.
pub(super) async fn name_of(context: &CollectionContext, user: &str) -> Result<String> {
    if !context.staff.is_admin() && context.staff.actor() != user {
        return Ok(user.to_owned());
    }
    let found = Accounts::of(context.staff.visit().site())?.get(user).await?;
    Ok(found.map_or_else(
        || user.to_owned(),
        |account| if account.name.is_empty() { account.email } else { account.name },
    ))
}

fn url(context: &CollectionContext, id: &str, rest: &str, pairs: &[(&str, String)]) -> String {
    let list = parameter(&context.staff, "list").map(|list| ("list", list));
    context.url_of(id, &format!("{rest}{}", query(pairs.iter().cloned().chain(list))))
}

pub(super) async fn show(context: CollectionContext, DocumentId(id): DocumentId) -> Result<Page> {
    let stored = context.get(&id).await?;
    let may_write = context.collection.rights(Some(&id)).await?.write;
    let skip =
        parameter(&context.staff, "skip").and_then(|text| text.parse::<u32>().ok()).unwrap_or(0) as usize;
    // The current version comes first, and each is compared with the next older one.
    let earlier =
        context.collection.history(&id, skip.saturating_sub(1), PAGE_SIZE + usize::from(skip > 0)).await?;
    let states =
        earlier.into_iter().map(|entry| entry.map(|version| (Value::from(version.document), version.actor)));
    let states: Vec<_> =
        (skip == 0).then(|| Some((stored.clone(), None))).into_iter().chain(states).collect();
    let mut versions = Vec::new();
    for (at, state) in states.iter().enumerate().take(PAGE_SIZE) {
        let Some((state, _)) = state else { continue };
        let older = states.get(at + 1).and_then(Option::as_ref);
        let actor = older
            .map_or(state["_owner"].as_str().filter(|_| state["_rev"] == 1), |(_, actor)| actor.as_deref());
        let actor = match actor {
            Some(actor) => Some(name_of(&context, actor).await?),
            None => None,
        };
        let is_deleted = |document: &Value| document["_deleted_at"].is_string();
        let event = match older {
            _ if is_deleted(state) => Some("trashed"),
            Some((older, _)) if is_deleted(older) => Some("untrashed"),
            _ => (state["_rev"] == 1).then_some("created"),
        };
        let which = [("version", state["_rev"].to_string()), ("of", values::to_text(&state["_updated_at"]))];
        let changed = match older {
            Some((older, _)) => differences(&context, older, state).await?,
            None => Vec::new(),
        };
        versions.push(json!({
            "rev": state["_rev"],
            "time": state["_updated_at"].as_str().and_then(|time| context.locale.datetime(time).ok()),
            "actor": actor,
            "event": event,
            "is_current": skip + at == 0,
            "differences": changed,
            "is_compared": older.is_some(),
            "restore": (may_write && body(state) != body(&stored)).then(|| url(&context, &id, "/restore", &which)),
        }));
    }
    let page_at = |skip: usize| url(&context, &id, "/history", &[("skip", skip.to_string())]);
    Ok(context
        .page("admin/history.html")
        .with("document", edit::about(&context, &stored).await?)
        .with("versions", versions)
        .with("newer", (skip > 0).then(|| page_at(skip.saturating_sub(PAGE_SIZE))))
        .with("older", (states.len() > PAGE_SIZE).then(|| page_at(skip + PAGE_SIZE))))
}

/// Returns the stored document, and its fields as they would be after restoring the version in the URL.
async fn restored(context: &CollectionContext, id: &str) -> Result<(Value, Value)> {
    context.collection.admit_to(id, Operation::Update)?;
    let stored = context.get(id).await?;
    // Revisions start again when an id is deleted and reused, so the URL also names the time.
    let [rev, time] = ["version", "of"].map(|name| parameter(&context.staff, name).unwrap_or_default());
    let is_meant = |version: &drey_db::Document| {
        values::to_text(&version["_rev"]) == rev && version["_updated_at"] == time
    };
    let found = context.collection.earlier(id, is_meant).await?;
    let mut wanted = found.ok_or_else(|| Problem::not_found(context.locale.text("admin-no-version", ())))?;
    let current = drey_db::Document::from_value(stored.clone())?;
    for path in context.adjusted.read_only.iter().chain(&context.collection.rights(Some(id)).await?.locked) {
        match current.get(path) {
            Some(value) => wanted.set(path, value)?,
            None => drop(wanted.remove(path)),
        }
    }
    let wanted = body(&wanted.into());
    let is_changed =
        |path: &&String| values::values_at(&body(&stored), path) != values::values_at(&wanted, path);
    if let Some(path) = context.adjusted.read_only.iter().find(is_changed) {
        let detail = format!("{path} {}", context.locale.text("admin-is-read-only", ()));
        return Err(Problem::new(StatusCode::FORBIDDEN, detail));
    }
    Ok((stored, wanted))
}

pub(super) async fn ask(context: CollectionContext, DocumentId(id): DocumentId) -> Result<Page> {
    let (stored, wanted) = restored(&context, &id).await?;
    let arguments = json!({"version": parameter(&context.staff, "version"), "title": context.title(&stored)});
    Ok(Page::new("admin/restore.html")
        .with("title", context.locale.text("admin-restore-title", &arguments))
        .with("question", context.locale.text("admin-restore-question", &arguments))
        .with("button", context.locale.text("admin-do-restore", ()))
        .with("differences", differences(&context, &stored, &wanted).await?)
        .with("fields", [("rev", Tag::of_value(&stored).to_string())])
        .with("is_harmless", true)
        .with("cancel", url(&context, &id, "/history", &[])))
}

pub(super) async fn restore(
    context: CollectionContext,
    DocumentId(id): DocumentId,
    sent: Bytes,
) -> Result<Response> {
    let (stored, wanted) = restored(&context, &id).await?;
    let rev = form_urlencoded::parse(&sent)
        .find(|(name, _)| name == "rev")
        .and_then(|(_, value)| Tag::parse(&value));
    let rev = rev.ok_or_else(|| Problem::bad_request("the form's `rev` is missing or damaged"))?;
    let (kind, message, cause) = match edit::write(&context, &stored, rev, &wanted).await {
        Ok(_) => (Flash::Success, "admin-restored", String::new()),
        Err(stale) if stale.status() == StatusCode::PRECONDITION_FAILED => {
            (Flash::Error, "admin-nothing-changed", context.locale.text("form-conflict", ()))
        }
        Err(refusal) if refusal.status().is_client_error() => {
            (Flash::Error, "admin-nothing-changed", refusal.detail().to_owned())
        }
        Err(failure) => return Err(failure),
    };
    let arguments = json!({"version": parameter(&context.staff, "version"), "cause": cause});
    context.staff.visit().flash(kind, context.locale.text(message, arguments));
    Ok(Redirect::to(&url(&context, &id, "/history", &[])).into_response())
}
