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

use super::wire::{Received, Wire};
use crate::{OpenStream, Problem, Result, Site, Visit};

/// On their way out. Only one that has come in waits, because the client chooses its size.
const QUEUED_MESSAGES: usize = 4;
/// How long a client has to confirm the end.
const FAREWELL: Duration = Duration::from_secs(1);

/// Extracts a request to open a WebSocket that is kept alive by pings, and closed when the server stops. A message
/// may be as large as the setting `limits.body`. The socket counts in `limits.streams`, and its messages in `limits.memory`.
#[derive(Debug)]
#[must_use]
pub struct SocketUpgrade {
    /// It checks the request and chooses the protocol. Its own socket has no way to count what is being read.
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
    /// The subprotocols that the server speaks, the best first.
    pub fn protocols(self, protocols: impl IntoIterator<Item = &'static str>) -> Self {
        Self { upgrade: self.upgrade.protocols(protocols), ..self }
    }

    /// The time between pings, and so the time in which a client must answer one. The default is 30 seconds.
    pub fn keep_alive(self, keep_alive: Duration) -> Self {
        Self { keep_alive: keep_alive.max(Duration::from_millis(1)), ..self }
    }

    /// The response that opens the socket. It is closed when `talk` drops it.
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
            let (site, meter) = (visit.site().clone(), visit.outgoing_meter());
            let limit = usize::try_from(site.0.guard.limits.body.0).unwrap_or(usize::MAX);
            let wire = Wire::new(connection, open.meter().clone(), limit).await;
            let ((heard, incoming), (outgoing, said)) = (mpsc::channel(1), mpsc::channel(QUEUED_MESSAGES));
            tokio::join!(
                talk(Socket { incoming, outgoing, protocol, meter }),
                carry(wire, heard, said, site, keep_alive)
            );
            drop(open);
        });
        let switch = [(header::CONNECTION, "upgrade"), (header::UPGRADE, "websocket")];
        let agreed = agreed.map(|name| [(header::SEC_WEBSOCKET_PROTOCOL, name)]);
        (StatusCode::SWITCHING_PROTOCOLS, switch, accept, agreed, ()).into_response()
    }
}

/// An open WebSocket.
#[derive(Debug)]
pub struct Socket {
    incoming: mpsc::Receiver<Message>,
    outgoing: mpsc::Sender<(Message, Reservation)>,
    protocol: Option<String>,
    meter: Meter,
}

impl Socket {
    /// The next text or binary message, or `None` once the socket is closed. It is safe to use in `select!`.
    pub async fn recv(&mut self) -> Option<Message> {
        self.incoming.recv().await
    }

    /// Queues a message, waiting while the client lags behind. It answers `false` once the socket is closed.
    pub async fn send(&self, message: impl Into<Message>) -> bool {
        let message = message.into();
        let Ok(place) = self.outgoing.reserve().await else { return false };
        let mut memory = Reservation::on(Some(self.meter.clone()));
        memory.force_resize(match &message {
            Message::Text(text) => text.len(),
            Message::Binary(bytes) => bytes.len(),
            _ => 0,
        });
        place.send((message, memory));
        true
    }

    /// The subprotocol that was agreed on.
    pub fn protocol(&self) -> Option<&str> {
        self.protocol.as_deref()
    }
}

async fn carry(
    mut wire: Wire,
    heard: mpsc::Sender<Message>,
    mut said: mpsc::Receiver<(Message, Reservation)>,
    site: Site,
    keep_alive: Duration,
) {
    let (mut stopping, mut pings, mut owes_answer) = (pin!(site.stopping()), interval(keep_alive), false);
    pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
    pings.reset();
    let code = loop {
        let (message, _memory) = tokio::select! {
            () = &mut stopping => break close_code::AWAY,
            message = said.recv() => match message {
                Some(message) => message,
                None => break close_code::NORMAL,
            },
            (room, next) = async { (heard.reserve().await, wire.receive().await) } => {
                match (room, next) {
                    (_, Received::Closed) => return,
                    (_, Received::Refused(code)) => break code,
                    (Ok(room), Received::Message(message)) => room.send(message),
                    _ => {}
                }
                owes_answer = false;
                continue;
            }
            _ = pings.tick() => {
                // While the handler is behind, the answer may wait unread.
                if std::mem::replace(&mut owes_answer, true) && heard.capacity() > 0 {
                    return;
                }
                (Message::Ping(Default::default()), Reservation::default())
            }
        };
        if !wire.send(message).await {
            return;
        }
        // The wait for a slow reader is not held against its answer.
        owes_answer &= said.is_empty();
    };
    drop((heard, said));
    let farewell = async {
        if wire.send(Message::Close(Some(CloseFrame { code, reason: Default::default() }))).await {
            while matches!(wire.receive().await, Received::Message(_) | Received::Control) {}
        }
    };
    drop(timeout(FAREWELL, farewell).await);
}
