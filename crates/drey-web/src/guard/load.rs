//! Refuses work that the server has no room for, so that overload costs answers and not memory.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::http::StatusCode;
use drey_db::metering::Reservation;

use crate::{Problem, Result, Visit};

/// Of each body, so that a few large ones cannot shut out the small ones.
const FREE_BYTES: u64 = 64 * 1024;

#[derive(Default)]
pub(super) struct Load {
    /// Handlers that have had to wait, and have not ended. The others never overlap by more than the threads.
    requests: AtomicU64,
    body_bytes: AtomicU64,
}

/// Runs before the handler, so a request that is refused here has done nothing.
pub(super) fn admit(visit: &Visit) -> Result<()> {
    let most = visit.guard().limits.requests;
    if visit.guard().load.requests.load(Relaxed) < most.into() || visit.is_health_check() {
        return Ok(());
    }
    Err(Problem::new(
        StatusCode::SERVICE_UNAVAILABLE,
        format!("the server is busy with {most} requests; try again"),
    ))
}

/// A handler's place among the waiting ones, and its body's bytes.
pub(super) struct Share<'a> {
    visit: &'a Visit,
    is_waiting: bool,
    has_body: bool,
}

impl<'a> Share<'a> {
    pub fn new(visit: &'a Visit, has_body: bool) -> Self {
        Self { visit, is_waiting: false, has_body }
    }

    pub fn wait(&mut self) {
        if !std::mem::replace(&mut self.is_waiting, true) {
            self.visit.guard().load.requests.fetch_add(1, Relaxed);
        }
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        let load = &self.visit.guard().load;
        if self.is_waiting {
            load.requests.fetch_sub(1, Relaxed);
        }
        if self.has_body {
            let mut notes = self.visit.notes();
            (notes.has_ended, notes.body_memory) = (true, None);
            load.body_bytes.fetch_sub(std::mem::take(&mut notes.charged_bytes), Relaxed);
        }
    }
}

/// Answers whether there is room for a body of which `read` bytes have come. They count until the handler ends.
pub(super) fn charge(visit: &Visit, read: u64) -> bool {
    let (guard, mut notes) = (visit.guard(), visit.notes());
    let added = read.saturating_sub(FREE_BYTES + notes.charged_bytes);
    // A route that takes more than the others is one that streams.
    if added == 0 || notes.has_ended || notes.body_limit.is_some_and(|own| own > guard.limits.body.0) {
        return true;
    }
    let most = guard.limits.bodies.0.max(guard.limits.body.0);
    let with_room = |held: u64| Some(held + added).filter(|sum| *sum <= most);
    let fits = guard.load.body_bytes.fetch_update(Relaxed, Relaxed, with_room).is_ok();
    notes.charged_bytes += if fits { added } else { 0 };
    let memory = notes.body_memory.get_or_insert_with(|| Reservation::on(Some(visit.meter().clone())));
    fits && memory.resize(read.try_into().unwrap_or(usize::MAX)).is_ok()
}
