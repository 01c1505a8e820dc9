//! Load shedding. It rejects work that the server has no capacity for, so that overload does not exhaust the memory.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::http::StatusCode;
use drey_db::metering::Reservation;

use crate::{Problem, Result, Visit};

/// This much of each body is not counted, so that a few large bodies cannot block the small ones.
const FREE_BYTES: u64 = 64 * 1024;

#[derive(Default)]
pub(super) struct Load {
    /// The number of unfinished handlers that have had to wait. Those that never wait are limited by the number of
    /// threads.
    requests: AtomicU64,
    body_bytes: AtomicU64,
}

/// Rejects a request if too many are running. It is called before the handler, so a rejected request has done nothing.
pub(super) fn admit(visit: &Visit) -> Result<()> {
    let limit = visit.guard().limits.requests;
    if visit.guard().load.requests.load(Relaxed) < limit.into() || visit.is_health_check() {
        return Ok(());
    }
    Err(Problem::new(
        StatusCode::SERVICE_UNAVAILABLE,
        format!("the server is busy with {limit} requests; try again"),
    ))
}

/// Counts a waiting handler and its body's bytes in the server's load, until it is dropped.
pub(super) struct LoadGuard<'a> {
    visit: &'a Visit,
    is_waiting: bool,
    has_body: bool,
}

impl<'a> LoadGuard<'a> {
    pub fn new(visit: &'a Visit, has_body: bool) -> Self {
        Self { visit, is_waiting: false, has_body }
    }

    pub fn wait(&mut self) {
        if !std::mem::replace(&mut self.is_waiting, true) {
            self.visit.guard().load.requests.fetch_add(1, Relaxed);
        }
    }
}

impl Drop for LoadGuard<'_> {
    fn drop(&mut self) {
        let load = &self.visit.guard().load;
        if self.is_waiting {
            load.requests.fetch_sub(1, Relaxed);
        }
        if self.has_body {
            let mut state = self.visit.state();
            (state.has_ended, state.body_memory) = (true, None);
            load.body_bytes.fetch_sub(std::mem::take(&mut state.charged_bytes), Relaxed);
        }
    }
}

/// Returns whether there is memory for a body of which `read` bytes have arrived. They are counted until the handler
/// ends.
pub(super) fn charge(visit: &Visit, read: u64) -> bool {
    let guard = visit.guard();
    let mut state = visit.state();
    let added = read.saturating_sub(FREE_BYTES + state.charged_bytes);
    // A route with a raised body limit is assumed to stream its body.
    if added == 0 || state.has_ended || state.body_limit.is_some_and(|own| own > guard.limits.body.0) {
        return true;
    }
    let limit = guard.limits.bodies.0.max(guard.limits.body.0);
    let add_if_it_fits = |held: u64| Some(held + added).filter(|sum| *sum <= limit);
    let fits = guard.load.body_bytes.fetch_update(Relaxed, Relaxed, add_if_it_fits).is_ok();
    state.charged_bytes += if fits { added } else { 0 };
    let memory = state.body_memory.get_or_insert_with(|| Reservation::on(Some(visit.meter().clone())));
    fits && memory.resize(read.try_into().unwrap_or(usize::MAX)).is_ok()
}
