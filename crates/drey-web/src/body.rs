use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::{HeaderMap, StatusCode, header};
use drey_db::{limits, transfer};
use futures_util::StreamExt;
use serde_json::Value;

use crate::Problem;

/// The largest document, and room for white space.
const BODY_BYTES: usize = limits::DOCUMENT_BYTES + 1024 * 1024;
const SILENCE: Duration = Duration::from_secs(30);

/// Reads a request's body as JSON: 415 for another media type, 413 past 17 MiB, 408 after 30 seconds
/// without data, and 400 if it is malformed. Call it once the caller's rights are checked.
pub async fn json_body(headers: &HeaderMap, body: Body) -> Result<Value, Problem> {
    check_media_type(headers)?;
    if body.size_hint().lower() > BODY_BYTES as u64 {
        return Err(too_large());
    }
    let (mut chunks, mut bytes) = (body.into_data_stream(), Vec::new());
    let stalled = |_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the rest of the body did not arrive");
    while let Some(chunk) = tokio::time::timeout(SILENCE, chunks.next()).await.map_err(stalled)? {
        let chunk = chunk.map_err(|error| Problem::bad_request(format!("cannot read the body: {error}")))?;
        if bytes.len() + chunk.len() > BODY_BYTES {
            return Err(too_large());
        }
        bytes.extend_from_slice(&chunk);
    }
    transfer::read_json("the body", &bytes[..]).map_err(|error| Problem::bad_request(error.to_string()))
}

/// `curl -d` calls its data a form. A page on another site can send such a body without asking, so it
/// passes only where there is no `Origin`, which browsers always add.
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

fn too_large() -> Problem {
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("a request body may have {BODY_BYTES} bytes"))
}
