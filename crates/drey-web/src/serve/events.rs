//! Server-sent events.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::header;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt, stream};

use crate::{Result, Visit};

/// A response of server-sent events, from a stream of axum's [`Event`]. It tells proxies not to buffer it, sends
/// keep-alive comments, and ends when the server stops.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::EventStream;
/// use drey::web::axum::response::{IntoResponse, sse::Event};
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
/// use futures_util::stream;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// async fn news() -> impl IntoResponse {
///     EventStream::new(stream::iter([Event::default().data("hello")]))
/// }
///
/// let server = Server::new().routes(Routes::new().route("/news", get(news)));
/// let client = TestClient::new(server).await?;
/// assert!(client.get("/news").await.text().contains("data: hello"));
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use]
pub struct EventStream<S> {
    events: S,
    keep_alive: Duration,
}

impl<S: Stream<Item = Event> + Send + 'static> EventStream<S> {
    /// Creates a response that sends each of `events`.
    pub fn new(events: S) -> Self {
        Self { events, keep_alive: Duration::from_secs(15) }
    }

    /// Sets how long the stream may be silent before a comment is sent. The default is 15 seconds.
    pub fn keep_alive(self, keep_alive: Duration) -> Self {
        Self { keep_alive: keep_alive.max(Duration::from_millis(1)), ..self }
    }
}

impl<S: Stream<Item = Event> + Send + 'static> IntoResponse for EventStream<S> {
    fn into_response(self) -> Response {
        // Some clients report the stream as open only with its first bytes.
        let events = stream::iter([Event::default().comment("")]).chain(self.events).map(Ok::<_, Infallible>);
        let events = Sse::new(events).keep_alive(KeepAlive::new().interval(self.keep_alive));
        ([("x-accel-buffering", "no")], events).into_response()
    }
}

pub(super) fn is_event_stream(response: &Response) -> bool {
    let media_type = || response.headers().get(header::CONTENT_TYPE);
    response.body().size_hint().exact().is_none()
        && media_type().is_some_and(|media_type| media_type.as_bytes().starts_with(b"text/event-stream"))
}

/// Counts any event stream among its caller's streams, and ends it when the server stops. Its client reconnects, so
/// nothing is lost. Other streams, such as downloads, are left to finish.
pub(crate) fn limit_event_stream(visit: &Visit, response: Response) -> Result<Response> {
    if !is_event_stream(&response) {
        return Ok(response);
    }
    let open = visit.count_own_stream()?;
    let stopping = visit.site().stopping();
    let end = async move {
        stopping.await;
        drop(open);
    };
    Ok(response.map(|events| Body::from_stream(events.into_data_stream().take_until(end))))
}
