//! A socket that notes what happens on it, and fails when the client stops reading.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Sleep, sleep};

use crate::Site;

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
}

pub(super) struct Watched {
    stream: TcpStream,
    pub site: Site,
    pub activity: Arc<Activity>,
    blocked: Option<Pin<Box<Sleep>>>,
    _place: OwnedSemaphorePermit,
}

impl Watched {
    pub fn new(stream: TcpStream, site: Site, place: OwnedSemaphorePermit) -> Self {
        // Without it a connection is slower, and still works.
        drop(stream.set_nodelay(true));
        if let Some(metrics) = &site.0.guard.metrics {
            metrics.connections.fetch_add(1, Relaxed);
        }
        Self { stream, site, activity: Arc::default(), blocked: None, _place: place }
    }

    fn noted(
        &mut self,
        context: &mut Context<'_>,
        written: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        self.activity.is_blocked.store(written.is_pending(), Relaxed);
        if written.is_pending() {
            let patience = self.site.0.guard.timeouts.write.0;
            ready!(self.blocked.get_or_insert_with(|| Box::pin(sleep(patience))).as_mut().poll(context));
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, "the client does not read")));
        }
        self.blocked = None;
        self.activity.has_written.store(true, Relaxed);
        self.activity.has_read.store(false, Relaxed);
        written
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        if let Some(metrics) = &self.site.0.guard.metrics {
            metrics.connections.fetch_sub(1, Relaxed);
        }
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = ready!(Pin::new(&mut self.stream).poll_read(context, buffer));
        self.activity.has_read.store(true, Relaxed);
        Poll::Ready(read)
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.noted(context, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.noted(context, written)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
