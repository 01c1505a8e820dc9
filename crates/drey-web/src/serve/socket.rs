//! WebSockets. The origin check has passed before a handler sees one.

use std::pin::pin;
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::extract::ws::{CloseFrame, Message, WebSocketUpgrade, close_code};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use drey_db::metering::{Meter, Reservation};
use hyper::upgrade::OnUpgrade;
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval, timeout};
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use super::frames::{FramedSocket, Received};
use crate::{OpenStream, Problem, Result, Site, Visit};

/// The length of the outgoing queue. The incoming one holds a single message, because the client chooses its size.
const QUEUED_MESSAGES: usize = 4;
/// How long a client has to confirm a close frame.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// Extracts a request to open a WebSocket that is kept alive by pings, and closed when the server stops. A message
/// may be as large as the setting `limits.body`. The socket counts in `limits.streams`, and its messages in `limits.memory`.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::SocketUpgrade;
/// use drey::web::axum::response::Response;
/// use drey::web::axum::routing::get;
///
/// async fn greet(upgrade: SocketUpgrade) -> Response {
///     upgrade.run(async |socket| {
///         socket.send("Hello").await;
///     })
/// }
///
/// let routes = Routes::new().route("/socket", get(greet));
/// ```
#[derive(Debug)]
#[must_use]
pub struct SocketUpgrade {
    /// This validates the request and chooses the protocol. axum's own socket is not used, since it cannot count
    /// incoming bytes.
    upgrade: WebSocketUpgrade,
    connection: Option<OnUpgrade>,
    visit: Visit,
    open: OpenStream,
    keep_alive: Duration,
}

impl<S: Send + Sync> FromRequestParts<S> for SocketUpgrade {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let visit = Visit::of(&parts.extensions)?.clone();
        let connection = parts.extensions.get().cloned();
        let upgrade = WebSocketUpgrade::from_request_parts(parts, state).await.map_err(|rejection| {
            Problem::new(rejection.status(), format!("this route is a WebSocket: {}", rejection.body_text()))
        })?;
        Ok(Self {
            upgrade,
            connection,
            open: visit.count_stream()?,
            visit,
            keep_alive: Duration::from_secs(30),
        })
    }
}

impl SocketUpgrade {
    /// Sets the subprotocols that the server supports, the preferred one first.
    pub fn protocols(self, protocols: impl IntoIterator<Item = &'static str>) -> Self {
        Self { upgrade: self.upgrade.protocols(protocols), ..self }
    }

    /// Sets the time between pings, which is also the time in which a client must answer one. The default is 30
    /// seconds.
    pub fn keep_alive(self, keep_alive: Duration) -> Self {
        Self { keep_alive: keep_alive.max(Duration::from_millis(1)), ..self }
    }

    /// Returns the response that opens the socket, and then passes the socket to `talk`. Dropping it closes the
    /// connection.
    pub fn run<F>(self, talk: impl FnOnce(Socket) -> F + Send + 'static) -> Response
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let Self { upgrade, connection, visit, open, keep_alive } = self;
        let (Some(connection), Some(key)) = (connection, visit.headers().get(header::SEC_WEBSOCKET_KEY))
        else {
            return Problem::bad_request("a WebSocket needs HTTP/1.1").into_response();
        };
        let accept = [(header::SEC_WEBSOCKET_ACCEPT, derive_accept_key(key.as_bytes()))];
        let agreed = upgrade.selected_protocol().cloned();
        let protocol = agreed.as_ref().and_then(|name| name.to_str().ok()).map(str::to_owned);
        tokio::spawn(async move {
            let Ok(connection) = connection.await else { return };
            let site = visit.site().clone();
            let meter = visit.outgoing_meter();
            let limit = usize::try_from(site.0.guard.limits.body.0).unwrap_or(usize::MAX);
            let frames = FramedSocket::new(connection, open.meter().clone(), limit).await;
            let (to_handler, incoming) = mpsc::channel(1);
            let (outgoing, from_handler) = mpsc::channel(QUEUED_MESSAGES);
            tokio::join!(
                talk(Socket { incoming, outgoing, protocol, meter }),
                relay_messages(frames, to_handler, from_handler, site, keep_alive)
            );
            drop(open);
        });
        let switch = [(header::CONNECTION, "upgrade"), (header::UPGRADE, "websocket")];
        let agreed = agreed.map(|name| [(header::SEC_WEBSOCKET_PROTOCOL, name)]);
        (StatusCode::SWITCHING_PROTOCOLS, switch, accept, agreed, ()).into_response()
    }
}

