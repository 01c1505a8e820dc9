//! Subscriptions as server-sent events.

use std::convert::Infallible;

use axum::body::{Body, Bytes};
use axum::extract::Path;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use drey_web::{Result, Visit, counted_bytes};
use futures_util::{StreamExt, stream};

use super::subscription::{Message, Source, Subscription};
use crate::access::Access;
use crate::http::api::Parameters;

pub(super) async fn changes(visit: Visit, Path(name): Path<String>) -> Result<Response> {
    let parameters = Parameters::parse(visit.uri(), &["filter", "after"])?;
    respond(&visit, &parameters, || Ok(Source::Collection(name, parameters.filter()?))).await
}

pub(super) async fn topic(visit: Visit, Path(name): Path<String>) -> Result<Response> {
    respond(&visit, &Parameters::parse(visit.uri(), &["after"])?, || Ok(Source::Topic(name))).await
}

async fn respond(
    visit: &Visit,
    parameters: &Parameters,
    source: impl FnOnce() -> Result<Source>,
) -> Result<Response> {
    let token = visit.header("last-event-id").filter(|id| !id.is_empty()).or(parameters.text("after"));
    let headers = [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-store")];
    let open = async {
        let access = Access::of(visit).await?;
        let stream = Subscription::admit(&access)?;
        Subscription::open(&access, stream.meter().enter(source)?, token, stream).await
    };
    let subscription = match open.await {
        // A browser stops reconnecting after an error, but it does reconnect after a stream that has ended.
        Err(problem) if token.is_some() && problem.status() == StatusCode::SERVICE_UNAVAILABLE => {
            tracing::warn!(target: "drey_apps::realtime::events", "a stream cannot resume yet: {}", problem.cause());
            return Ok((headers, "retry: 1000\n\n").into_response());
        }
        opened => opened?,
    };
    // Send an id without an event, so that a client that disconnects before the first event misses nothing.
    let first = if token.is_some() {
        "retry: 1000\n\n".to_owned()
    } else {
        format!("retry: 1000\nid: {}\n\n", subscription.token())
    };
    let sent = subscription.token().to_owned();
    let rest = stream::unfold((subscription, sent), async |(mut subscription, mut sent)| {
        let (messages, memory) = subscription
            .next()
            .await
            .inspect_err(
                |problem| tracing::debug!(target: "drey_apps::realtime::events", "a stream ends: {problem}"),
            )
            .ok()?;
        let frame = |Message { event, token, data }: &Message| {
            format!("event: {event}\nid: {token}\ndata: {data}\n\n")
        };
        // All waiting messages are sent in one write.
        let text: String = match messages.last() {
            Some(_) => messages.iter().map(frame).collect(),
            None if sent == subscription.token() => ":\n\n".to_owned(),
            None => format!("id: {}\n\n", subscription.token()),
        };
        messages.last().map_or(subscription.token(), |last| &last.token).clone_into(&mut sent);
        let chunk = if memory.bytes() == 0 { text.into() } else { counted_bytes(text.into(), memory) };
        Some((chunk, (subscription, sent)))
    });
    let body = Body::from_stream(stream::iter([Bytes::from(first)]).chain(rest).map(Ok::<_, Infallible>));
    Ok((headers, [("x-accel-buffering", "no")], body).into_response())
}
