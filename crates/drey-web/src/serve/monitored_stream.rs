//! A TCP stream that records its activity for the timeouts, and fails when the client stops reading.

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
const LOW_MEMORY_WRITE_TIMEOUT: Duration = Duration::from_secs(2);
/// The most that hyper buffers while it waits for the end of the headers.
const HEAD_BYTES: usize = 512 * 1024;
/// An ordinary head fits the buffer that every connection has.
const UNCOUNTED_HEAD_BYTES: usize = 16 * 1024;

/// The state that a connection's watchdog checks periodically. Flags cost a request less than timers would.
#[derive(Default)]
pub(super) struct Activity {
    /// The number of running handlers, and of responses that wait for more data to send.
    pub working: AtomicUsize,
    /// Whether anything was written since the watchdog's last check.
    pub has_written: AtomicBool,
    /// Whether anything was read since the last write.
    pub has_read: AtomicBool,
    pub is_blocked: AtomicBool,
    pub has_served: AtomicBool,
    pub is_http2: AtomicBool,
    /// Whether the connection carries events or a WebSocket, whose client reconnects if it is closed.
    pub is_stream: AtomicBool,
}

pub(super) struct MonitoredStream {
    reader: OwnedReadHalf,
    /// Shared with the supervisor.
    writer: Arc<Mutex<OwnedWriteHalf>>,
    pub site: Site,
    pub activity: Arc<Activity>,
    blocked: Option<BlockedWrite>,
    /// The bytes received of a request whose headers are incomplete, and their reservation.
    head: (usize, Option<Reservation>),
    _permit: OwnedSemaphorePermit,
}

/// A write that waits for the client to read.
struct BlockedWrite {
    until: Instant,
    next_check: Pin<Box<Sleep>>,
    /// How often the server had run out of memory when the write blocked.
    refusals: u64,
}

impl MonitoredStream {
    pub fn new(stream: TcpStream, site: Site, permit: OwnedSemaphorePermit) -> Self {
        // If this fails, the connection is slower but still works.
        drop(stream.set_nodelay(true));
        if let Some(metrics) = &site.0.guard.metrics {
            metrics.connections.inc();
        }
        let (reader, writer) = stream.into_split();
        let writer = Arc::new(Mutex::new(writer));
        Self {
            reader,
            writer,
            site,
            activity: Arc::default(),
            blocked: None,
            head: (0, None),
            _permit: permit,
        }
    }

    pub fn supervisor(&self) -> Arc<dyn Supervisor> {
        Arc::new(ConnectionSupervisor(Arc::downgrade(&self.writer)))
    }

    /// Completes when the client has not read for too long. A stream that holds memory which others need has less time.
    fn poll_write_timeout(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let total = &self.site.0.guard.totals.memory;
        let write_timeout = self.site.0.guard.timeouts.write.0;
        let blocked = self.blocked.get_or_insert_with(|| BlockedWrite {
            until: Instant::now() + write_timeout,
            next_check: Box::pin(sleep(write_timeout.min(LOW_MEMORY_WRITE_TIMEOUT))),
            refusals: total.refusals(),
        });
        loop {
            ready!(blocked.next_check.as_mut().poll(context));
            let now = Instant::now();
            let is_memory_low = total.refusals() != blocked.refusals;
            if now >= blocked.until || (is_memory_low && self.activity.is_stream.load(Relaxed)) {
                return Poll::Ready(());
            }
            blocked.next_check.as_mut().reset(blocked.until.min(now + LOW_MEMORY_WRITE_TIMEOUT));
        }
    }

    /// Counts very long headers in the server's total, since there is no request yet whose budget could count them.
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

    fn record_write(
        &mut self,
        context: &mut Context<'_>,
        written: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        self.activity.is_blocked.store(written.is_pending(), Relaxed);
        if written.is_pending() {
            ready!(self.poll_write_timeout(context));
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, "the client does not read")));
        }
        (self.blocked, self.head) = (None, (0, None));
        self.activity.has_written.store(true, Relaxed);
        self.activity.has_read.store(false, Relaxed);
        written
    }
}

impl Drop for MonitoredStream {
    fn drop(&mut self) {
        if let Some(metrics) = &self.site.0.guard.metrics {
            metrics.connections.dec();
        }
    }
}

impl AsyncRead for MonitoredStream {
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

impl AsyncWrite for MonitoredStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut *self.writer.lock()).poll_write(context, bytes);
        self.record_write(context, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut *self.writer.lock()).poll_write_vectored(context, slices);
        self.record_write(context, written)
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