/// An open WebSocket.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::routing::get;
/// use drey::web::{Socket, SocketUpgrade};
///
/// async fn echo(mut socket: Socket) {
///     while let Some(message) = socket.recv().await {
///         socket.send(message).await;
///     }
/// }
///
/// let routes = Routes::new().route("/echo", get(async |upgrade: SocketUpgrade| upgrade.run(echo)));
/// ```
#[derive(Debug)]
pub struct Socket {
    incoming: mpsc::Receiver<Message>,
    outgoing: mpsc::Sender<(Message, Reservation)>,
    protocol: Option<String>,
    meter: Meter,
}

impl Socket {
    /// Returns the next text or binary message, or `None` once the socket is closed. It is safe to use in `select!`.
    pub async fn recv(&mut self) -> Option<Message> {
        self.incoming.recv().await
    }

    /// Queues a message, and waits while the client lags behind. Returns `false` once the socket is closed.
    pub async fn send(&self, message: impl Into<Message>) -> bool {
        let message = message.into();
        let Ok(permit) = self.outgoing.reserve().await else { return false };
        let mut memory = Reservation::on(Some(self.meter.clone()));
        memory.force_resize(match &message {
            Message::Text(text) => text.len(),
            Message::Binary(bytes) => bytes.len(),
            _ => 0,
        });
        permit.send((message, memory));
        true
    }

    /// Returns the subprotocol that was agreed on.
    pub fn protocol(&self) -> Option<&str> {
        self.protocol.as_deref()
    }
}

async fn relay_messages(
    mut frames: FramedSocket,
    to_handler: mpsc::Sender<Message>,
    mut from_handler: mpsc::Receiver<(Message, Reservation)>,
    site: Site,
    keep_alive: Duration,
) {
    let mut stopping = pin!(site.stopping());
    let mut pings = interval(keep_alive);
    let mut awaits_pong = false;
    pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
    pings.reset();
    let code = loop {
        let (message, _memory) = tokio::select! {
            () = &mut stopping => break close_code::AWAY,
            message = from_handler.recv() => match message {
                Some(message) => message,
                None => break close_code::NORMAL,
            },
            (permit, next) = async { (to_handler.reserve().await, frames.receive().await) } => {
                match (permit, next) {
                    (_, Received::Closed) => return,
                    (_, Received::Refused(code)) => break code,
                    (Ok(permit), Received::Message(message)) => permit.send(message),
                    _ => {}
                }
                awaits_pong = false;
                continue;
            }
            _ = pings.tick() => {
                // While the handler is behind, the pong may be waiting unread, so the client is not blamed.
                if std::mem::replace(&mut awaits_pong, true) && to_handler.capacity() > 0 {
                    return;
                }
                (Message::Ping(Default::default()), Reservation::default())
            }
        };
        if !frames.send(message).await {
            return;
        }
        // Time spent on sending to a slow reader does not count against its pong.
        awaits_pong &= from_handler.is_empty();
    };
    drop((to_handler, from_handler));
    let close_handshake = async {
        if frames.send(Message::Close(Some(CloseFrame { code, reason: Default::default() }))).await {
            while matches!(frames.receive().await, Received::Message(_) | Received::Control) {}
        }
    };
    drop(timeout(CLOSE_TIMEOUT, close_handshake).await);
}
