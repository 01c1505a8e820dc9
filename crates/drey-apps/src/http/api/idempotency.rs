//! `Idempotency-Key`: a write that is sent again gets its first response, and is not done twice.

use std::time::{Duration, Instant};

use axum::http::{HeaderName, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use drey_web::{Keys, Problem, Result};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::access::{Access, Guarded};
use crate::support::clock;

const KEPT_FOR: Duration = Duration::from_hours(24);
const KEY_BYTES: std::ops::RangeInclusive<usize> = 1..=255;
const MAX_STORED_BYTES: usize = 1024 * 1024;
/// A response up to this size is always stored.
const SMALL_RESPONSE_BYTES: usize = 4096;
/// The total bytes of larger responses that one process stores in each period of [`KEPT_FOR`].
const LARGE_RESPONSES_TOTAL: usize = 1 << 30;

/// Limits the total size of the stored responses, since a small write to a large document has a large response.
#[derive(Default)]
pub(super) struct StoredResponseLimit(Mutex<Option<(Instant, usize)>>);

impl StoredResponseLimit {
    fn has_room_for(&self, bytes: usize) -> bool {
        if bytes <= SMALL_RESPONSE_BYTES || bytes > MAX_STORED_BYTES {
            return bytes <= SMALL_RESPONSE_BYTES;
        }
        let mut period = self.0.lock();
        period.take_if(|(start, _)| start.elapsed() > KEPT_FOR);
        let (_, kept) = period.get_or_insert((Instant::now(), 0));
        let fits = *kept + bytes <= LARGE_RESPONSES_TOTAL;
        *kept += if fits { bytes } else { 0 };
        fits
    }
}

/// The response to a write, in a form that can be stored.
#[derive(Serialize, Deserialize)]
pub(super) struct WriteResponse {
    status: u16,
    headers: Vec<(String, String)>,
    body: String,
}

#[derive(Deserialize)]
struct Record {
    request: String,
    /// This is `None` if the response was too large to store.
    answer: Option<WriteResponse>,
}

impl WriteResponse {
    pub fn new(status: StatusCode) -> Self {
        Self { status: status.as_u16(), headers: Vec::new(), body: String::new() }
    }

    pub fn header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.to_owned(), value.into()));
        self
    }

    pub fn json(self, body: String) -> Self {
        self.body("application/json", body)
    }

    pub fn body(self, media_type: &str, body: String) -> Self {
        Self { body, ..self.header("content-type", media_type) }
    }
}

impl IntoResponse for WriteResponse {
    fn into_response(self) -> Response {
        let mut response = Response::new(self.body.into());
        *response.status_mut() = StatusCode::from_u16(self.status).unwrap_or_default();
        for (name, value) in self.headers {
            if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) {
                response.headers_mut().insert(name, value);
            }
        }
        response
    }
}

/// Runs `write` on the collections. With a key, the write and its response are stored in one transaction, so a write
/// that fails leaves no trace of the key either.
pub(super) async fn run_idempotently<F>(
    access: &Access,
    collections: Vec<Guarded>,
    body: Value,
    write: impl FnOnce(Vec<Guarded>, Value) -> F,
) -> Result<Response>
where
    F: Future<Output = Result<WriteResponse>>,
{
    let visit = access.visit();
    let Some(key) = visit.headers().get("idempotency-key") else {
        return write(collections, body).await.map(WriteResponse::into_response);
    };
    let key = key.to_str().ok().filter(|key| KEY_BYTES.contains(&key.len()));
    let key =
        key.ok_or_else(|| Problem::bad_request("an `Idempotency-Key` has 1 to 255 ASCII characters"))?;
    // The digest includes the rights, so that neither a key with fewer scopes nor a user who has lost a role gets the
    // old response.
    let id = Keys::digest(&json!([access.actor(), key]).to_string());
    let caller = access.identity().map(|caller| (&caller.rights, &caller.scopes));
    let request = Keys::digest(
        &json!([visit.method().as_str(), visit.uri().to_string(), visit.header("accept"), caller, body])
            .to_string(),
    );
    let tx = collections.first().map_or(visit.site().db(), Guarded::db).begin().await?;
    tx.lock(&id).await?;
    let records = tx.reserved("api.answers");
    if let Some(record) = records.get_as::<Record>(&id).await? {
        return match record.answer {
            _ if record.request != request => Err(Problem::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                "this `Idempotency-Key` was used for another request",
            )),
            Some(answer) => Ok(answer.header("idempotent-replayed", "true").into_response()),
            None => Err(Problem::new(
                StatusCode::CONFLICT,
                "this write is done, and its answer was too large to keep",
            )),
        };
    }
    let answer = write(collections.iter().map(|collection| collection.on(&tx)).collect(), body).await?;
    let limit = visit.site().service::<StoredResponseLimit>()?;
    let kept = Some(&answer).filter(|answer| limit.has_room_for(answer.body.len()));
    records.insert(json!({"_id": id, "request": request, "answer": kept, "_expires_at": clock::time(clock::after(KEPT_FOR))})).await?;
    tx.commit().await?;
    Ok(answer.into_response())
}

/// Refuses a key on a route that cannot store its response with its work. Ignoring the key would let a retry do the
/// work twice.
pub(crate) fn refuse_key(access: &Access) -> Result<()> {
    if access.visit().headers().contains_key("idempotency-key") {
        return Err(Problem::bad_request("this route does not take an `Idempotency-Key`"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_answers_are_kept_up_to_their_total_and_small_ones_always() {
        let answers = StoredResponseLimit::default();
        assert!(!answers.has_room_for(MAX_STORED_BYTES + 1));
        assert_eq!((0..2000).filter(|_| answers.has_room_for(MAX_STORED_BYTES)).count(), 1024);
        assert!(
            answers.has_room_for(SMALL_RESPONSE_BYTES) && !answers.has_room_for(SMALL_RESPONSE_BYTES + 1)
        );
    }
}
