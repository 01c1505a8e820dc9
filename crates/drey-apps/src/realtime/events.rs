//! Subscriptions as server-sent events.

use std::convert::Infallible;

use axum::body::Body;
use axum::extract::Path;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use drey_web::Result;
use futures_util::{StreamExt, stream};

use super::subscription::{Message, Source, Subscription};
use crate::access::Access;
use crate::api::Parameters;

pub(super) async fn changes(access: Access, Path(name): Path<String>) -> Result<Response> {
    let parameters = Parameters::parse(access.visit().uri(), &["filter", "after"])?;
    respond(&access, Source::Collection(name, parameters.filter()?), &parameters).await
}

pub(super) async fn topic(access: Access, Path(name): Path<String>) -> Result<Response> {
    respond(&access, Source::Topic(name), &Parameters::parse(access.visit().uri(), &["after"])?).await
}

async fn respond(access: &Access, source: Source, parameters: &Parameters) -> Result<Response> {
    let token =
        access.visit().header("last-event-id").filter(|it| !it.is_empty()).or(parameters.text("after"));
    let subscription = Subscription::open(access, source, token).await?;
    // An id without an event, so that a client which loses the connection before the first misses nothing.
    let first = if token.is_some() {
        "retry: 1000\n\n".to_owned()
    } else {
        format!("retry: 1000\nid: {}\n\n", subscription.token())
    };
    let sent = subscription.token().to_owned();
    let rest = stream::unfold((subscription, sent), async |(mut subscription, mut sent)| {
        let messages =
            subscription.next().await.inspect_err(|it| tracing::debug!("a stream ends: {it}")).ok()?;
        let frame = |Message { event, token, data }: &Message| {
            format!("event: {event}\nid: {token}\ndata: {data}\n\n")
        };
        // All that has come goes out in one write.
        let text = match messages.last() {
            Some(_) => messages.iter().map(frame).collect(),
            None if sent == subscription.token() => ":\n\n".to_owned(),
            None => format!("id: {}\n\n", subscription.token()),
        };
        messages.last().map_or(subscription.token(), |last| &last.token).clone_into(&mut sent);
        Some((text, (subscription, sent)))
    });
    let headers = [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-store")];
    let body = Body::from_stream(stream::iter([first]).chain(rest).map(Ok::<_, Infallible>));
    Ok((headers, [("x-accel-buffering", "no")], body).into_response())
}
