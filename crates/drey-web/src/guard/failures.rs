//! Makes problems of panics, and of the rejections of axum's extractors.

use std::panic::AssertUnwindSafe;

use axum::body::{Body, HttpBody};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;

use crate::{Problem, Result, Visit};

/// How axum's rejections begin. Nothing else tells them from a handler's own text, which stays as it is.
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

/// `problem`, with the headers that layers have put on `response`.
fn replaced(response: Response, problem: Problem) -> Response {
    let (mut kept, mut response) = (response.into_parts().0.headers, problem.into_response());
    for name in [header::CONTENT_TYPE, header::CONTENT_LENGTH, header::CONTENT_ENCODING] {
        kept.remove(name);
    }
    response.headers_mut().extend(kept);
    response
}

/// An error response as the pages should see it.
pub(super) async fn explained(visit: &Visit, mut response: Response) -> Response {
    if !has_type(&response, "text/plain; charset=utf-8") || response.body().size_hint().exact().is_none() {
        return revealed(visit, response);
    }
    let problem = match axum::body::to_bytes(std::mem::take(response.body_mut()), usize::MAX).await {
        Ok(text) if !REJECTIONS.iter().any(|start| text.starts_with(start.as_bytes())) => {
            return response.map(|_| Body::from(text));
        }
        Ok(text) => match (visit.notes().body_fault, String::from_utf8_lossy(&text)) {
            (Some(fault), _) => fault.problem(),
            (None, text) if response.status().is_server_error() => Problem::internal(text),
            (None, text) => Problem::new(response.status(), text),
        },
        Err(error) => Problem::internal(error),
    };
    revealed(visit, replaced(response, problem))
}

/// In development, the client is told what only the log is told otherwise.
pub(super) fn revealed(visit: &Visit, response: Response) -> Response {
    if !response.status().is_server_error()
        || !visit.site().is_development()
        || !has_type(&response, "application/problem+json")
    {
        return response;
    }
    match response.extensions().get::<Problem>().filter(|it| it.cause() != it.detail()).cloned() {
        Some(problem) => replaced(response, problem.revealed()),
        None => response,
    }
}
