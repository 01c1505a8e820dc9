//! Helpers with which the management pages read input and report the outcome of an action.

use axum::response::{IntoResponse, Redirect, Response};
use drey_db::transfer::read_json;
use drey_web::{Flash, Page, Problem, Result, Visit};
use serde::Serialize;
use serde_json::{Value, json};

use crate::services::audit::Audit;

pub(super) fn redirect(visit: &Visit, route: &str, parameters: impl Serialize) -> Result<Response> {
    Ok(Redirect::to(&visit.site().url(route, parameters)?).into_response())
}

pub(super) fn flash_success(visit: &Visit, message: &str, arguments: impl Serialize) {
    visit.flash(Flash::Success, visit.locale().text(message, arguments));
}

/// Flashes `message`, or the reason why the action was rejected. A server error is returned instead.
pub(super) fn report<T>(visit: &Visit, outcome: Result<T>, message: &str) -> Result<()> {
    match outcome {
        Ok(_) => flash_success(visit, message, ()),
        Err(problem) if problem.status().is_client_error() => visit.flash(Flash::Error, problem.detail()),
        Err(problem) => return Err(problem),
    }
    Ok(())
}

/// Shows `page` with a client error as its `error`. A server error is returned instead.
pub(super) fn show_error(page: Page, problem: Problem) -> Result<Response> {
    if problem.status().is_client_error() {
        Ok(page.with("error", problem.detail()).status(problem.status()).into_response())
    } else {
        Err(problem)
    }
}

/// Returns a page that asks `message` about `name`, and posts to the same URL if confirmed.
pub(super) fn confirmation(visit: &Visit, message: &str, name: &str, back: &str) -> Page {
    let text = |part: &str| visit.locale().text(&format!("{message}{part}"), json!({"name": name}));
    Page::new("admin/confirm.html")
        .with("title", text(""))
        .with("question", text(".question"))
        .with("button", text(".button"))
        .with("cancel", format!("/admin/manage/{back}"))
}

pub(super) fn bad_request(visit: &Visit, message: &str) -> Problem {
    Problem::bad_request(visit.locale().text(message, ()))
}

pub(super) fn actor(visit: &Visit) -> &str {
    visit.known_identity().map_or("anonymous", |caller| &caller.id)
}

pub(super) async fn record(visit: &Visit, action: &str, details: Value) -> Result<()> {
    let site = visit.site();
    site.service::<Audit>()?.record(site.db(), Some(visit), actor(visit), action, details).await
}

/// Parses the JSON that was typed into an input, unless it is blank.
pub(super) fn parse_json_input(name: &str, text: &str) -> Result<Option<Value>> {
    let read = non_blank(text).map(|_| read_json(name, text.as_bytes())).transpose();
    read.map_err(|error| Problem::bad_request(error.to_string()))
}

pub(super) fn non_blank(text: &str) -> Option<&str> {
    Some(text.trim()).filter(|text| !text.is_empty())
}

/// Splits a list that was typed with commas or spaces.
pub(super) fn split_list(text: &str) -> Vec<String> {
    text.split([',', ' ']).filter_map(non_blank).map(str::to_owned).collect()
}

pub(super) fn pretty(value: &impl Serialize) -> String {
    serde_json::to_string_pretty(value).unwrap_or_else(|error| error.to_string())
}
