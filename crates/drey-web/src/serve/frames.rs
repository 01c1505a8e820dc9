//! Reads and writes the frames of an open WebSocket, within the budget of its stream.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::body::Bytes;
use axum::extract::ws::{CloseFrame, Message, close_code};
use drey_db::metering::{Meter, Reservation};
use futures_util::{SinkExt, StreamExt};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::frame::Frame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};
use tokio_tungstenite::tungstenite::protocol::{self, Role, WebSocketConfig};

/// A longer message is sent in fragments, because the write buffer keeps the size of the largest frame for ever.
const FRAME_BYTES: usize = 64 * 1024;

pub(super) struct FramedSocket(WebSocketStream<CountedConnection>);

/// What a client has sent.
pub(super) enum Received {
    Message(Message),
    /// A ping, a pong or a close frame, which tungstenite answers by itself.
    Control,
    /// An error that closes the socket with this code.
    Refused(u16),
    Closed,
}

impl FramedSocket {
    pub async fn new(connection: Upgraded, meter: Meter, message_bytes: usize) -> Self {
        let config = WebSocketConfig::default()
            .max_message_size(Some(message_bytes))
            .max_frame_size(Some(message_bytes));
        let memory = Reservation::on(Some(meter));
        let counted = CountedConnection {
            connection: TokioIo::new(connection),
            memory,
            unfinished: 0,
            largest: 0,
            is_out_of_memory: false,
        };
        Self(
            WebSocketStream::from_raw_socket(counted, Role::Server, Some(config.read_buffer_size(8 * 1024)))
                .await,
        )
    }

    /// Returns what the client sends next. It is safe to use in `select!`.
    pub async fn receive(&mut self) -> Received {
        let next = self.0.next().await;
        let counted = self.0.get_mut();
        let message = match next {
            None => return Received::Closed,
            Some(Err(_)) => {
                return Received::Refused(if counted.is_out_of_memory {
                    close_code::AGAIN
                } else {
                    close_code::POLICY
                });
            }
            Some(Ok(protocol::Message::Text(text))) => Bytes::from(text).try_into().map(Message::Text),
            Some(Ok(protocol::Message::Binary(bytes))) => Ok(Message::Binary(bytes)),
            Some(Ok(control)) => {
                // A control frame may arrive between the fragments of a message, which must stay counted.
                const HEADER_BYTES: usize = 6;
                counted.unfinished = counted.unfinished.saturating_sub(HEADER_BYTES + control.len());
                return Received::Control;
            }
        };
        counted.largest = counted.largest.max(std::mem::take(&mut counted.unfinished));
        counted.memory.force_resize(counted.largest);
        message.map_or(Received::Refused(close_code::POLICY), Received::Message)
    }

    /// Returns whether the socket is still open.
    pub async fn send(&mut self, message: Message) -> bool {
        let control = match message {
            Message::Text(text) => return self.send_data(Data::Text, text.into()).await,
            Message::Binary(bytes) => return self.send_data(Data::Binary, bytes).await,
            Message::Ping(bytes) => protocol::Message::Ping(bytes),
            Message::Pong(bytes) => protocol::Message::Pong(bytes),
            Message::Close(frame) => protocol::Message::Close(frame.map(|CloseFrame { code, reason }| {
                protocol::CloseFrame { code: code.into(), reason: reason.as_str().into() }
            })),
        };
        self.0.send(control).await.is_ok()
    }

    async fn send_data(&mut self, mut kind: Data, mut rest: Bytes) -> bool {
        loop {
            let part = rest.split_to(rest.len().min(FRAME_BYTES));
            let frame = Frame::message(
                part,
                OpCode::Data(std::mem::replace(&mut kind, Data::Continue)),
                rest.is_empty(),
            );
            let is_open = self.0.send(protocol::Message::Frame(frame)).await.is_ok();
            if rest.is_empty() || !is_open {
                return is_open;
            }
        }
    }
}

/// A connection whose incoming bytes count as they arrive.
struct CountedConnection {
    connection: TokioIo<Upgraded>,
    memory: Reservation,
    /// The bytes of the message that is arriving.
    unfinished: usize,
    /// The read buffer keeps the size of the largest message, so that counts until the socket is closed.
    largest: usize,
    is_out_of_memory: bool,
}

impl AsyncRead for CountedConnection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.connection).poll_read(context, buffer))?;
        self.unfinished += buffer.filled().len() - before;
        let bytes = self.largest + self.unfinished;
        let counted = self.memory.try_resize(bytes);
        self.is_out_of_memory = counted.is_err();
        Poll::Ready(counted.map_err(io::Error::other))
    }
}

impl AsyncWrite for CountedConnection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.connection).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.connection).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.connection).poll_shutdown(context)
    }
}
