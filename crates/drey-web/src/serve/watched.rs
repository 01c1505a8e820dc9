//! A socket that notes what happens on it, and fails when the client stops reading.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use drey_db::metering::{Reservation, Supervisor};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, Sleep, sleep};

use super::supervisor::ConnectionSupervisor;
use crate::Site;

/// How long a stream may go unread while others are waiting for memory.
const PATIENCE_WHEN_SHORT: Duration = Duration::from_secs(2);
/// The most that hyper buffers while it waits for the end of the headers.
const HEAD_BYTES: usize = 512 * 1024;
/// An ordinary head fits the buffer that every connection has.
const UNCOUNTED_HEAD_BYTES: usize = 16 * 1024;

/// What a connection's watchdog looks at now and then. Flags cost a request less than timers would.
#[derive(Default)]
pub(super) struct Activity {
    /// Handlers that run, and responses that wait for more to send.
    pub working: AtomicUsize,
    /// Since the watchdog last looked.
    pub has_written: AtomicBool,
    /// Since the last write.
    pub has_read: AtomicBool,
    pub is_blocked: AtomicBool,
    pub has_served: AtomicBool,
    pub is_http2: AtomicBool,
    /// It carries events or a WebSocket, whose client connects again if it is closed.
    pub is_stream: AtomicBool,
}

pub(super) struct Watched {
    reader: OwnedReadHalf,
    /// Shared with the supervisor.
    writer: Arc<Mutex<OwnedWriteHalf>>,
    pub site: Site,
    pub activity: Arc<Activity>,
    blocked: Option<Blocked>,
    /// What has come of a request whose headers are not complete, and its memory.
    head: (usize, Option<Reservation>),
    _place: OwnedSemaphorePermit,
}

/// A write that waits for the client to read.
struct Blocked {
    until: Instant,
    next_look: Pin<Box<Sleep>>,
    /// How often the server had been out of memory at the last look.
    refusals: u64,
}

impl Watched {
    pub fn new(stream: TcpStream, site: Site, place: OwnedSemaphorePermit) -> Self {
        // Without it a connection is slower, and still works.
        drop(stream.set_nodelay(true));
        if let Some(metrics) = &site.0.guard.metrics {
            metrics.connections.inc();
        }
        let (reader, writer) = stream.into_split();
        let writer = Arc::new(Mutex::new(writer));
        Self { reader, writer, site, activity: Arc::default(), blocked: None, head: (0, None), _place: place }
    }

    pub fn supervisor(&self) -> Arc<dyn Supervisor> {
        Arc::new(ConnectionSupervisor(Arc::downgrade(&self.writer)))
    }

    /// Completes when the client has not read for too long. A stream that holds memory which others need has less time.
    fn poll_given_up(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let (total, patience) = (&self.site.0.guard.totals.memory, self.site.0.guard.timeouts.write.0);
        let blocked = self.blocked.get_or_insert_with(|| Blocked {
            until: Instant::now() + patience,
            next_look: Box::pin(sleep(patience.min(PATIENCE_WHEN_SHORT))),
            refusals: total.refusals(),
        });
        loop {
            ready!(blocked.next_look.as_mut().poll(context));
            let (now, is_short) = (Instant::now(), total.refusals() != blocked.refusals);
            if now >= blocked.until || (is_short && self.activity.is_stream.load(Relaxed)) {
                return Poll::Ready(());
            }
            blocked.next_look.as_mut().reset(blocked.until.min(now + PATIENCE_WHEN_SHORT));
        }
    }

    /// Counts headers that are very long in the server's total, since no request exists yet that could.
    fn count_head(&mut self, read: usize) -> io::Result<()> {
        let Activity { working, is_http2, is_stream, .. } = &*self.activity;
        if working.load(Relaxed) > 0 || is_http2.load(Relaxed) || is_stream.load(Relaxed) {
            self.head = (0, None);
            return Ok(());
        }
        let (bytes, memory) = &mut self.head;
        *bytes = HEAD_BYTES.min(*bytes + read);
        if *bytes > UNCOUNTED_HEAD_BYTES {
            let total = &self.site.0.guard.totals.memory;
            let memory = memory.get_or_insert_with(|| Reservation::on(Some(total.child())));
            memory.try_resize(*bytes).map_err(io::Error::other)?;
        }
        Ok(())
    }

    fn noted(
        &mut self,
        context: &mut Context<'_>,
        written: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        self.activity.is_blocked.store(written.is_pending(), Relaxed);
        if written.is_pending() {
            ready!(self.poll_given_up(context));
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, "the client does not read")));
        }
        (self.blocked, self.head) = (None, (0, None));
        self.activity.has_written.store(true, Relaxed);
        self.activity.has_read.store(false, Relaxed);
        written
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        if let Some(metrics) = &self.site.0.guard.metrics {
            metrics.connections.dec();
        }
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = ready!(Pin::new(&mut self.reader).poll_read(context, buffer));
        self.activity.has_read.store(true, Relaxed);
        Poll::Ready(read.and_then(|()| self.count_head(buffer.filled().len() - before)))
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut *self.writer.lock()).poll_write(context, bytes);
        self.noted(context, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut *self.writer.lock()).poll_write_vectored(context, slices);
        self.noted(context, written)
    }

    fn is_write_vectored(&self) -> bool {
        self.writer.lock().is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.writer.lock()).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.writer.lock()).poll_shutdown(context)
    }
}
