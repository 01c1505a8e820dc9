//! The settings `[limits]` and `[timeouts]`, and the timeout of handlers.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Poll, ready};
use std::time::Duration;

use axum::http::StatusCode;
use drey_db::metering::Meter;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, Sleep, sleep_until};

use crate::settings::{Size, Span};
use crate::{Problem, Result, Setup, Visit};

/// The cap on durations, so that adding one to a point in time cannot overflow.
pub(super) const MAX_DURATION: Span = Span::seconds(365 * 86_400);
const MIN_MEMORY: Size = Size(1 << 20);
const MAX_CONNECTIONS: u32 = 100_000_000;

#[derive(Serialize, Deserialize)]
pub(crate) struct Limits {
    pub answers: Size,
    pub body: Size,
    pub bodies: Size,
    pub connections: u32,
    pub requests: u32,
    pub streams: u32,
    memory: Option<Size>,
    request_memory: Option<Size>,
}

impl Default for Limits {
    fn default() -> Self {
        // The default fits the largest document, plus white space.
        let body = Size(drey_db::limits::DOCUMENT_BYTES as u64 + (1 << 20));
        Self {
            answers: Size(256 << 20),
            body,
            bodies: Size(64 << 20),
            connections: 10_000,
            requests: 1000,
            streams: 2000,
            memory: None,
            request_memory: None,
        }
    }
}

impl Limits {
    pub fn new(setup: &mut Setup) -> Self {
        let limits: Self = setup.settings("limits");
        for (name, limit) in
            [("connections", limits.connections), ("requests", limits.requests), ("streams", limits.streams)]
        {
            if !(1..=MAX_CONNECTIONS).contains(&limit) {
                setup.fault(format!("`limits.{name}` must be from 1 to {MAX_CONNECTIONS}"));
            }
        }
        for (name, size) in [("memory", limits.memory), ("request_memory", limits.request_memory)] {
            if size.is_some_and(|size| size.0 < MIN_MEMORY.0) {
                setup.fault(format!("`limits.{name}` must be at least {MIN_MEMORY}"));
            }
        }
        limits
    }

    /// Returns the memory limit of one request. By default it fits the largest response, and a few copies of a body.
    pub fn request_memory(&self) -> usize {
        let by_default = self.answers.0.max(self.body.0.saturating_mul(4));
        self.request_memory.map_or(by_default, |size| size.0).try_into().unwrap_or(usize::MAX)
    }

    /// Returns the memory limit of all requests and streams together.
    pub fn memory(&self) -> usize {
        let by_default = self.bodies.0.max(self.body.0).saturating_add(self.request_memory() as u64);
        self.memory.map_or(by_default, |size| size.0).try_into().unwrap_or(usize::MAX)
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
    transaction: Option<Span>,
}

impl Default for Timeouts {
    fn default() -> Self {
        // `idle` outlasts the minute for which load balancers commonly keep a connection.
        let [handshake, headers, body, handler, write, idle, shutdown] =
            [10, 10, 30, 60, 30, 75, 10].map(Span::seconds);
        Self { handshake, headers, body, handler, write, idle, shutdown, transaction: None }
    }
}

impl Timeouts {
    pub fn new(setup: &mut Setup) -> Self {
        let timeouts: Self = setup.settings("timeouts");
        let names = ["handshake", "headers", "body", "handler", "write", "idle", "shutdown", "transaction"];
        let times = [
            timeouts.handshake,
            timeouts.headers,
            timeouts.body,
            timeouts.handler,
            timeouts.write,
            timeouts.idle,
            timeouts.shutdown,
            timeouts.transaction(),
        ];
        for (name, _) in names.iter().zip(times).filter(|(_, time)| time.0.is_zero() || *time > MAX_DURATION)
        {
            setup.fault(format!("`timeouts.{name}` must be from 1ms to {MAX_DURATION}"));
        }
        timeouts
    }

    /// Returns the time limit of a transaction. By default it is shorter than another writer's wait for the lock,
    /// unless `timeouts.handler` has been raised.
    pub fn transaction(&self) -> Span {
        let is_raised = self.handler > Self::default().handler;
        self.transaction.unwrap_or(if is_raised { self.handler } else { Span::seconds(20) })
    }
}

impl Visit {
    /// Runs `work` like a separate request: it counts in `limits.requests` and gets a new budget. A connection that
    /// stays open should run each of its client's calls this way.
    pub async fn within_limits<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        super::load::admit(self)?;
        let meter = self.new_meter();
        meter.limit_time(self.time_limit());
        let outcome = with_timeout(self, &meter, false, std::pin::pin!(work)).await?;
        outcome.map_err(|problem| meter.failure().cloned().map_or(problem, Problem::from))
    }

    pub(super) fn time_limit(&self) -> Duration {
        self.state().time_limit.unwrap_or(self.guard().timeouts.handler.0)
    }
}

/// Cancels the budget of a handler that is dropped unfinished, so that its work on other threads stops too.
struct CancelOnDrop<'a>(Option<&'a Meter>);

impl CancelOnDrop<'_> {
    fn disarm(&mut self) {
        self.0 = None;
    }
}

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        self.0.inspect(|meter| meter.cancel());
    }
}

/// Runs a handler under `meter`, and returns a 503 if it is still waiting when its time is over.
pub(super) fn with_timeout<F: Future>(
    visit: &Visit,
    meter: &Meter,
    has_body: bool,
    mut handler: Pin<&mut F>,
) -> impl Future<Output = Result<F::Output>> {
    let mut clock: Option<(Instant, Pin<Box<Sleep>>)> = None;
    let mut share = super::load::LoadGuard::new(visit, has_body);
    let mut cancel_on_drop = CancelOnDrop(Some(meter));
    poll_fn(move |context| {
        if let Poll::Ready(answer) = meter.enter(|| handler.as_mut().poll(context)) {
            cancel_on_drop.disarm();
            return Poll::Ready(Ok(answer));
        }
        share.wait();
        let limit = visit.time_limit();
        let reading_until = visit.state().reading_until;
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
