//! The limits of one budget, and how much of them is used.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use crate::error::{Error, ErrorKind, Result};

/// A budget that uses no more than this may use the headroom of a shared total.
const SMALL_BUDGET_BYTES: usize = 256 * 1024;

/// A callback that runs periodically while a thread works without yielding.
pub trait Supervisor: Send + Sync {
    /// Returns false if nobody is waiting for the work any more.
    fn is_still_wanted(&self, busy_for: Duration) -> bool;
}

/// A budget: a deadline, a memory limit and a way to cancel. Usage also counts against the parent. Clones share state.
#[derive(Clone, Default)]
pub struct Meter(Arc<State>);

#[derive(Default)]
struct State {
    parent: Option<Meter>,
    /// Set if the meter is a total that unrelated work shares.
    total: Option<Total>,
    limits: Mutex<Limits>,
    used: AtomicUsize,
    /// The part of `used` that no reservation owns: the largest short-lived value of each purpose, and the input.
    peaks: [AtomicUsize; 2],
    kept: AtomicUsize,
    is_cancelled: AtomicBool,
    failure: OnceLock<Error>,
    supervisor: Option<Arc<dyn Supervisor>>,
    temporary_files: OnceLock<Meter>,
}

struct Total {
    /// What is counted, for messages.
    name: &'static str,
    bytes: usize,
    /// Extra bytes for small budgets, so that large requests cannot starve small ones.
    headroom: usize,
    refusals: AtomicU64,
}

#[derive(Default)]
struct Limits {
    memory: Option<usize>,
    time: Option<(Instant, Duration)>,
    write_time: Option<Duration>,
    /// When the oldest open write transaction began.
    writing_since: Option<Instant>,
    /// The number of commits in progress.
    commits: usize,
    has_committed: bool,
}

impl Meter {
    /// Creates a total of `bytes` for many budgets to share. Exceeding it fails with `Overloaded`.
    pub fn total(name: &'static str, bytes: usize, headroom: usize, parent: Option<&Self>) -> Self {
        let mut state = State::default();
        state.total = Some(Total { name, bytes, headroom, refusals: AtomicU64::new(0) });
        state.parent = parent.cloned();
        Self(Arc::new(state))
    }

    /// Returns a meter that has no limits of its own, and whose usage counts against this one.
    pub fn child(&self) -> Self {
        self.supervised_child(None)
    }

    /// Like [`child`](Self::child), with a supervisor for its long work.
    pub fn supervised_child(&self, supervisor: Option<Arc<dyn Supervisor>>) -> Self {
        let mut state = State::default();
        state.parent = Some(self.clone());
        state.supervisor = supervisor;
        Self(Arc::new(state))
    }

    /// Sets the deadline to `time` from now.
    pub fn limit_time(&self, time: Duration) {
        self.limits().time = Some((Instant::now(), time));
    }

    /// Limits the memory in use at any one time to `bytes`.
    pub fn limit_memory(&self, bytes: usize) {
        self.limits().memory = Some(bytes);
    }

    /// Limits how long a write transaction may keep working, because other writers wait for it.
    pub fn limit_write_time(&self, time: Option<Duration>) {
        self.limits().write_time = time;
    }

    /// Counts the temporary files of sorts in `total`.
    pub fn limit_temporary_files(&self, total: &Self) {
        self.0.temporary_files.get_or_init(|| total.clone());
    }

    /// Returns the total that temporary files count against, if there is one.
    pub fn temporary_files(&self) -> Option<&Self> {
        self.levels().find_map(|level| level.temporary_files.get())
    }

    /// Makes the work of this meter and of its children fail at their next check.
    pub fn cancel(&self) {
        self.0.is_cancelled.store(true, Relaxed);
    }

    /// Returns the bytes that are in use.
    pub fn used(&self) -> usize {
        self.0.used.load(Relaxed)
    }

    /// Returns how often this total, or one nested in it, has been exhausted.
    pub fn refusals(&self) -> u64 {
        self.0.total.as_ref().map_or(0, |total| total.refusals.load(Relaxed))
    }

    /// Returns the time until the nearest deadline.
    pub fn time_left(&self) -> Option<Duration> {
        let limits = self.levels().filter_map(|level| level.limits().time);
        limits.map(|(start, time)| time.saturating_sub(start.elapsed())).min()
    }

    /// Returns the error that made the meter fail, if it has failed.
    pub fn failure(&self) -> Option<&Error> {
        self.0.failure.get()
    }

    /// Fails if the meter has failed, is cancelled or is past a deadline.
    pub fn check(&self) -> Result<()> {
        let failure =
            self.levels().find_map(|level| level.failure.get().cloned().or_else(|| level.limit_error()));
        failure.map_or(Ok(()), |error| Err(self.fail(error)))
    }

    /// Starts timing a write transaction, until the timer is dropped.
    pub fn start_write(&self) -> Option<WriteTimer> {
        let mut meters = std::iter::successors(Some(self), |meter| meter.0.parent.as_ref());
        let limited = meters.find(|meter| meter.limits().write_time.is_some())?;
        let mut limits = limited.limits();
        limits.writing_since.is_none().then(|| {
            limits.writing_since = Some(Instant::now());
            WriteTimer(limited.clone())
        })
    }

    /// Marks a commit as in progress until the guard is dropped.
    pub fn start_commit(&self) -> CommitGuard {
        for level in self.levels_below_totals() {
            let mut limits = level.limits();
            (limits.commits, limits.has_committed) = (limits.commits + 1, true);
        }
        CommitGuard(self.clone())
    }

    /// Returns whether a write may have been committed under this meter.
    pub fn has_committed(&self) -> bool {
        self.limits().has_committed
    }

