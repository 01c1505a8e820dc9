//! The earlier versions of a document.

use axum::body::Bytes;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use drey_web::{Flash, Page, Problem, Result};
use serde_json::{Value, json};

use super::changes::{body, differences};
use super::desk::{Desk, Opened, parameter, query};
use super::{edit, shape};
use crate::access::{Operation, Tag};
use crate::auth::Accounts;

const PAGE: usize = 20;

/// What to call a user. Only admins learn who others are.
pub(super) async fn name_of(desk: &Desk, user: &str) -> Result<String> {
    if !desk.staff.is_admin() && desk.staff.actor() != user {
        return Ok(user.to_owned());
    }
    let found = Accounts::of(desk.staff.visit().site())?.get(user).await?;
    Ok(found.map_or_else(|| user.to_owned(), |it| if it.name.is_empty() { it.email } else { it.name }))
}

fn url(desk: &Desk, id: &str, rest: &str, pairs: &[(&str, String)]) -> String {
    let list = parameter(&desk.staff, "list").map(|it| ("list", it));
    desk.url_of(id, &format!("{rest}{}", query(pairs.iter().cloned().chain(list))))
}

pub(super) async fn show(desk: Desk, Opened(id): Opened) -> Result<Page> {
    let (stored, may_write) = (desk.get(&id).await?, desk.collection.rights(Some(&id)).await?.write);
    let skip = parameter(&desk.staff, "skip").and_then(|it| it.parse::<u32>().ok()).unwrap_or(0) as usize;
    // The current version comes first, and each is compared with the one after it.
    let earlier = desk.collection.history(&id, skip.saturating_sub(1), PAGE + usize::from(skip > 0)).await?;
    let states = earlier.into_iter().map(|it| it.map(|it| (Value::from(it.document), it.actor)));
    let states: Vec<_> =
        (skip == 0).then(|| Some((stored.clone(), None))).into_iter().chain(states).collect();
    let mut versions = Vec::new();
    for (at, state) in states.iter().enumerate().take(PAGE) {
        let Some((state, _)) = state else { continue };
        let older = states.get(at + 1).and_then(Option::as_ref);
        let actor = older
            .map_or(state["_owner"].as_str().filter(|_| state["_rev"] == 1), |(_, actor)| actor.as_deref());
        let actor = match actor {
            Some(actor) => Some(name_of(&desk, actor).await?),
            None => None,
        };
        let is_deleted = |it: &Value| it["_deleted_at"].is_string();
        let event = match older {
            _ if is_deleted(state) => Some("trashed"),
            Some((older, _)) if is_deleted(older) => Some("untrashed"),
            _ => (state["_rev"] == 1).then_some("created"),
        };
        let which = [("version", state["_rev"].to_string()), ("of", shape::spelled(&state["_updated_at"]))];
        let changed = match older {
            Some((older, _)) => differences(&desk, older, state).await?,
            None => Vec::new(),
        };
        versions.push(json!({
            "rev": state["_rev"],
            "time": state["_updated_at"].as_str().and_then(|it| desk.locale.datetime(it).ok()),
            "actor": actor,
            "event": event,
            "is_current": skip + at == 0,
            "differences": changed,
            "is_compared": older.is_some(),
            "restore": (may_write && body(state) != body(&stored)).then(|| url(&desk, &id, "/restore", &which)),
        }));
    }
    let page_at = |skip: usize| url(&desk, &id, "/history", &[("skip", skip.to_string())]);
    Ok(desk
        .page("admin/history.html")
        .with("document", edit::about(&desk, &stored).await?)
        .with("versions", versions)
        .with("newer", (skip > 0).then(|| page_at(skip.saturating_sub(PAGE))))
        .with("older", (states.len() > PAGE).then(|| page_at(skip + PAGE))))
}

/// The stored document, and its fields as they would be with the version in the URL restored.
async fn restored(desk: &Desk, id: &str) -> Result<(Value, Value)> {
    desk.collection.admit_to(id, Operation::Update)?;
    let stored = desk.get(id).await?;
    // An id that was deleted and used again starts its revisions again, so the time is named too.
    let [rev, time] = ["version", "of"].map(|name| parameter(&desk.staff, name).unwrap_or_default());
    let is_meant = |it: &drey_db::Document| shape::spelled(&it["_rev"]) == rev && it["_updated_at"] == time;
    let found = desk.collection.earlier(id, is_meant).await?;
    let mut wanted = found.ok_or_else(|| Problem::not_found(desk.locale.text("admin-no-version", ())))?;
    let current = drey_db::Document::from_value(stored.clone())?;
    for path in desk.adjusted.read_only.iter().chain(&desk.collection.rights(Some(id)).await?.locked) {
        match current.get(path) {
            Some(value) => wanted.set(path, value)?,
            None => drop(wanted.remove(path)),
        }
    }
    let wanted = body(&wanted.into());
    let is_changed = |path: &&String| shape::all_at(&body(&stored), path) != shape::all_at(&wanted, path);
    if let Some(path) = desk.adjusted.read_only.iter().find(is_changed) {
        let detail = format!("{path} {}", desk.locale.text("admin-is-read-only", ()));
        return Err(Problem::new(StatusCode::FORBIDDEN, detail));
    }
    Ok((stored, wanted))
}

pub(super) async fn ask(desk: Desk, Opened(id): Opened) -> Result<Page> {
    let (stored, wanted) = restored(&desk, &id).await?;
    let arguments = json!({"version": parameter(&desk.staff, "version"), "title": desk.title(&stored)});
    Ok(Page::new("admin/restore.html")
        .with("title", desk.locale.text("admin-restore-title", &arguments))
        .with("question", desk.locale.text("admin-restore-question", &arguments))
        .with("button", desk.locale.text("admin-do-restore", ()))
        .with("differences", differences(&desk, &stored, &wanted).await?)
        .with("fields", [("rev", Tag::of_value(&stored).to_string())])
        .with("is_harmless", true)
        .with("cancel", url(&desk, &id, "/history", &[])))
}

pub(super) async fn restore(desk: Desk, Opened(id): Opened, sent: Bytes) -> Result<Response> {
    let (stored, wanted) = restored(&desk, &id).await?;
    let rev =
        form_urlencoded::parse(&sent).find(|(name, _)| name == "rev").and_then(|(_, it)| Tag::parse(&it));
    let rev = rev.ok_or_else(|| Problem::bad_request("the form's `rev` is missing or damaged"))?;
    let (kind, message, cause) = match edit::write(&desk, &stored, rev, &wanted).await {
        Ok(_) => (Flash::Success, "admin-restored", String::new()),
        Err(stale) if stale.status() == StatusCode::PRECONDITION_FAILED => {
            (Flash::Error, "admin-nothing-changed", desk.locale.text("form-conflict", ()))
        }
        Err(refusal) if refusal.status().is_client_error() => {
            (Flash::Error, "admin-nothing-changed", refusal.detail().to_owned())
        }
        Err(failure) => return Err(failure),
    };
    let arguments = json!({"version": parameter(&desk.staff, "version"), "cause": cause});
    desk.staff.visit().flash(kind, desk.locale.text(message, arguments));
    Ok(Redirect::to(&url(&desk, &id, "/history", &[])).into_response())
}
