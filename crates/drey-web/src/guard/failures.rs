//! Converts panics, and the rejections of axum's extractors, into problems.

use std::panic::AssertUnwindSafe;

use axum::body::{Body, HttpBody};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;

use crate::{Problem, Result, Visit};

/// The prefixes of axum's rejections. Nothing else distinguishes them from a handler's own text, which is left
/// unchanged.
const REJECTIONS: [&str; 10] = [
    "Expected request with `Content-Type",
    "Failed to buffer the request body",
    "Failed to deserialize ",
    "Failed to parse the request body",
    "Form requests must have ",
    "Invalid URL",
    "Missing request extension",
    "No paths parameters found",
    "Request body didn't contain valid UTF-8",
    "Wrong number of path arguments",
];

pub(super) fn catch_panic<T>(work: impl Future<Output = T>) -> impl Future<Output = Result<T>> {
    AssertUnwindSafe(work).catch_unwind().map(|outcome| {
        outcome.map_err(|panic| {
            let text =
                panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            Problem::internal(format!("a handler panicked: {}", text.unwrap_or("with no message")))
        })
    })
}

fn has_type(response: &Response, media_type: &str) -> bool {
    response.headers().get(header::CONTENT_TYPE).is_some_and(|own| own == media_type)
}

/// Returns the response for `problem`, with the headers that layers have put on `response`.
fn replace_with_problem(response: Response, problem: Problem) -> Response {
    let mut kept = response.into_parts().0.headers;
    let mut response = problem.into_response();
    for name in [header::CONTENT_TYPE, header::CONTENT_LENGTH, header::CONTENT_ENCODING] {
        kept.remove(name);
    }
    response.headers_mut().extend(kept);
    response
}

/// Converts a plain-text rejection into a problem, so that it can be shown as an error page.
pub(super) async fn rejection_to_problem(visit: &Visit, mut response: Response) -> Response {
    if !has_type(&response, "text/plain; charset=utf-8") || response.body().size_hint().exact().is_none() {
        return reveal_cause(visit, response);
    }
    let problem = match axum::body::to_bytes(std::mem::take(response.body_mut()), usize::MAX).await {
        Ok(text) if !REJECTIONS.iter().any(|start| text.starts_with(start.as_bytes())) => {
            return response.map(|_| Body::from(text));
        }
        Ok(text) => match (visit.state().body_fault, String::from_utf8_lossy(&text)) {
            (Some(fault), _) => fault.problem(),
            (None, text) if response.status().is_server_error() => Problem::internal(text),
            (None, text) => Problem::new(response.status(), text),
        },
        Err(error) => Problem::internal(error),
    };
    reveal_cause(visit, replace_with_problem(response, problem))
}

/// In development, shows the client the cause that otherwise goes only to the log.
pub(super) fn reveal_cause(visit: &Visit, response: Response) -> Response {
    if !response.status().is_server_error()
        || !visit.site().is_development()
        || !has_type(&response, "application/problem+json")
    {
        return response;
    }
    match response
        .extensions()
        .get::<Problem>()
        .filter(|problem| problem.cause() != problem.detail())
        .cloned()
    {
        Some(problem) => replace_with_problem(response, problem.revealed()),
        None => response,
    }
}
