use std::error::Error;

use axum::body::Body;
use axum::http::{HeaderMap, StatusCode, header};
use drey_db::transfer;
use serde_json::Value;

use crate::Problem;
use crate::guard::BodyFault;

/// Reads a request's body as JSON. Call it after checking the caller's rights. The error is a 415 for another media
/// type, a 413 past the body limit or the request's memory, a 408 if the body stops arriving, and a 400 if it is
/// malformed.
pub async fn json_body(headers: &HeaderMap, body: Body) -> Result<Value, Problem> {
    check_media_type(headers)?;
    let bytes = axum::body::to_bytes(body, usize::MAX).await.map_err(|error| failure(&error))?;
    parse(&bytes)
}

/// Parses JSON, and returns a 400 for any error in it.
pub(crate) fn parse(bytes: &[u8]) -> Result<Value, Problem> {
    transfer::read_json("the body", bytes).map_err(|error| Problem::bad_request(error.to_string()))
}

/// Converts an error from reading a request's body into a 413, 408 or 400.
pub(crate) fn failure(error: &(dyn Error + 'static)) -> Problem {
    let mut causes = std::iter::successors(Some(error), |&error| error.source());
    match causes.find_map(|cause| cause.downcast_ref::<BodyFault>()) {
        Some(fault) => fault.problem(),
        None => Problem::bad_request(format!("cannot read the body: {error}")),
    }
}

/// `curl -d` labels its data as a form. A page on another site can send such a body without a preflight, so it is
/// accepted only without `Origin`, which browsers always add.
fn check_media_type(headers: &HeaderMap) -> Result<(), Problem> {
    let given = headers.get(header::CONTENT_TYPE).map(|value| String::from_utf8_lossy(value.as_bytes()));
    let given = given.unwrap_or_default();
    match given.split(';').next().unwrap_or_default().trim().to_ascii_lowercase().as_str() {
        "application/json" | "application/merge-patch+json" => Ok(()),
        "" | "application/x-www-form-urlencoded" if !headers.contains_key(header::ORIGIN) => Ok(()),
        _ => Err(Problem::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("send JSON with `Content-Type: application/json`, not `{given}`"),
        )),
    }
}
