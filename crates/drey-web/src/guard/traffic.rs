//! How many requests this process has answered.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::http::StatusCode;

use crate::Site;

/// The requests that this process has answered since it started, without health checks.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::extract::State;
///
/// async fn status(State(site): State<Site>) -> String {
///     let traffic = site.traffic();
///     format!("{} served, {} failed", traffic.served, traffic.failed)
/// }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// The number of responses with a status below 400.
    pub served: u64,
    /// The number of responses with a 4xx status.
    pub refused: u64,
    /// The number of responses with a 5xx status.
    pub failed: u64,
}

#[derive(Default)]
pub(super) struct TrafficCounters([AtomicU64; 3]);

impl TrafficCounters {
    pub fn add(&self, status: StatusCode) {
        let class = usize::from(status.as_u16() >= 400) + usize::from(status.as_u16() >= 500);
        self.0[class].fetch_add(1, Relaxed);
    }
}

impl Site {
    /// Returns the counts of the requests that this process has answered.
    pub fn traffic(&self) -> Traffic {
        let [served, refused, failed] = self.0.guard.traffic.0.each_ref().map(|count| count.load(Relaxed));
        Traffic { served, refused, failed }
    }
}
