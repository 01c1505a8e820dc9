use std::fmt;
use std::future::poll_fn;
use std::pin::pin;
use std::task::{Poll, ready};
use std::time::Duration;

use drey_query::budget::{self, Meter};
use futures_timer::Delay;
use futures_util::FutureExt;

use crate::{Error, Result};

/// How often waiting work checks whether it has been cancelled.
const CANCEL_INTERVAL: Duration = Duration::from_millis(50);

/// A deadline, an amount of memory and a way to cancel, for all that the store does inside [`run`](Self::run).
///
/// Queries, pipelines and writes check it in every loop. Once it is spent they fail as `TimedOut`, `OverBudget` or
/// `Cancelled`, open transactions roll back, and the budget stays spent. Clones share it.
///
/// ```
/// use std::time::Duration;
/// use drey::prelude::*;
/// use drey::{Budget, ErrorKind};
///
/// # drey::block_on(async {
/// let notes = Db::open("memory:").await?.collection("notes");
/// notes.insert(json!({"numbers": vec![0; 100_000]})).await?;
///
/// let budget = Budget::new().time(Duration::from_secs(2)).memory(1_000_000);
/// let error = budget.run(notes.all().all()).await.unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::OverBudget);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Default)]
pub struct Budget(Meter);

impl Budget {
    /// Creates a budget with no limits yet. It is independent of any running budget, such as that of a request.
    pub fn new() -> Self {
        Self::default()
    }

    /// Creates a child of the running budget, such as that of a request. It can have tighter limits, and the parent's
    /// limits apply to it too. Pass it to a spawned task, which does not inherit a budget by itself.
    pub fn child_of_current() -> Self {
        Self(budget::current().map(|meter| meter.child()).unwrap_or_default())
    }

    /// Sets the deadline to `time` from now.
    #[must_use]
    pub fn time(self, time: Duration) -> Self {
        self.0.limit_time(time);
        self
    }

    /// Allows `bytes` of memory at once. Parsed JSON counts by its size in memory, and not as text.
    #[must_use]
    pub fn memory(self, bytes: usize) -> Self {
        self.0.limit_memory(bytes);
        self
    }

    /// Stops the work, from any thread.
    pub fn cancel(&self) {
        self.0.cancel();
    }

    /// Fails if the budget is spent. Call it in a long loop of your own.
    pub fn check(&self) -> Result<()> {
        Ok(self.0.check()?)
    }

    /// Runs `work` under this budget. Work that is waiting, as for a lock or for the database server, is dropped when
    /// the budget is spent. A commit is always awaited, so a failed write has stored nothing.
    pub async fn run<T, E: From<Error>>(&self, work: impl Future<Output = Result<T, E>>) -> Result<T, E> {
        self.check()?;
        let mut work = pin!(work);
        let mut timer = None;
        poll_fn(|context| {
            if let Poll::Ready(outcome) = self.0.enter(|| work.as_mut().poll(context)) {
                let failure = self.0.failure().filter(|_| outcome.is_ok());
                return Poll::Ready(failure.map_or(outcome, |error| Err(Error::from(error.clone()).into())));
            }
            // A commit wakes the task when it ends.
            while !self.0.is_committing() {
                let pause = || self.0.time_left().map_or(CANCEL_INTERVAL, |left| left.min(CANCEL_INTERVAL));
                ready!(timer.get_or_insert_with(|| Delay::new(pause())).poll_unpin(context));
                timer = None;
                self.check()?;
            }
            Poll::Pending
        })
        .await
    }
}

impl fmt::Debug for Budget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Budget")
            .field("used", &self.0.used())
            .field("time_left", &self.0.time_left())
            .finish()
    }
}
