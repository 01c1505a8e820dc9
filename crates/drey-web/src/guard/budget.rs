//! The budget of each request and stream, and the total that they share.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::http::StatusCode;
use axum::response::Response;
use drey_db::QueryErrorKind;
use drey_db::metering::{Meter, Supervisor};
use parking_lot::Mutex;

use super::limits::Limits;
use crate::{Problem, Result, Site, Visit};

pub(crate) struct Totals {
    /// The total that all budgets draw on.
    pub memory: Meter,
    /// The total for `limits.answers`, which is counted in addition to `memory`.
    pub answers: Meter,
    /// The total for data that waits to be sent on streams.
    outgoing: Meter,
    /// The total for what streams hold while they are open. It is separate, so that it cannot block other callers'
    /// events.
    open_streams: Meter,
    /// For each caller with open streams: their number, and the caller's share of `open_streams`.
    callers: Mutex<HashMap<String, (u32, Meter)>>,
}

impl Totals {
    pub(super) fn new(limits: &Limits) -> Self {
        let bytes = limits.memory();
        let memory = Meter::total("memory", bytes, bytes / 4, None);
        Self {
            answers: Meter::total(
                "memory for answers",
                limits.answers.0.try_into().unwrap_or(usize::MAX),
                0,
                None,
            ),
            outgoing: Meter::total("memory for events", bytes / 4, 0, Some(&memory)),
            open_streams: Meter::total("memory for streams", bytes / 4, 0, Some(&memory)),
            callers: Mutex::default(),
            memory,
        }
    }
}

impl Site {
    fn meter_under(&self, total: &Meter, supervisor: Option<Arc<dyn Supervisor>>) -> Meter {
        let meter = total.supervised_child(supervisor);
        meter.limit_memory(self.0.guard.limits.request_memory());
        meter
    }

    /// Returns a budget with one request's memory and no deadline, for work that outlives its request.
    #[doc(hidden)]
    pub fn background_meter(&self) -> Meter {
        self.meter_under(&self.0.guard.totals.memory, None)
    }
}

impl Visit {
    /// Returns a new budget with this request's limits, whose time starts now.
    #[doc(hidden)]
    pub fn new_meter(&self) -> Meter {
        let guard = self.guard();
        let meter = self.site().meter_under(&guard.totals.memory, self.0.client.supervisor.clone());
        meter.limit_time(guard.timeouts.handler.0);
        meter.limit_write_time(Some(guard.timeouts.transaction().0));
        meter
    }

    /// Returns a budget without a deadline, for data that waits to be sent on a stream.
    #[doc(hidden)]
    pub fn outgoing_meter(&self) -> Meter {
        self.guard().totals.outgoing.child()
    }

    /// Returns the budget of this request.
    pub(crate) fn meter(&self) -> &Meter {
        self.0.guard.meter.get_or_init(|| self.new_meter())
    }

    /// Counts one more stream for the caller. That is the user if a handler has identified one, and otherwise the
    /// address.
    #[doc(hidden)]
    pub fn count_stream(&self) -> Result<OpenStream> {
        let caller = match self.0.identity.get() {
            Some(Some(user)) => format!("user {}", user.id),
            _ => super::rate::network_of(self.address()),
        };
        let guard = self.guard();
        let totals = &self.guard().totals;
        let share = || {
            Meter::total(
                "memory for one caller's streams",
                guard.limits.memory() / 8,
                0,
                Some(&totals.open_streams),
            )
        };
        let mut callers = totals.callers.lock();
        let (count, share) = callers.entry(caller.clone()).or_insert_with(|| (0, share()));
        if *count >= guard.limits.streams {
            let detail =
                format!("a caller may have {} streams, sockets and subscriptions open", guard.limits.streams);
            return Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, detail));
        }
        *count += 1;
        self.0.guard.has_counted_stream.store(true, Relaxed);
        let meter = self.site().meter_under(share, self.0.client.supervisor.clone());
        Ok(OpenStream { site: self.site().clone(), caller, meter })
    }

    /// Counts the stream of this request's response, unless its handler already has.
    pub(crate) fn count_own_stream(&self) -> Result<Option<OpenStream>> {
        (!self.0.guard.has_counted_stream.load(Relaxed)).then(|| self.count_stream()).transpose()
    }
}

/// One of a caller's streams, which is counted until this is dropped.
#[derive(Debug)]
#[doc(hidden)]
pub struct OpenStream {
    site: Site,
    caller: String,
    meter: Meter,
}

impl OpenStream {
    /// Returns the budget for what the stream holds while it is open, such as a filter.
    pub fn meter(&self) -> &Meter {
        &self.meter
    }
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        let mut callers = self.site.0.guard.totals.callers.lock();
        match callers.get_mut(&self.caller) {
            Some((count @ 2.., _)) => *count -= 1,
            _ => drop(callers.remove(&self.caller)),
        }
    }
}

/// Returns the same error for an exhausted budget on every route, however the handler reported it. Only a successful
/// write keeps its response, because it was committed before the budget ran out.
pub(super) fn fail_if_over_budget(
    visit: &Visit,
    has_body: bool,
    outcome: Result<Response>,
) -> Result<Response> {
    let meter = visit.meter();
    let Some(failure) = meter.failure() else { return outcome };
    match outcome {
        Ok(response)
            if response.status().as_u16() < 400 && !visit.method().is_safe() && meter.has_committed() =>
        {
            Ok(response)
        }
        _ if has_body && failure.kind() == QueryErrorKind::OverBudget => {
            let problem = Problem::from(failure.clone());
            Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, problem.detail()))
        }
        _ => Err(failure.clone().into()),
    }
}
