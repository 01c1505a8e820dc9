//! Limits for some routes, as tower layers.

use std::task::{Context, Poll};
use std::time::Duration;

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use tower::{Layer, Service};

use super::limits::MAX_DURATION;
use crate::{RateLimit, Result, Visit};

/// A layer that overrides the setting `limits.body` for its routes, with a higher or lower limit.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::BodyLimit;
/// use drey::web::axum::routing::post;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let routes = Routes::new().route("/echo", post(async |text: String| text)).layer(BodyLimit::new(5));
/// let client = TestClient::new(Server::new().routes(routes)).await?;
/// client.post("/echo").body("text/plain", "short").await.expect(200);
/// client.post("/echo").body("text/plain", "much too long").await.expect(413);
/// # Ok(()) }
/// ```
#[derive(Clone, Copy, Debug)]
pub struct BodyLimit(u64);

impl BodyLimit {
    /// Creates a limit of this many bytes.
    pub const fn new(bytes: u64) -> Self {
        Self(bytes)
    }
}

/// A layer that overrides the setting `timeouts.handler` for its routes. Their transactions may use all of that time,
/// regardless of `timeouts.transaction`.
///
/// ```
/// use std::time::Duration;
///
/// use drey::prelude::*;
/// use drey::web::TimeLimit;
/// use drey::web::axum::routing::get;
///
/// async fn yearly_report() -> &'static str {
///     "This takes a while."
/// }
///
/// let routes = Routes::new().route("/report", get(yearly_report)).layer(TimeLimit::new(Duration::from_secs(600)));
/// ```
#[derive(Clone, Copy, Debug)]
pub struct TimeLimit(Duration);

impl TimeLimit {
    /// Creates a limit of this duration, which is capped at a year.
    pub fn new(time: Duration) -> Self {
        Self(time.min(MAX_DURATION.0))
    }
}

#[derive(Clone, Debug)]
enum Limit {
    Body(BodyLimit),
    Time(TimeLimit),
    Rate(RateLimit),
}

impl Limit {
    async fn apply(self, visit: Result<Visit>) -> Result<()> {
        match self {
            Self::Body(BodyLimit(bytes)) => visit?.state().body_limit = Some(bytes),
            Self::Time(TimeLimit(time)) => {
                let visit = visit?;
                visit.state().time_limit = Some(time);
                visit.meter().limit_time(time);
                visit.meter().limit_write_time(None);
            }
            Self::Rate(rate) => rate.check(&visit?).await?,
        }
        Ok(())
    }
}

/// The service that a [`BodyLimit`], a [`TimeLimit`] or a [`RateLimit`] wraps around a route.
///
/// Adding one of those layers creates this service, so a program rarely names it.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::BodyLimit;
/// use drey::web::axum::routing::post;
///
/// let routes = Routes::new().route("/echo", post(async |text: String| text)).layer(BodyLimit::new(1000));
/// ```
#[derive(Clone, Debug)]
pub struct Limited<S> {
    inner: S,
    limit: Limit,
}

macro_rules! layers {
    ($($layer:ty => $limit:ident),*) => {$(
        impl<S> Layer<S> for $layer {
            type Service = Limited<S>;

            fn layer(&self, inner: S) -> Limited<S> {
                Limited { inner, limit: Limit::$limit(self.to_owned()) }
            }
        }
    )*};
}

layers!(BodyLimit => Body, TimeLimit => Time, RateLimit => Rate);

impl<S> Service<Request> for Limited<S>
where
    S: Service<Request, Response: IntoResponse, Future: Send> + Clone + Send + 'static,
{
    type Response = Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        // Only the instance that was polled is known to be ready, so use that one and leave the clone behind.
        let spare = self.clone();
        let Self { mut inner, limit } = std::mem::replace(self, spare);
        let visit = Visit::of(request.extensions()).cloned();
        Box::pin(async move {
            if let Err(problem) = limit.apply(visit).await {
                return Ok(problem.into_response());
            }
            inner.call(request).await.map(IntoResponse::into_response)
        })
    }
}
