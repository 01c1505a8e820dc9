use std::panic::AssertUnwindSafe;
use std::time::Instant;

use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;

use crate::{Problem, Visit};

/// Leaves out the query string, which holds users' data.
pub(super) fn log_access(visit: &Visit, response: &Response, started: Instant) {
    let (address, method, path) = (visit.address(), visit.method(), visit.uri().path().escape_debug());
    let (status, milliseconds) = (response.status().as_u16(), started.elapsed().as_secs_f64() * 1000.0);
    tracing::info!(target: "drey::access", "{address} {method} {path} {status} {milliseconds:.1}ms");
}

pub(super) async fn catch_panic(handler: impl Future<Output = Response>) -> Response {
    AssertUnwindSafe(handler)
        .catch_unwind()
        .await
        .unwrap_or_else(|_| Problem::internal("a handler panicked").into_response())
}
