//! Enforces the size and time limits of a request's body for any reader, and drains what a handler leaves unread.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{DefaultBodyLimit, Request};
use axum::http::{HeaderValue, StatusCode, Version, header};
use axum::response::Response;
use futures_util::StreamExt;
use http_body::{Frame, SizeHint};
use tokio::sync::oneshot;
use tokio::time::{Instant, Sleep, sleep_until};

use crate::settings::Size;
use crate::{Problem, Visit};

const MAX_DRAINED_BYTES: usize = 64 * 1024 * 1024;
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
/// Each byte extends the timeout by this much, so a body that arrives at under 500 bytes a second runs out of time.
const TIME_PER_BYTE: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug)]
pub(crate) enum BodyFault {
    TooLarge(u64),
    TooSlow,
    OutOfMemory,
}

impl BodyFault {
    pub fn problem(self) -> Problem {
        match self {
            Self::TooLarge(_) => Problem::new(StatusCode::PAYLOAD_TOO_LARGE, self.to_string()),
            Self::TooSlow => Problem::new(StatusCode::REQUEST_TIMEOUT, self.to_string()),
            Self::OutOfMemory => Problem::new(StatusCode::SERVICE_UNAVAILABLE, self.to_string()),
        }
    }
}

impl fmt::Display for BodyFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::TooLarge(limit) => write!(f, "a request body may have {limit} bytes ({})", Size(limit)),
            Self::TooSlow => f.write_str("the rest of the body did not arrive"),
            Self::OutOfMemory => f.write_str("the server is busy with other large requests; try again"),
        }
    }
}

impl std::error::Error for BodyFault {}

/// Receives a body that the handler did not finish reading, in order to drain it. Otherwise the connection would be
/// cut, and a client that is still sending, or that reuses it, would see an I/O error instead of the response.
pub(super) struct BodyDrain {
    visit: Visit,
    unread: oneshot::Receiver<Body>,
    is_http1: bool,
}

pub(super) fn limit_body(visit: &Visit, request: &mut Request) -> BodyDrain {
    DefaultBodyLimit::disable().apply(request);
    let (drain, unread) = oneshot::channel();
    *request.body_mut() = Body::new(LimitedBody {
        body: std::mem::take(request.body_mut()),
        drain: Some(drain),
        visit: visit.clone(),
        read: 0,
        credit: visit.guard().timeouts.body.0,
        timer: None,
    });
    BodyDrain { visit: visit.clone(), unread, is_http1: request.version() < Version::HTTP_2 }
}

impl BodyDrain {
    /// Reads what the handler left of the body, or else tells the client that the connection ends.
    pub async fn drain(mut self, response: &mut Response) {
        let Ok(rest) = self.unread.try_recv() else { return };
        // Reading would send `100 Continue`, and so invite the client to send a body that nobody wants.
        let is_unsent =
            self.visit.headers().contains_key(header::EXPECT) && self.visit.state().reading_until.is_none();
        let is_stalled = matches!(self.visit.state().body_fault, Some(BodyFault::TooSlow));
        if (is_unsent || is_stalled || tokio::time::timeout(DRAIN_TIMEOUT, discard(rest)).await != Ok(true))
            && self.is_http1
        {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
    }
}

/// Reads and discards a body, and returns whether its end was reached.
async fn discard(body: Body) -> bool {
    let mut chunks = body.into_data_stream();
    let mut discarded = 0;
    loop {
        match chunks.next().await {
            Some(Ok(chunk)) if discarded < MAX_DRAINED_BYTES => discarded += chunk.len(),
            last => return last.is_none(),
        }
    }
}

/// A body with size and time limits. If it is dropped before its end, the rest goes to its [`BodyDrain`].
struct LimitedBody {
    body: Body,
    drain: Option<oneshot::Sender<Body>>,
    visit: Visit,
    read: u64,
    /// How long the client may still keep the reader waiting.
    credit: Duration,
    timer: Option<Pin<Box<Sleep>>>,
}

type Next = Option<Result<Frame<Bytes>, axum::Error>>;

impl LimitedBody {
    fn poll_within_limits(&mut self, context: &mut Context<'_>) -> Poll<Result<Next, BodyFault>> {
        let guard = self.visit.guard();
        let limit = self.visit.state().body_limit.unwrap_or(guard.limits.body.0);
        if self.read.saturating_add(self.body.size_hint().lower()) > limit {
            return Poll::Ready(Err(BodyFault::TooLarge(limit)));
        }
        let Poll::Ready(next) = Pin::new(&mut self.body).poll_frame(context) else {
            let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(Instant::now() + self.credit)));
            self.visit.state().reading_until = Some(timer.deadline());
            return timer.as_mut().poll(context).map(|()| Err(BodyFault::TooSlow));
        };
        let now = Instant::now();
        let bytes = next.iter().flatten().filter_map(Frame::data_ref).map(Bytes::len).sum::<usize>();
        let left = self.timer.take().map_or(self.credit, |timer| timer.deadline().duration_since(now));
        let earned = TIME_PER_BYTE * u32::try_from(bytes).unwrap_or(u32::MAX);
        self.credit = (left + earned).min(guard.timeouts.body.0);
        self.read += bytes as u64;
        self.visit.state().reading_until = Some(now);
        self.visit.meter().limit_time(self.visit.time_limit());
        Poll::Ready(if self.read > limit {
            Err(BodyFault::TooLarge(limit))
        } else if super::load::charge(&self.visit, self.read) {
            Ok(next)
        } else {
            Err(BodyFault::OutOfMemory)
        })
    }
}

impl HttpBody for LimitedBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Next> {
        Poll::Ready(match ready!(self.poll_within_limits(context)) {
            Ok(None) => {
                self.drain = None;
                None
            }
            Ok(next) => next,
            Err(fault) => {
                self.visit.state().body_fault = Some(fault);
                Some(Err(axum::Error::new(fault)))
            }
        })
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for LimitedBody {
    fn drop(&mut self) {
        if let Some(drain) = self.drain.take() {
            drop(drain.send(std::mem::take(&mut self.body)));
        }
    }
}
