//! Counts the memory of large responses, from when they are built until the client has received them.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::body::{Body, Bytes, HttpBody};
use axum::response::Response;
use drey_db::metering::{self, Meter, Reservation};
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;

use crate::{Result, Site, Visit};

/// A response of this size fits the socket's own buffer.
const UNCOUNTED_BYTES: usize = 64 * 1024;
/// This much of each response does not count in `limits.answers`, so that large ones cannot block small ones.
const FREE_ANSWER_BYTES: usize = 256 * 1024;

/// A reservation of memory, for a handler that collects much data. It counts in the request's budget and in the setting
/// `limits.answers` until it is dropped. [`MemoryBudget`] is its plainer name.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::extract::State;
///
/// async fn export(State(site): State<Site>) -> drey::web::Result<String> {
///     let memory = site.memory_budget();
///     let mut orders = site.db().collection("orders").all().raw().stream();
///     let mut text = String::new();
///     while let Some(order) = orders.next().await {
///         let order = order?;
///         memory.take(order.as_str().len() + 1)?;
///         text.extend([order.as_str(), "\n"]);
///     }
///     Ok(text)
/// }
/// ```
#[derive(Debug)]
#[must_use]
pub struct Room {
    reservations: Mutex<Reservations>,
}

/// A reservation of memory for a handler that collects much data, from [`Site::memory_budget`].
pub type MemoryBudget = Room;

#[derive(Debug)]
struct Reservations {
    of_budget: Reservation,
    of_answers: Reservation,
}

impl Site {
    /// Returns an empty reservation of memory. Outside a request it has its own budget, within the server's total.
    pub fn memory_budget(&self) -> MemoryBudget {
        self.room()
    }

    /// Another name for [`memory_budget`](Self::memory_budget).
    pub fn room(&self) -> Room {
        self.reservation_on(metering::current().unwrap_or_else(|| self.background_meter()))
    }

    fn reservation_on(&self, meter: Meter) -> Room {
        let answers = self.0.guard.totals.answers.child();
        let reservations = Mutex::new(Reservations {
            of_budget: Reservation::on(Some(meter)),
            of_answers: Reservation::on(Some(answers)),
        });
        Room { reservations }
    }

    /// Returns a reservation for a finished response, which outlives the budget of its request.
    fn reservation_for_sending(&self) -> Room {
        self.reservation_on(self.0.guard.totals.memory.child())
    }
}

impl Room {
    /// Reserves `bytes` more. The error is a 503 if other requests are using the memory, and a 400 if they could never
    /// fit.
    pub fn take(&self, bytes: usize) -> Result<()> {
        let Reservations { of_budget, of_answers } = &mut *self.reservations.lock();
        let wanted = of_budget.bytes().saturating_add(bytes);
        of_answers.try_resize(wanted.saturating_sub(FREE_ANSWER_BYTES))?;
        Ok(of_budget.try_resize(wanted)?)
    }

    /// Sets the reservation to `bytes`, even past the limits. It is for the response to a write that is already
    /// committed.
    #[doc(hidden)]
    pub fn force(&self, bytes: usize) {
        let Reservations { of_budget, of_answers } = &mut *self.reservations.lock();
        of_answers.force_resize(bytes.saturating_sub(FREE_ANSWER_BYTES));
        of_budget.force_resize(bytes);
    }
}

impl Drop for Room {
    // The reservations do the work. This is here because the released API lists it.
    fn drop(&mut self) {}
}

/// Counts an in-memory body until its last byte is sent. Only the response to a read can still be rejected here.
pub(super) fn count_until_sent(visit: &Visit, response: Response) -> Result<Response> {
    let length = response.body().size_hint().exact().and_then(|length| usize::try_from(length).ok());
    let Some(length) = length.filter(|length| *length > UNCOUNTED_BYTES) else { return Ok(response) };
    let room = visit.site().reservation_for_sending();
    let limits = &visit.guard().limits;
    if visit.method().is_safe() {
        // A handler's own response may exceed the limits. It is sent if there is memory for one that is at the limit.
        room.take(
            length.min(limits.request_memory()).min(limits.answers.0.try_into().unwrap_or(usize::MAX)),
        )?;
    }
    room.force(length);
    Ok(response.map(|body| Body::new(CountedBody { body, memory: Arc::new(room) })))
}

/// Returns a body whose memory is counted until it is sent, even past the limits.
pub(crate) fn counted_body(visit: &Visit, bytes: Vec<u8>) -> Body {
    if bytes.len() <= UNCOUNTED_BYTES {
        return bytes.into();
    }
    let room = visit.site().reservation_for_sending();
    room.force(bytes.len());
    counted_bytes(bytes.into(), room).into()
}

/// Returns bytes that keep `memory` reserved. The connection holds a chunk long after it has dropped the body.
#[doc(hidden)]
pub fn counted_bytes(chunk: Bytes, memory: impl Send + 'static) -> Bytes {
    struct CountedChunk<M> {
        chunk: Bytes,
        _memory: M,
    }

    impl<M> AsRef<[u8]> for CountedChunk<M> {
        fn as_ref(&self) -> &[u8] {
            &self.chunk
        }
    }

    Bytes::from_owner(CountedChunk { chunk, _memory: memory })
}

struct CountedBody {
    body: Body,
    memory: Arc<Room>,
}

impl HttpBody for CountedBody {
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
