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
    /// All budgets draw on this.
    pub memory: Meter,
    /// The setting `limits.answers`, which is counted beside it.
    pub answers: Meter,
    /// What waits to be sent on streams.
    outgoing: Meter,
    /// What streams hold for as long as they are open. It is apart, so that it cannot stop the events of others.
    standing: Meter,
    /// For each caller with open streams: their number, and the caller's share of `standing`.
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
            standing: Meter::total("memory for streams", bytes / 4, 0, Some(&memory)),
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

    /// The memory of one request, with no deadline, for work that goes on after its request.
    #[doc(hidden)]
    pub fn background_meter(&self) -> Meter {
        self.meter_under(&self.0.guard.totals.memory, None)
    }
}

impl Visit {
    /// A budget like that of this request, which starts now.
    #[doc(hidden)]
    pub fn new_meter(&self) -> Meter {
        let guard = self.guard();
        let meter = self.site().meter_under(&guard.totals.memory, self.0.client.supervisor.clone());
        meter.limit_time(guard.timeouts.handler.0);
        meter.limit_write_time(Some(guard.timeouts.transaction().0));
        meter
    }

    /// A budget without a deadline, for what waits to be sent on a stream.
    #[doc(hidden)]
    pub fn outgoing_meter(&self) -> Meter {
        self.guard().totals.outgoing.child()
    }

    /// The budget of this request.
    pub(crate) fn meter(&self) -> &Meter {
        self.0.guard.meter.get_or_init(|| self.new_meter())
    }

    /// Counts one more stream of the caller, who is the user if a handler has asked for that, and else the address.
    #[doc(hidden)]
    pub fn count_stream(&self) -> Result<OpenStream> {
        let caller = match self.0.identity.get() {
            Some(Some(user)) => format!("user {}", user.id),
            _ => super::rate::network_of(self.address()),
        };
        let (guard, totals) = (self.guard(), &self.guard().totals);
        let share = || {
            Meter::total(
                "memory for one caller's streams",
                guard.limits.memory() / 8,
                0,
                Some(&totals.standing),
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

    /// Counts the stream of this request's response, unless its handler has.
    pub(crate) fn count_own_stream(&self) -> Result<Option<OpenStream>> {
        (!self.0.guard.has_counted_stream.load(Relaxed)).then(|| self.count_stream()).transpose()
    }
}

/// One of the streams of a caller, which counts until this is dropped.
#[derive(Debug)]
#[doc(hidden)]
pub struct OpenStream {
    site: Site,
    caller: String,
    meter: Meter,
}

impl OpenStream {
    /// The budget for what the stream holds while it is open, such as a filter.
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

/// Gives a spent budget one answer on every route, whatever the handler made of the error. Only a write that has
/// succeeded keeps its answer: it was committed before the budget ran out.
pub(super) fn or_refusal(visit: &Visit, has_body: bool, outcome: Result<Response>) -> Result<Response> {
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
