//! Sizes and times.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Poll, ready};

use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, Sleep, sleep_until};

use crate::settings::{Size, Span};
use crate::{Problem, Result, Setup, Visit};

/// Keeps the sum of a time and a limit from overflowing.
pub(super) const LONGEST: Span = Span::seconds(365 * 86_400);
const MOST_CONNECTIONS: u32 = 100_000_000;

#[derive(Serialize, Deserialize)]
pub(crate) struct Limits {
    pub answers: Size,
    pub body: Size,
    pub bodies: Size,
    pub connections: u32,
    pub requests: u32,
}

impl Default for Limits {
    fn default() -> Self {
        // The largest document, and room for white space.
        let body = Size(drey_db::limits::DOCUMENT_BYTES as u64 + (1 << 20));
        Self { answers: Size(256 << 20), body, bodies: Size(64 << 20), connections: 10_000, requests: 1000 }
    }
}

impl Limits {
    pub fn new(setup: &mut Setup) -> Self {
        let limits: Self = setup.settings("limits");
        for (name, most) in [("connections", limits.connections), ("requests", limits.requests)] {
            if !(1..=MOST_CONNECTIONS).contains(&most) {
                setup.fault(format!("`limits.{name}` must be from 1 to {MOST_CONNECTIONS}"));
            }
        }
        limits
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Timeouts {
    pub handshake: Span,
    pub headers: Span,
    pub body: Span,
    pub handler: Span,
    pub write: Span,
    pub idle: Span,
    pub shutdown: Span,
}

impl Default for Timeouts {
    fn default() -> Self {
        // `idle` outlasts the minute for which load balancers commonly keep a connection.
        let [handshake, headers, body, handler, write, idle, shutdown] =
            [10, 10, 30, 60, 30, 75, 10].map(Span::seconds);
        Self { handshake, headers, body, handler, write, idle, shutdown }
    }
}

impl Timeouts {
    pub fn new(setup: &mut Setup) -> Self {
        let own: Self = setup.settings("timeouts");
        let names = ["handshake", "headers", "body", "handler", "write", "idle", "shutdown"];
        let times = [own.handshake, own.headers, own.body, own.handler, own.write, own.idle, own.shutdown];
        for (name, _) in names.iter().zip(times).filter(|(_, time)| time.0.is_zero() || *time > LONGEST) {
            setup.fault(format!("`timeouts.{name}` must be from 1ms to {LONGEST}"));
        }
        own
    }
}

impl Visit {
    /// Runs `work` under the settings `limits.requests` and `timeouts.handler`, as a connection that stays open should
    /// run what its client asks for. Either limit is a 503.
    pub async fn within_limits<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        super::load::admit(self)?;
        in_time(self, false, std::pin::pin!(work)).await?
    }
}

/// Gives up on a handler that has not answered in time. Its clock starts when it first waits.
pub(super) fn in_time<F: Future>(
    visit: &Visit,
    has_body: bool,
    mut handler: Pin<&mut F>,
) -> impl Future<Output = Result<F::Output>> {
    let mut clock: Option<(Instant, Pin<Box<Sleep>>)> = None;
    let mut share = super::load::Share::new(visit, has_body);
    poll_fn(move |context| {
        if let Poll::Ready(answer) = handler.as_mut().poll(context) {
            return Poll::Ready(Ok(answer));
        }
        share.wait();
        let (limit, reading_until) = {
            let notes = visit.notes();
            (notes.time_limit.unwrap_or(visit.guard().timeouts.handler.0), notes.reading_until)
        };
        let (started, timer) = clock.get_or_insert_with(|| {
            let now = Instant::now();
            (now, Box::pin(sleep_until(now + limit)))
        });
        let deadline = reading_until.map_or(*started, |until| until.max(*started)) + limit;
        if timer.deadline() != deadline {
            timer.as_mut().reset(deadline);
        }
        ready!(timer.as_mut().poll(context));
        let detail = format!("the server did not answer within {}", Span(limit));
        tracing::error!("{} {}: {detail}", visit.method(), visit.uri().path());
        Poll::Ready(Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, detail)))
    })
}
