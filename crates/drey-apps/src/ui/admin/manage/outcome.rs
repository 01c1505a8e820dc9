//! How a page reports what an action came to.

use axum::response::{IntoResponse, Redirect, Response};
use drey_db::transfer::read_json;
use drey_web::{Flash, Page, Problem, Result, Visit};
use serde::Serialize;
use serde_json::{Value, json};

use crate::services::audit::Audit;

pub(super) fn go(visit: &Visit, route: &str, parameters: impl Serialize) -> Result<Response> {
    Ok(Redirect::to(&visit.site().url(route, parameters)?).into_response())
}

pub(super) fn say(visit: &Visit, message: &str, arguments: impl Serialize) {
    visit.flash(Flash::Success, visit.locale().text(message, arguments));
}

/// Flashes `message`, or why the action was refused. A failure of the server is passed on.
pub(super) fn report<T>(visit: &Visit, outcome: Result<T>, message: &str) -> Result<()> {
    match outcome {
        Ok(_) => say(visit, message, ()),
        Err(problem) if problem.status().is_client_error() => visit.flash(Flash::Error, problem.detail()),
        Err(problem) => return Err(problem),
    }
    Ok(())
}

/// `page` with the refusal as its `error`. A failure of the server is passed on.
pub(super) fn refused(page: Page, problem: Problem) -> Result<Response> {
    if problem.status().is_client_error() {
        Ok(page.with("error", problem.detail()).status(problem.status()).into_response())
    } else {
        Err(problem)
    }
}

/// Asks the question of `message` about `name`, before a POST to the same URL.
pub(super) fn confirmation(visit: &Visit, message: &str, name: &str, back: &str) -> Page {
    let text = |part: &str| visit.locale().text(&format!("{message}{part}"), json!({"name": name}));
    Page::new("admin/confirm.html")
        .with("title", text(""))
        .with("question", text(".question"))
        .with("button", text(".button"))
        .with("cancel", format!("/admin/manage/{back}"))
}

pub(super) fn refusal(visit: &Visit, message: &str) -> Problem {
    Problem::bad_request(visit.locale().text(message, ()))
}

pub(super) fn actor(visit: &Visit) -> &str {
    visit.known_identity().map_or("anonymous", |caller| &caller.id)
}

pub(super) async fn record(visit: &Visit, action: &str, details: Value) -> Result<()> {
    let site = visit.site();
    site.service::<Audit>()?.record(site.db(), Some(visit), actor(visit), action, details).await
}

/// The JSON that was typed into an input, unless it is blank.
pub(super) fn typed_json(name: &str, text: &str) -> Result<Option<Value>> {
    let read = given(text).map(|_| read_json(name, text.as_bytes())).transpose();
    read.map_err(|error| Problem::bad_request(error.to_string()))
}

pub(super) fn given(text: &str) -> Option<&str> {
    Some(text.trim()).filter(|text| !text.is_empty())
}

/// The items of a list that was typed with commas or spaces.
pub(super) fn words(text: &str) -> Vec<String> {
    text.split([',', ' ']).filter_map(given).map(str::to_owned).collect()
}

pub(super) fn pretty(value: &impl Serialize) -> String {
    serde_json::to_string_pretty(value).unwrap_or_else(|error| error.to_string())
}
