//! The clock for jobs, in milliseconds since 1970.

use std::time::{Duration, SystemTime};

use tokio::sync::watch;

/// The last moment that can be written as a date.
const LATEST: i64 = 253_402_000_000_000;

/// The clock that jobs use, by default the system clock. Clones of a test clock share the same time.
///
/// ```
/// use std::time::{Duration, SystemTime};
///
/// use drey::apps::jobs::{Clock, Queue};
/// use drey::prelude::*;
/// use drey::web::Config;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # #[derive(Serialize, Deserialize)]
/// # struct SendReport;
/// # impl Job for SendReport {
/// #     const KIND: &'static str = "report";
/// #     async fn run(self, _: &drey::apps::jobs::Attempt) -> drey::web::Result<()> { Ok(()) }
/// # }
/// // `SendReport` implements `Job`.
/// let (clock, day) = (Clock::stopped_at(SystemTime::now()), Duration::from_secs(86_400));
/// let server = Server::new().app(Jobs::new().clock(clock.clone())).setup(|app| {
///     app.job::<SendReport>();
/// });
/// let client = TestClient::with_config(server, Config::from_toml("jobs.work = false")).await?;
/// let (site, queue) = (client.site(), Queue::of(client.site())?);
///
/// queue.enqueue_with(site.db(), SendReport, |options| options.delay(day)).await?;
/// assert_eq!(queue.run_due(site).await?, 0);
/// clock.advance(day);
/// assert_eq!(queue.run_due(site).await?, 1);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
pub struct Clock(Option<watch::Sender<i64>>);

pub(super) fn millis(span: Duration) -> i64 {
    i64::try_from(span.as_millis()).map_or(LATEST, |millis| millis.min(LATEST))
}

pub(super) fn since_1970(time: SystemTime) -> i64 {
    millis(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
}

/// Formats a time as the database stores it.
pub(super) fn format(time: i64) -> String {
    format!("{:.6}", jiff::Timestamp::from_millisecond(time.min(LATEST)).unwrap_or_default())
}

impl Clock {
    /// Creates a clock for tests, which moves only when it is [advanced](Self::advance).
    pub fn stopped_at(time: SystemTime) -> Self {
        Self(Some(watch::Sender::new(since_1970(time))))
    }

    /// Advances a test clock and wakes the workers that use it. Panics if called on the system clock.
    #[track_caller]
    pub fn advance(&self, span: Duration) {
        let time = self.0.as_ref().expect("only a clock from `Clock::stopped_at` can be advanced");
        time.send_modify(|time| *time = (*time + millis(span)).min(LATEST));
    }

    pub(super) fn now(&self) -> i64 {
        self.0.as_ref().map_or_else(|| since_1970(SystemTime::now()), |time| *time.borrow())
    }

    /// Completes when a test clock reaches `time`. It never completes for the system clock.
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
