//! The time that jobs go by, in milliseconds since 1970.

use std::time::{Duration, SystemTime};

use tokio::sync::watch;

/// The last moment that can be written as a date.
const LATEST: i64 = 253_402_000_000_000;

/// The system's clock by default. Clones of a test's clock move together.
#[derive(Clone, Debug, Default)]
pub struct Clock(Option<watch::Sender<i64>>);

pub(super) fn millis(span: Duration) -> i64 {
    i64::try_from(span.as_millis()).map_or(LATEST, |millis| millis.min(LATEST))
}

pub(super) fn since_1970(time: SystemTime) -> i64 {
    millis(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
}

/// A time as the store writes it.
pub(super) fn text(time: i64) -> String {
    format!("{:.6}", jiff::Timestamp::from_millisecond(time.min(LATEST)).unwrap_or_default())
}

impl Clock {
    /// A clock for tests, which moves only when it is [advanced](Self::advance).
    pub fn stopped_at(time: SystemTime) -> Self {
        Self(Some(watch::Sender::new(since_1970(time))))
    }

    /// Moves a test's clock on, and wakes the workers that go by it. Like an assertion, it panics on the system's.
    #[track_caller]
    pub fn advance(&self, span: Duration) {
        let time = self.0.as_ref().expect("only a clock from `Clock::stopped_at` can be advanced");
        time.send_modify(|time| *time = (*time + millis(span)).min(LATEST));
    }

    pub(super) fn now(&self) -> i64 {
        self.0.as_ref().map_or_else(|| since_1970(SystemTime::now()), |time| *time.borrow())
    }

    /// Completes when a test has moved the clock to `time`, and never on the system's.
    pub(super) async fn moved_to(&self, time: i64) {
        match &self.0 {
            Some(clock) => drop(clock.subscribe().wait_for(|now| *now >= time).await),
            None => std::future::pending().await,
        }
    }

    pub(super) async fn sleep_until(&self, time: i64) {
        match self.0 {
            Some(_) => self.moved_to(time).await,
            None => {
                tokio::time::sleep(Duration::from_millis((time - self.now()).max(0).unsigned_abs())).await
            }
        }
    }
}
