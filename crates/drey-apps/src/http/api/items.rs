//! Builds responses from stored text, without parsing it.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use drey_db::RawDocument;
use drey_web::{MemoryBudget, Problem, Result, Visit};
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use crate::access::{Guarded, JSON_API_SUFFIX, Tag};

pub(super) const MAX_RESPONSE_BYTES: usize = 64 * 1024 * 1024;

/// The text of an `{"items":[...]}` response.
pub(super) struct Items {
    text: String,
    count: usize,
    memory: MemoryBudget,
    /// The bytes that `memory` has for items that are still to come.
    reserved: usize,
}

impl Items {
    pub fn new(visit: &Visit) -> Self {
        Self { text: r#"{"items":["#.to_owned(), count: 0, memory: visit.site().memory_budget(), reserved: 0 }
    }

    /// Makes room for `documents`, so that the text is not copied as it grows.
    pub fn reserve_for(&mut self, documents: &[RawDocument]) -> Result<()> {
        const FOR_THE_CURSOR: usize = 256;
        let bytes: usize = documents.iter().map(|document| document.as_str().len() + 1).sum();
        if self.text.len() + bytes > MAX_RESPONSE_BYTES + 1 {
            return Err(too_large());
        }
        self.memory.take(bytes)?;
        self.reserved += bytes;
        self.text.reserve(bytes + FOR_THE_CURSOR);
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn push(&mut self, json: &str) -> Result<()> {
        if self.text.len() + json.len() > MAX_RESPONSE_BYTES {
            return Err(too_large());
        }
        match self.reserved.checked_sub(json.len()) {
            Some(left) => self.reserved = left,
            None => self.memory.take(json.len())?,
        }
        if self.count > 0 {
            self.text.push(',');
        }
        self.text.push_str(json);
        self.count += 1;
        Ok(())
    }

    /// Returns the text, with `members` after the items.
    pub fn finish(mut self, members: impl IntoIterator<Item = (&'static str, Value)>) -> String {
        self.text.push(']');
        self.text.extend(members.into_iter().map(|(name, value)| format!(",\"{name}\":{value}")));
        self.text + "}"
    }
}

fn too_large() -> Problem {
    Problem::bad_request(format!(
        "an answer may have {MAX_RESPONSE_BYTES} bytes; ask for fewer documents or fields"
    ))
}

pub(super) fn json_response(text: String) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], text).into_response()
}

/// Responds with `text` and its `ETag`, or with a 304 if the client has it. Without a `tag`, a weak one is made from
/// the text.
pub(super) fn json_or_not_modified(visit: &Visit, tag: Option<Tag>, text: String) -> Response {
    tagged(visit, tag, "application/json", text)
}

pub(super) fn tagged(visit: &Visit, tag: Option<Tag>, media_type: &'static str, text: String) -> Response {
    let suffix = if media_type == "application/json" { "" } else { JSON_API_SUFFIX };
    // A client may have built its tag from `_rev`.
    let is_revision = |given: &str| tag.is_some_and(|tag| given == Tag::bare(tag.revision).header(suffix));
    let tag = tag.map(|tag| tag.header(suffix));
    let tag = tag.unwrap_or_else(|| format!("W/\"{:016x}\"", xxh3_64(text.as_bytes())));
    let known = visit
        .headers()
        .get_all(header::IF_NONE_MATCH)
        .iter()
        .flat_map(|line| line.to_str().unwrap_or_default().split(','));
    let is_known = known
        .map(|given| given.trim().trim_start_matches("W/"))
        .any(|given| given == "*" || given == tag.trim_start_matches("W/") || is_revision(given));
    let response = if is_known {
        StatusCode::NOT_MODIFIED.into_response()
    } else {
        ([(header::CONTENT_TYPE, media_type)], text).into_response()
    };
    // A browser must not serve one user a response that it cached for another.
    ([(header::ETAG, tag)], [(header::VARY, "Accept, Authorization, Cookie")], response).into_response()
}

/// Forbids caching if fields can be hidden. A revision does not say which fields its reader saw, so a browser must not
/// offer one user's tag for another.
pub(super) fn no_store_if_masked(collection: &Guarded, mut response: Response) -> Response {
    if collection.hides_fields() {
        response.headers_mut().insert(header::CACHE_CONTROL, header::HeaderValue::from_static("no-store"));
    }
    response
}
