//! The limits of one budget, and how much of them is used.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use crate::error::{Error, ErrorKind, Result};

/// A budget that holds no more than this may use the headroom of a total.
const SMALL_BYTES: usize = 256 * 1024;

/// Is called now and then while a thread works without a pause.
pub trait Supervisor: Send + Sync {
    /// Returns false if nobody waits for the work any more.
    fn is_still_wanted(&self, busy_for: Duration) -> bool;
}

/// A deadline, an amount of memory and a way to cancel. What a meter uses, its parent uses too. Clones share it.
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
    /// Extra bytes for small budgets, so that large requests cannot shut out small ones.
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
    /// How many are under way.
    commits: usize,
    has_committed: bool,
}

impl Meter {
    /// A total of `bytes` for many budgets to share. Past it, the error is `Overloaded`.
    pub fn total(name: &'static str, bytes: usize, headroom: usize, parent: Option<&Self>) -> Self {
        let mut state = State::default();
        state.total = Some(Total { name, bytes, headroom, refusals: AtomicU64::new(0) });
        state.parent = parent.cloned();
        Self(Arc::new(state))
    }

    /// A meter with no limits of its own, which draws on this one.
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

    /// Allows `time`, counted from now.
    pub fn limit_time(&self, time: Duration) {
        self.limits().time = Some((Instant::now(), time));
    }

    /// Allows `bytes` at once.
    pub fn limit_memory(&self, bytes: usize) {
        self.limits().memory = Some(bytes);
    }

    /// Limits how long a write transaction may go on working, since other writers wait for it.
    pub fn limit_write_time(&self, time: Option<Duration>) {
        self.limits().write_time = time;
    }

    /// Counts the temporary files of sorts in `total`.
    pub fn limit_temporary_files(&self, total: &Self) {
        self.0.temporary_files.get_or_init(|| total.clone());
    }

    /// The total that temporary files count in, if there is one.
    pub fn temporary_files(&self) -> Option<&Self> {
        self.levels().find_map(|level| level.temporary_files.get())
    }

    /// Makes the work of this meter and of its children fail at their next check.
    pub fn cancel(&self) {
        self.0.is_cancelled.store(true, Relaxed);
    }

    /// The bytes that are in use.
    pub fn used(&self) -> usize {
        self.0.used.load(Relaxed)
    }

    /// How often this total, or one inside it, has had no room.
    pub fn refusals(&self) -> u64 {
        self.0.total.as_ref().map_or(0, |total| total.refusals.load(Relaxed))
    }

    /// The time until the nearest deadline.
    pub fn time_left(&self) -> Option<Duration> {
        let limits = self.levels().filter_map(|level| level.limits().time);
        limits.map(|(start, time)| time.saturating_sub(start.elapsed())).min()
    }

    /// The first refusal, if there has been one.
    pub fn failure(&self) -> Option<&Error> {
        self.0.failure.get()
    }

    /// Fails if the meter has failed, is cancelled or is past a deadline.
    pub fn check(&self) -> Result<()> {
        let refusal =
            self.levels().find_map(|level| level.failure.get().cloned().or_else(|| level.refusal()));
        refusal.map_or(Ok(()), |error| Err(self.fail(error)))
    }

    /// Runs the clock of the write time until the timer is dropped.
    pub fn start_write(&self) -> Option<WriteTimer> {
        let mut meters = std::iter::successors(Some(self), |meter| meter.0.parent.as_ref());
        let limited = meters.find(|meter| meter.limits().write_time.is_some())?;
        let mut limits = limited.limits();
        limits.writing_since.is_none().then(|| {
            limits.writing_since = Some(Instant::now());
            WriteTimer(limited.clone())
        })
    }

    /// Notes that a commit is under way until the guard is dropped.
    pub fn start_commit(&self) -> CommitGuard {
        for level in self.own_levels() {
            let mut limits = level.limits();
            (limits.commits, limits.has_committed) = (limits.commits + 1, true);
        }
        CommitGuard(self.clone())
    }

    /// Whether a write may have been stored under this meter.
    pub fn has_committed(&self) -> bool {
        self.limits().has_committed
    }

    /// Whether dropping the work now would leave it unknown if a write was stored.
    pub fn is_committing(&self) -> bool {
        self.limits().commits > 0
    }

    /// Gives back all memory that no reservation owns. Dropping the last clone does that too.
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
        let mut own = bytes;
        for (depth, level) in self.levels().enumerate() {
            let limit = match &level.total {
                Some(total) if own <= SMALL_BYTES => total.bytes.saturating_add(total.headroom),
                Some(total) => total.bytes,
                None => level.limits().memory.unwrap_or(usize::MAX),
            };
            let add = |used: usize| used.checked_add(bytes).filter(|sum| *sum <= limit);
            match level.used.fetch_update(Relaxed, Relaxed, add) {
                Ok(before) if level.total.is_none() => own = before + bytes,
                // The headroom is for single requests, and not for a total inside the total.
                Ok(_) => own = own.max(SMALL_BYTES + 1),
                Err(_) => {
                    self.levels().take(depth).for_each(|level| _ = level.used.fetch_sub(bytes, Relaxed));
                    return Err(self.no_room(level, own, limit));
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

    fn no_room(&self, level: &State, own: usize, limit: usize) -> Error {
        match &level.total {
            Some(total) if own <= limit => {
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

    fn own_levels(&self) -> impl Iterator<Item = &State> {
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

    fn refusal(&self) -> Option<Error> {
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
        self.0.own_levels().for_each(|level| level.limits().commits -= 1);
    }
}
