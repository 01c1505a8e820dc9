//! The memory that large answers take, from when they are put together until the client has them.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::body::{Body, Bytes, HttpBody};
use axum::response::Response;
use drey_db::metering::{self, Reservation};
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;

use crate::{Result, Site, Visit};

/// An answer of this size fits the socket's own buffer.
const UNCOUNTED_BYTES: usize = 64 * 1024;

/// Memory of the request's budget, for a handler that gathers much. Dropping it gives the memory back.
#[derive(Debug)]
#[must_use]
pub struct Room(Mutex<Reservation>);

impl Site {
    /// A share that is empty so far. Outside a request it has a budget of its own, within the server's total.
    pub fn room(&self) -> Room {
        let meter = metering::current().unwrap_or_else(|| self.background_meter());
        Room(Mutex::new(Reservation::on(Some(meter))))
    }
}

impl Room {
    /// Counts `bytes` more. It is a 503 if other requests leave no room for them, and a 400 if there never can be.
    pub fn take(&self, bytes: usize) -> Result<()> {
        let mut reservation = self.0.lock();
        let wanted = reservation.bytes().saturating_add(bytes);
        Ok(reservation.try_resize(wanted)?)
    }
}

impl Drop for Room {
    // The reservation does the work. This is here because the released API lists it.
    fn drop(&mut self) {}
}

/// Counts a body that is whole in memory until its last byte is sent. Only a read can be refused this late.
pub(super) fn hold(visit: &Visit, response: Response) -> Result<Response> {
    let length = response.body().size_hint().exact().and_then(|length| usize::try_from(length).ok());
    let Some(length) = length.filter(|length| *length > UNCOUNTED_BYTES) else { return Ok(response) };
    let mut memory = reservation(visit);
    if visit.method().is_safe() {
        // A handler's own answer may be larger than a budget. It is sent if there is room for one of that size.
        memory.try_resize(length.min(visit.guard().limits.request_memory()))?;
    }
    memory.force_resize(length);
    Ok(response.map(|body| Body::new(Counted { body, memory: Arc::new(memory) })))
}

/// The body of a rendered page, which counts until it is sent.
pub(crate) fn held_text(visit: &Visit, text: String) -> Body {
    if text.len() <= UNCOUNTED_BYTES {
        return text.into();
    }
    let mut memory = reservation(visit);
    memory.force_resize(text.len());
    counted_bytes(text.into(), Arc::new(memory)).into()
}

fn reservation(visit: &Visit) -> Reservation {
    Reservation::on(Some(visit.guard().totals.memory.child()))
}

/// Bytes that keep `memory` reserved. The connection holds a chunk long after it has dropped the body.
#[doc(hidden)]
pub fn counted_bytes(chunk: Bytes, memory: Arc<Reservation>) -> Bytes {
    struct Held(
        Bytes,
        #[expect(dead_code, reason = "it is held until the chunk is dropped")] Arc<Reservation>,
    );

    impl AsRef<[u8]> for Held {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }

    Bytes::from_owner(Held(chunk, memory))
}

struct Counted {
    body: Body,
    memory: Arc<Reservation>,
}

impl HttpBody for Counted {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let next = Pin::new(&mut self.body).poll_frame(context);
        next.map_ok(|frame| frame.map_data(|chunk| counted_bytes(chunk, self.memory.clone())))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
