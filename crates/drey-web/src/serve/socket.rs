//! WebSockets. The origin check has passed before a handler sees one.

use std::pin::pin;
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use axum::http::request::Parts;
use axum::response::Response;
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval, timeout};

use crate::{Problem, Result, Site, Visit};

/// On their way out. Only one that has come in waits, because the client chooses its size.
const QUEUED_MESSAGES: usize = 4;
/// How long a client has to confirm the end.
const FAREWELL: Duration = Duration::from_secs(1);

/// Extracts a request to open a WebSocket that is kept alive by pings, and closed when the server stops. A message
/// may be as large as the setting `limits.body`.
#[derive(Debug)]
#[must_use]
pub struct SocketUpgrade {
    upgrade: WebSocketUpgrade,
    site: Site,
    keep_alive: Duration,
}

impl<S: Send + Sync> FromRequestParts<S> for SocketUpgrade {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let site = Visit::of(&parts.extensions)?.site().clone();
        let upgrade = WebSocketUpgrade::from_request_parts(parts, state).await.map_err(|rejection| {
            Problem::new(rejection.status(), format!("this route is a WebSocket: {}", rejection.body_text()))
        })?;
        let limit = usize::try_from(site.0.guard.limits.body.0).unwrap_or(usize::MAX);
        let upgrade = upgrade.max_message_size(limit).max_frame_size(limit).read_buffer_size(8 * 1024);
        Ok(Self { upgrade, site, keep_alive: Duration::from_secs(30) })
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
        let Self { upgrade, site, keep_alive } = self;
        upgrade.on_upgrade(async move |wire| {
            let ((heard, incoming), (outgoing, said)) = (mpsc::channel(1), mpsc::channel(QUEUED_MESSAGES));
            let protocol = wire.protocol().and_then(|it| it.to_str().ok()).map(str::to_owned);
            tokio::join!(
                talk(Socket { incoming, outgoing, protocol }),
                carry(wire, heard, said, site, keep_alive)
            );
        })
    }
}

/// An open WebSocket.
#[derive(Debug)]
pub struct Socket {
    incoming: mpsc::Receiver<Message>,
    outgoing: mpsc::Sender<Message>,
    protocol: Option<String>,
}

impl Socket {
    /// The next text or binary message, or `None` once the socket is closed. It is safe to use in `select!`.
    pub async fn recv(&mut self) -> Option<Message> {
        self.incoming.recv().await
    }

    /// Queues a message, waiting while the client lags behind. It answers `false` once the socket is closed.
    pub async fn send(&self, message: impl Into<Message>) -> bool {
        self.outgoing.send(message.into()).await.is_ok()
    }

    /// The subprotocol that was agreed on.
    pub fn protocol(&self) -> Option<&str> {
        self.protocol.as_deref()
    }
}

async fn carry(
    mut wire: WebSocket,
    heard: mpsc::Sender<Message>,
    mut said: mpsc::Receiver<Message>,
    site: Site,
    keep_alive: Duration,
) {
    let (mut stopping, mut pings, mut owes_answer) = (pin!(site.stopping()), interval(keep_alive), false);
    pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
    pings.reset();
    let code = loop {
        let message = tokio::select! {
            () = &mut stopping => break close_code::AWAY,
            message = said.recv() => match message {
                Some(message) => message,
                None => break close_code::NORMAL,
            },
            (room, next) = async { (heard.reserve().await, wire.recv().await) } => {
                match (room, next) {
                    (_, None) => return,
                    (_, Some(Err(_))) => break close_code::POLICY,
                    (Ok(room), Some(Ok(message @ (Message::Text(_) | Message::Binary(_))))) => room.send(message),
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
                Message::Ping(Default::default())
            }
        };
        if wire.send(message).await.is_err() {
            return;
        }
        // The wait for a slow reader is not held against its answer.
        owes_answer &= said.is_empty();
    };
    drop((heard, said));
    let farewell = async {
        if wire.send(Message::Close(Some(CloseFrame { code, reason: Default::default() }))).await.is_ok() {
            while let Some(Ok(_)) = wire.recv().await {}
        }
    };
    drop(timeout(FAREWELL, farewell).await);
}
