//! The memory that large answers take, from when they are put together until the client has them.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::body::{Body, Bytes, HttpBody};
use axum::response::Response;
use drey_db::metering::{self, Meter, Reservation};
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;

use crate::{Result, Site, Visit};

/// An answer of this size fits the socket's own buffer.
const UNCOUNTED_BYTES: usize = 64 * 1024;
/// The start of each answer does not count in `limits.answers`, so that large ones cannot shut out small ones.
const FREE_ANSWER_BYTES: usize = 256 * 1024;

/// Memory for a handler that gathers much. It counts in the request's budget and in the setting `limits.answers`, until
/// it is dropped.
#[derive(Debug)]
#[must_use]
pub struct Room(Mutex<Shares>);

#[derive(Debug)]
struct Shares {
    of_budget: Reservation,
    of_answers: Reservation,
}

impl Site {
    /// A share that is empty so far. Outside a request it has a budget of its own, within the server's total.
    pub fn room(&self) -> Room {
        self.room_in(metering::current().unwrap_or_else(|| self.background_meter()))
    }

    fn room_in(&self, meter: Meter) -> Room {
        let answers = self.0.guard.totals.answers.child();
        Room(Mutex::new(Shares {
            of_budget: Reservation::on(Some(meter)),
            of_answers: Reservation::on(Some(answers)),
        }))
    }

    /// For an answer that is complete, and so outlives the budget of its request.
    fn room_for_sending(&self) -> Room {
        self.room_in(self.0.guard.totals.memory.child())
    }
}

impl Room {
    /// Counts `bytes` more. It is a 503 if other requests leave no room for them, and a 400 if there never can be.
    pub fn take(&self, bytes: usize) -> Result<()> {
        let Shares { of_budget, of_answers } = &mut *self.0.lock();
        let wanted = of_budget.bytes().saturating_add(bytes);
        of_answers.try_resize(wanted.saturating_sub(FREE_ANSWER_BYTES))?;
        Ok(of_budget.try_resize(wanted)?)
    }

    /// Counts `bytes` in all, even past the limits. It is for the answer to a write that has been done.
    #[doc(hidden)]
    pub fn force(&self, bytes: usize) {
        let Shares { of_budget, of_answers } = &mut *self.0.lock();
        of_answers.force_resize(bytes.saturating_sub(FREE_ANSWER_BYTES));
        of_budget.force_resize(bytes);
    }
}

impl Drop for Room {
    // The reservations do the work. This is here because the released API lists it.
    fn drop(&mut self) {}
}

/// Counts a body that is whole in memory until its last byte is sent. Only a read can be refused this late.
pub(super) fn hold(visit: &Visit, response: Response) -> Result<Response> {
    let length = response.body().size_hint().exact().and_then(|length| usize::try_from(length).ok());
    let Some(length) = length.filter(|length| *length > UNCOUNTED_BYTES) else { return Ok(response) };
    let (room, limits) = (visit.site().room_for_sending(), &visit.guard().limits);
    if visit.method().is_safe() {
        // A handler's own answer may be larger than the limits. It is sent if there is room for one of their size.
        room.take(
            length.min(limits.request_memory()).min(limits.answers.0.try_into().unwrap_or(usize::MAX)),
        )?;
    }
    room.force(length);
    Ok(response.map(|body| Body::new(Counted { body, memory: Arc::new(room) })))
}

/// Returns a body whose memory is counted until it is sent, even past the limits.
pub(crate) fn counted_body(visit: &Visit, bytes: Vec<u8>) -> Body {
    if bytes.len() <= UNCOUNTED_BYTES {
        return bytes.into();
    }
    let room = visit.site().room_for_sending();
    room.force(bytes.len());
    counted_bytes(bytes.into(), room).into()
}

/// Bytes that keep `memory` reserved. The connection holds a chunk long after it has dropped the body.
#[doc(hidden)]
pub fn counted_bytes(chunk: Bytes, memory: impl Send + 'static) -> Bytes {
    struct Held<M> {
        chunk: Bytes,
        _memory: M,
    }

    impl<M> AsRef<[u8]> for Held<M> {
        fn as_ref(&self) -> &[u8] {
            &self.chunk
        }
    }

    Bytes::from_owner(Held { chunk, _memory: memory })
}

struct Counted {
    body: Body,
    memory: Arc<Room>,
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
