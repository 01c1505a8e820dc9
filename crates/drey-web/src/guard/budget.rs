//! The budget of each request and stream, and the total that they share.

use std::collections::HashMap;
use std::sync::Arc;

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
    /// Streams stay open for long, so together they get only half.
    streams: Meter,
    open_streams: Mutex<HashMap<String, u32>>,
}

impl Totals {
    pub(super) fn new(limits: &Limits) -> Self {
        let bytes = limits.memory();
        let memory = Meter::total("memory", bytes, bytes / 4, None);
        let streams = Meter::total("memory for streams", bytes / 2, 0, Some(&memory));
        Self { memory, streams, open_streams: Mutex::default() }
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
        meter.limit_write_time(Some(guard.timeouts.transaction.0));
        meter
    }

    /// A budget without a deadline, for what a stream holds.
    #[doc(hidden)]
    pub fn stream_meter(&self) -> Meter {
        self.site().meter_under(&self.guard().totals.streams, self.0.client.supervisor.clone())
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
        let (most, mut open) = (self.guard().limits.streams, self.guard().totals.open_streams.lock());
        let count = open.entry(caller.clone()).or_default();
        if *count >= most {
            let detail = format!("a caller may have {most} streams, sockets and subscriptions open");
            return Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, detail));
        }
        *count += 1;
        Ok(OpenStream { site: self.site().clone(), caller })
    }
}

/// One of the streams of a caller, which counts until this is dropped.
#[derive(Debug)]
#[doc(hidden)]
pub struct OpenStream {
    site: Site,
    caller: String,
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        let mut open = self.site.0.guard.totals.open_streams.lock();
        match open.get_mut(&self.caller) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(open.remove(&self.caller)),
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
