//! Compresses JSON responses for clients that accept it.
//!
//! The `ETag` stays as it is, because clients send it back in `If-Match` and compare it with the tags that writes
//! return. No cache can mix the bytes of two encodings, since a response that supports ranges is never compressed here.

mod encoding;

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use axum::body::{Body, Bytes, HttpBody};
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::Response;
use drey_db::metering::{Meter, Reservation};
use encoding::{Encoder, Encoding};
use http_body::{Frame, SizeHint};
use serde::{Deserialize, Serialize};

use crate::pages::negotiation::vary;
use crate::{Setup, Visit};

/// A smaller body fits one packet as it is.
const MIN_BYTES: u64 = 1024;
/// Other tasks get a turn after each chunk of this size.
const CHUNK_BYTES: usize = 64 * 1024;
/// A response with one of these is already encoded, is a file, or has a checksum of its bytes.
const EXACT_BYTES_HEADERS: [HeaderName; 6] = [
    header::CONTENT_ENCODING,
    header::ACCEPT_RANGES,
    header::CONTENT_RANGE,
    header::CONTENT_DISPOSITION,
    HeaderName::from_static("content-digest"),
    HeaderName::from_static("repr-digest"),
];

/// The table `[compression]` of the settings.
#[derive(Serialize, Deserialize)]
pub(super) struct Compression {
    enabled: bool,
}

impl Default for Compression {
    fn default() -> Self {
        Self { enabled: true }
    }
}

impl Compression {
    pub fn new(setup: &mut Setup) -> Self {
        setup.settings("compression")
    }

    /// Adds `Vary` if the response depends on `Accept-Encoding`. Returns the work of compressing it, if there is any.
    pub fn apply<'a>(
        &self,
        visit: &'a Visit,
        response: &'a mut Response,
    ) -> Option<Pin<Box<impl Future<Output = ()> + use<'a>>>> {
        // A cache replaces the stored `Vary` with that of a 304, which does not show what kind of body it stands for.
        let is_revalidation = response.status() == StatusCode::NOT_MODIFIED;
        if !self.enabled || !(is_revalidation || is_compressible(response)) {
            return None;
        }
        vary(response.headers_mut(), &["Accept-Encoding"]);
        if is_revalidation || could_be_forged(visit) {
            return None;
        }
        let encoding = Encoding::negotiate(visit.headers())?;
        // Boxed so that the future of every other request stays small.
        Some(Box::pin(compress_body(visit, response, encoding)))
    }
}

fn is_compressible(response: &Response) -> bool {
    let headers = response.headers();
    let length = match response.body().size_hint().exact() {
        // The response to `HEAD` has its length only in the header.
        Some(0) => headers.get(header::CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok()),
        length => length,
    };
    length.is_some_and(|length| length >= MIN_BYTES)
        && response.status().is_success()
        && is_json(headers)
        && !EXACT_BYTES_HEADERS.iter().any(|name| headers.contains_key(name))
        && !has_cache_directive(headers, "no-transform")
        && !may_hold_secret(headers)
}

fn is_json(headers: &HeaderMap) -> bool {
    let content_type = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let media_type = content_type.and_then(|value| value.split(';').next()).unwrap_or_default().trim();
    media_type.rsplit(['/', '+']).next().is_some_and(|format| format.eq_ignore_ascii_case("json"))
}

fn has_cache_directive(headers: &HeaderMap, name: &str) -> bool {
    let lines = headers.get_all(header::CACHE_CONTROL).iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(',')).any(|directive| directive.trim().eq_ignore_ascii_case(name))
}

/// The compressed size of a body tells an eavesdropper whether some input in it repeats a secret in it (BREACH).
/// Responses that hand out tokens or keys are marked `no-store`, or start a session.
fn may_hold_secret(headers: &HeaderMap) -> bool {
    has_cache_directive(headers, "no-store") || headers.contains_key(header::SET_COOKIE)
}

/// BREACH needs many requests in the victim's name. Another site can make a browser send them, with the credentials
/// that the browser adds by itself. Refusing to compress those also protects the secrets that nobody has marked.
fn could_be_forged(visit: &Visit) -> bool {
    let has_browser_credentials = visit.headers().contains_key(header::COOKIE)
        || (visit.headers().contains_key(header::AUTHORIZATION) && visit.bearer_token().is_none());
    has_browser_credentials && !visit.guard().csrf.trusts_source(visit)
}

/// Leaves the response as it is if the body cannot be compressed within the request's budget.
async fn compress_body(visit: &Visit, response: &mut Response, encoding: Encoding) {
    let Some(plain) = take_buffered(response.body_mut()) else { return };
    let body = match compress(&plain, encoding, visit.meter()).await {
        Some(compressed) => {
            let headers = response.headers_mut();
            headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static(encoding.name()));
            headers.insert(header::CONTENT_LENGTH, compressed.len().into());
            super::counted_body(visit, compressed)
        }
        None => plain.into(),
    };
    *response.body_mut() = body;
}

/// Returns `None` if the memory or the time runs out, or if the result is no smaller.
async fn compress(plain: &[u8], encoding: Encoding, meter: &Meter) -> Option<Vec<u8>> {
    let mut memory = Reservation::on(Some(meter.clone()));
    memory.try_resize(encoding.working_bytes()).ok()?;
    let mut encoder = Encoder::new(encoding, plain.len()).ok()?;
    for (index, chunk) in plain.chunks(CHUNK_BYTES).enumerate() {
        if index > 0 {
            tokio::task::yield_now().await;
        }
        meter.check().ok()?;
        let output_bytes = encoder.write(chunk).ok()?.capacity();
        memory.try_resize(encoding.working_bytes() + output_bytes).ok()?;
    }
    let mut compressed = encoder.finish().ok().filter(|compressed| compressed.len() < plain.len())?;
    compressed.shrink_to_fit();
    Some(compressed)
}

/// Takes the bytes of a body that is complete in memory. A stream may know its length too, and is left intact.
fn take_buffered(body: &mut Body) -> Option<Bytes> {
    let length = body.size_hint().exact()?;
    match Pin::new(&mut *body).poll_frame(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(Some(Ok(frame)))
            if body.is_end_stream() && frame.data_ref().is_some_and(|data| data.len() as u64 == length) =>
        {
            frame.into_data().ok()
        }
        Poll::Ready(Some(first)) => {
            *body = Body::new(PeekedBody { first: Some(first), rest: std::mem::take(body), length });
            None
        }
        Poll::Ready(None) | Poll::Pending => None,
    }
}

/// A body whose first frame has been read and put back.
struct PeekedBody {
    first: Option<Result<Frame<Bytes>, axum::Error>>,
    rest: Body,
    /// The size of the whole body.
    length: u64,
}

impl HttpBody for PeekedBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        match self.first.take() {
            Some(first) => Poll::Ready(Some(first)),
            None => Pin::new(&mut self.rest).poll_frame(context),
        }
    }

    fn size_hint(&self) -> SizeHint {
        if self.first.is_some() { SizeHint::with_exact(self.length) } else { self.rest.size_hint() }
    }
}
