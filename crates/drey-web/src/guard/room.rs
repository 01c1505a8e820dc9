//! The memory that large answers take, from when they are put together until the client has them.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};

use axum::body::{Body, Bytes, HttpBody};
use axum::http::StatusCode;
use axum::response::Response;
use http_body::{Frame, SizeHint};

use crate::settings::Size;
use crate::{Problem, Result, Site, Visit};

/// Of each answer. A socket's own buffer takes about as much.
const FREE_BYTES: u64 = 256 * 1024;

/// A share of the setting `limits.answers`, for a handler that gathers much. Dropping it gives the share back.
#[derive(Debug)]
#[must_use]
pub struct Room {
    site: Site,
    bytes: AtomicU64,
}

impl Site {
    /// A share that is empty so far.
    pub fn room(&self) -> Room {
        Room { site: self.clone(), bytes: AtomicU64::new(0) }
    }
}

impl Room {
    /// Counts `bytes` more. It is a 503 if other requests leave no room for them, and a 400 if there never can be.
    pub fn take(&self, bytes: usize) -> Result<()> {
        let Size(most) = self.site.0.guard.limits.answers;
        match self.add(bytes as u64) {
            (own, _) if own > most => Err(Problem::bad_request(format!(
                "a request may gather {most} bytes; ask for fewer documents"
            ))),
            (_, all) if all > most => Err(no_room()),
            _ => Ok(()),
        }
    }

    /// Gives what this counts for afterwards, and, if that has grown, what all do.
    fn add(&self, bytes: u64) -> (u64, u64) {
        let before = self.bytes.fetch_add(bytes, Relaxed);
        let [before, own] = [before, before + bytes].map(|it| it.saturating_sub(FREE_BYTES));
        if own == before {
            return (own, 0);
        }
        (own, self.site.0.guard.load.answer_bytes.fetch_add(own - before, Relaxed) + own - before)
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        if let own @ 1.. = self.bytes.get_mut().saturating_sub(FREE_BYTES) {
            self.site.0.guard.load.answer_bytes.fetch_sub(own, Relaxed);
        }
    }
}

fn no_room() -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the server is busy with other large answers; try again")
}

/// Counts a body that is whole in memory until its last byte is sent. Only a read can be refused this late.
pub(super) fn hold(visit: &Visit, response: Response) -> Result<Response> {
    let Some(bytes) = response.body().size_hint().exact().filter(|bytes| *bytes > FREE_BYTES) else {
        return Ok(response);
    };
    let room = Arc::new(visit.site().room());
    let (own, all) = room.add(bytes);
    if all > own.max(visit.guard().limits.answers.0) && visit.method().is_safe() {
        return Err(no_room());
    }
    Ok(response.map(|body| Body::new(Counted { body, room })))
}

struct Counted {
    body: Body,
    room: Arc<Room>,
}

impl HttpBody for Counted {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let next = Pin::new(&mut self.body).poll_frame(context);
        next.map_ok(|frame| {
            frame.map_data(|chunk| Bytes::from_owner(Held { chunk, _room: self.room.clone() }))
        })
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// The connection keeps a chunk long after it has dropped the body.
struct Held {
    chunk: Bytes,
    _room: Arc<Room>,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.chunk
    }
}