    /// Returns whether a commit is in progress, so that dropping the work now would leave its outcome unknown.
    pub fn is_committing(&self) -> bool {
        self.limits().commits > 0
    }

    /// Releases all memory that no reservation owns. Dropping the last clone also does this.
    pub fn release_unowned(&self) {
        self.0.release_unowned();
    }

    pub(super) fn fail(&self, error: Error) -> Error {
        self.0.failure.get_or_init(|| error).clone()
    }

    pub(super) fn supervise(&self, busy_for: Duration) {
        let supervisor = self.levels().find_map(|level| level.supervisor.as_ref());
        if supervisor.is_some_and(|supervisor| !supervisor.is_still_wanted(busy_for)) {
            self.cancel();
        }
    }

    pub(super) fn raise_peak(&self, purpose: usize, bytes: usize) -> Result<()> {
        let peak = &self.0.peaks[purpose];
        let Some(added @ 1..) = bytes.checked_sub(peak.load(Relaxed)) else { return Ok(()) };
        self.charge(added).map(|()| _ = peak.fetch_add(added, Relaxed))
    }

    pub(super) fn keep(&self, bytes: usize) -> Result<()> {
        self.charge(bytes).map(|()| _ = self.0.kept.fetch_add(bytes, Relaxed))
    }

    /// Counts `bytes` at every level, or at none.
    pub(super) fn charge(&self, bytes: usize) -> Result<()> {
        let mut budget_bytes = bytes;
        for (depth, level) in self.levels().enumerate() {
            let limit = match &level.total {
                Some(total) if budget_bytes <= SMALL_BUDGET_BYTES => {
                    total.bytes.saturating_add(total.headroom)
                }
                Some(total) => total.bytes,
                None => level.limits().memory.unwrap_or(usize::MAX),
            };
            let add = |used: usize| used.checked_add(bytes).filter(|sum| *sum <= limit);
            match level.used.fetch_update(Relaxed, Relaxed, add) {
                Ok(before) if level.total.is_none() => budget_bytes = before + bytes,
                // The headroom is for single requests, not for a nested total.
                Ok(_) => budget_bytes = budget_bytes.max(SMALL_BUDGET_BYTES + 1),
                Err(_) => {
                    self.levels().take(depth).for_each(|level| _ = level.used.fetch_sub(bytes, Relaxed));
                    return Err(self.memory_error(level, budget_bytes, limit));
                }
            }
        }
        Ok(())
    }

    pub(super) fn force(&self, bytes: usize) {
        self.levels().for_each(|level| _ = level.used.fetch_add(bytes, Relaxed));
    }

    pub(super) fn release(&self, bytes: usize) {
        self.0.release(bytes);
    }

    fn memory_error(&self, level: &State, budget_bytes: usize, limit: usize) -> Error {
        match &level.total {
            Some(total) if budget_bytes <= limit => {
                let totals = self.levels().filter_map(|level| level.total.as_ref());
                totals.for_each(|total| _ = total.refusals.fetch_add(1, Relaxed));
                Error::new(
                    ErrorKind::Overloaded,
                    format!("the server is busy, and others are using the {}; try again", total.name),
                )
            }
            total => {
                let name = total.as_ref().map_or("memory", |total| total.name);
                Error::new(
                    ErrorKind::OverBudget,
                    format!("this needs more than its budget of {limit} bytes of {name}"),
                )
            }
        }
    }

    fn limits(&self) -> MutexGuard<'_, Limits> {
        self.0.limits()
    }

    fn levels(&self) -> impl Iterator<Item = &State> {
        self.0.levels()
    }

    fn levels_below_totals(&self) -> impl Iterator<Item = &State> {
        self.levels().take_while(|level| level.total.is_none())
    }
}

impl State {
    fn limits(&self) -> MutexGuard<'_, Limits> {
        self.limits.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn levels(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |level| level.parent.as_ref().map(|parent| &*parent.0))
    }

    fn limit_error(&self) -> Option<Error> {
        if self.is_cancelled.load(Relaxed) {
            return Some(Error::new(ErrorKind::Cancelled, "the work was cancelled"));
        } else if self.total.is_some() {
            return None;
        }
        let limits = self.limits();
        let is_over = |(start, time): &(Instant, Duration)| start.elapsed() >= *time;
        let message = match (
            limits.time.filter(is_over),
            limits.writing_since.zip(limits.write_time).filter(is_over),
        ) {
            (Some((_, time)), _) => format!("this takes longer than its budget of {time:?}"),
            (_, Some((_, time))) => format!("a transaction may keep other writers waiting for {time:?}"),
            (None, None) => return None,
        };
        Some(Error::new(ErrorKind::TimedOut, message))
    }

    fn release(&self, bytes: usize) {
        self.levels().for_each(|level| _ = level.used.fetch_sub(bytes, Relaxed));
    }

    fn release_unowned(&self) {
        if self.used.load(Relaxed) > 0 {
            self.release(self.peaks.iter().chain([&self.kept]).map(|bytes| bytes.swap(0, Relaxed)).sum());
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.release_unowned();
    }
}

impl std::fmt::Debug for Meter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Meter").field("used", &self.used()).finish_non_exhaustive()
    }
}

/// See [`Meter::start_write`].
#[derive(Debug)]
pub struct WriteTimer(Meter);

impl Drop for WriteTimer {
    fn drop(&mut self) {
        self.0.limits().writing_since = None;
    }
}

/// See [`Meter::start_commit`].
#[derive(Debug)]
pub struct CommitGuard(Meter);

impl Drop for CommitGuard {
    fn drop(&mut self) {
        self.0.levels_below_totals().for_each(|level| level.limits().commits -= 1);
    }
}
