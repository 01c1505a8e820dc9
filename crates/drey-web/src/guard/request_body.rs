//! Holds a request's body to its size and its time, whoever reads it, and reads what a handler has left.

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

const DISCARDED_BYTES: usize = 64 * 1024 * 1024;
const PATIENCE: Duration = Duration::from_secs(5);
/// Each byte earns this much waiting, so a body that trickles in at under 500 bytes a second runs out of time.
const EARNED_BY_A_BYTE: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug)]
pub(crate) enum BodyFault {
    TooLarge(u64),
    TooSlow,
    NoRoom,
}

impl BodyFault {
    pub fn problem(self) -> Problem {
        match self {
            Self::TooLarge(_) => Problem::new(StatusCode::PAYLOAD_TOO_LARGE, self.to_string()),
            Self::TooSlow => Problem::new(StatusCode::REQUEST_TIMEOUT, self.to_string()),
            Self::NoRoom => Problem::new(StatusCode::SERVICE_UNAVAILABLE, self.to_string()),
        }
    }
}

impl fmt::Display for BodyFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::TooLarge(limit) => write!(f, "a request body may have {limit} bytes ({})", Size(limit)),
            Self::TooSlow => f.write_str("the rest of the body did not arrive"),
            Self::NoRoom => f.write_str("the server is busy with other large requests; try again"),
        }
    }
}

impl std::error::Error for BodyFault {}

/// A request can be refused before its body is read. The connection would then be cut without notice,
/// and a client that is still sending, or that uses it again, would see an I/O error instead of an answer.
pub(super) struct Loan {
    visit: Visit,
    returned: oneshot::Receiver<Body>,
    is_http1: bool,
}

pub(super) fn lend(visit: &Visit, request: &mut Request) -> Loan {
    DefaultBodyLimit::disable().apply(request);
    let (lender, returned) = oneshot::channel();
    *request.body_mut() = Body::new(Lent {
        body: std::mem::take(request.body_mut()),
        lender: Some(lender),
        visit: visit.clone(),
        read: 0,
        credit: visit.guard().timeouts.body.0,
        timer: None,
    });
    Loan { visit: visit.clone(), returned, is_http1: request.version() < Version::HTTP_2 }
}

impl Loan {
    /// Reads what the handler left of the body, or else tells the client that the connection ends.
    pub async fn settle(mut self, response: &mut Response) {
        let Ok(rest) = self.returned.try_recv() else { return };
        // Reading would invite a client that asks first to send a body that nobody wants.
        let is_unsent =
            self.visit.headers().contains_key(header::EXPECT) && self.visit.notes().reading_until.is_none();
        let is_stalled = matches!(self.visit.notes().body_fault, Some(BodyFault::TooSlow));
        if (is_unsent || is_stalled || tokio::time::timeout(PATIENCE, discard(rest)).await != Ok(true))
            && self.is_http1
        {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
    }
}

/// Whether the end was reached.
async fn discard(body: Body) -> bool {
    let (mut chunks, mut discarded) = (body.into_data_stream(), 0);
    loop {
        match chunks.next().await {
            Some(Ok(chunk)) if discarded < DISCARDED_BYTES => discarded += chunk.len(),
            last => return last.is_none(),
        }
    }
}

/// A body that goes back to its lender if it is dropped before its end.
struct Lent {
    body: Body,
    lender: Option<oneshot::Sender<Body>>,
    visit: Visit,
    read: u64,
    /// How long the client may still keep the reader waiting.
    credit: Duration,
    timer: Option<Pin<Box<Sleep>>>,
}

type Next = Option<Result<Frame<Bytes>, axum::Error>>;

impl Lent {
    fn poll_within_limits(&mut self, context: &mut Context<'_>) -> Poll<Result<Next, BodyFault>> {
        let guard = self.visit.guard();
        let limit = self.visit.notes().body_limit.unwrap_or(guard.limits.body.0);
        if self.read.saturating_add(self.body.size_hint().lower()) > limit {
            return Poll::Ready(Err(BodyFault::TooLarge(limit)));
        }
        let Poll::Ready(next) = Pin::new(&mut self.body).poll_frame(context) else {
            let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(Instant::now() + self.credit)));
            self.visit.notes().reading_until = Some(timer.deadline());
            return timer.as_mut().poll(context).map(|()| Err(BodyFault::TooSlow));
        };
        let now = Instant::now();
        let bytes = next.iter().flatten().filter_map(Frame::data_ref).map(Bytes::len).sum::<usize>();
        let left = self.timer.take().map_or(self.credit, |timer| timer.deadline().duration_since(now));
        let earned = EARNED_BY_A_BYTE * u32::try_from(bytes).unwrap_or(u32::MAX);
        self.credit = (left + earned).min(guard.timeouts.body.0);
        self.read += bytes as u64;
        self.visit.notes().reading_until = Some(now);
        self.visit.meter().limit_time(self.visit.time_limit());
        Poll::Ready(if self.read > limit {
            Err(BodyFault::TooLarge(limit))
        } else if super::load::charge(&self.visit, self.read) {
            Ok(next)
        } else {
            Err(BodyFault::NoRoom)
        })
    }
}

impl HttpBody for Lent {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Next> {
        Poll::Ready(match ready!(self.poll_within_limits(context)) {
            Ok(None) => {
                self.lender = None;
                None
            }
            Ok(next) => next,
            Err(fault) => {
                self.visit.notes().body_fault = Some(fault);
                Some(Err(axum::Error::new(fault)))
            }
        })
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        if let Some(lender) = self.lender.take() {
            drop(lender.send(std::mem::take(&mut self.body)));
        }
    }
}
