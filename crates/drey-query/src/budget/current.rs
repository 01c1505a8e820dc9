//! The current meter of this thread, and the functions that charge it.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::pin;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::{Meter, tree_bytes, value_bytes};
use crate::error::{Error, Result};

/// The units of work between two checks of the clock, which is up to a few milliseconds.
const CHECK_INTERVAL: usize = 512 * 1024;
/// A single step of this many units counts as long work.
const LONG_STEP: usize = 4 * 1024 * 1024;
/// The supervisor is first called after the shorter interval, and then at intervals that grow up to the longer one.
const SUPERVISION_INTERVALS: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(100)];
/// Smaller values are not worth counting.
const NEGLIGIBLE_BYTES: usize = 1024;

/// What a short-lived value is for. Only one value of each purpose is assumed to exist at a time.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    /// A document or a row that is being worked on.
    Row,
    /// A compiled query. It counts twice, because engines copy it and plan with it.
    Query,
}

thread_local! {
    static CURRENT: RefCell<Option<Meter>> = const { RefCell::new(None) };
    // These are plain cells, so that hot loops can reach them in one instruction.
    static IS_METERED: Cell<bool> = const { Cell::new(false) };
    static UNTIL_CHECK: Cell<usize> = const { Cell::new(CHECK_INTERVAL) };
    /// The total bytes announced on this thread. Only differences between two readings are meaningful.
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
    /// The purpose of the enclosing `as_one`, and `ALLOCATED` at its start.
    static GROUP: Cell<Option<(Purpose, usize)>> = const { Cell::new(None) };
    /// When the current run of uninterrupted work was first noticed, and when the supervisor is next due.
    static BUSY_PERIOD: Cell<Option<(Instant, Instant)>> = const { Cell::new(None) };
}

fn install(meter: Option<Meter>) -> Option<Meter> {
    IS_METERED.set(meter.is_some());
    if meter.as_ref().is_some_and(|meter| meter.failure().is_some()) {
        UNTIL_CHECK.set(0);
    }
    CURRENT.replace(meter)
}

fn with_meter<T>(meter: Option<Meter>, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Meter>);

    impl Drop for Restore {
        fn drop(&mut self) {
            install(self.0.take());
        }
    }

    let outer = Restore(install(meter));
    if outer.0.is_none() {
        BUSY_PERIOD.set(None);
    }
    work()
}

impl Meter {
    /// Runs `work` with this as the current meter.
    pub fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        with_meter(Some(self.clone()), work)
    }

    /// Polls `work` with this as the current meter. It does not interrupt `work` while that is pending.
    pub async fn scope<F: Future>(&self, work: F) -> F::Output {
        let mut work = pin!(work);
        poll_fn(|context| self.enter(|| work.as_mut().poll(context))).await
    }

    /// Marks the meter as permanently failed if `outcome` is an error.
    fn record_failure(&self, outcome: Result<()>) -> Result<()> {
        outcome.map_err(|error| {
            UNTIL_CHECK.set(0);
            self.fail(error)
        })
    }
}

/// Returns the current meter.
#[inline]
pub fn current() -> Option<Meter> {
    if IS_METERED.get() { CURRENT.with_borrow(Clone::clone) } else { None }
}

/// Returns whether there is a current meter. Without one, there is no need to compute sizes.
#[inline]
pub fn is_metered() -> bool {
    IS_METERED.get()
}

/// Runs `work` with no meter.
pub fn unmetered<T>(work: impl FnOnce() -> T) -> T {
    with_meter(None, work)
}

/// Wraps `work` so that it uses this thread's meter when it runs on another thread.
pub fn carry<T>(work: impl FnOnce() -> T) -> impl FnOnce() -> T {
    let meter = current();
    move || with_meter(meter, work)
}

#[inline]
fn with_current(charge: impl FnOnce(&Meter) -> Result<()>) -> Result<()> {
    if !IS_METERED.get() {
        return Ok(());
    }
    CURRENT.with_borrow(|meter| meter.as_ref().map_or(Ok(()), |meter| meter.record_failure(charge(meter))))
}

/// Fails if the budget is exhausted. It reads the clock, so a tight loop should call [`work`] instead.
#[inline]
pub fn check() -> Result<()> {
    if IS_METERED.get() { checkpoint(0) } else { Ok(()) }
}

/// Marks the current meter as permanently failed.
pub(crate) fn fail_current(error: Error) -> Error {
    with_current(|_| Err(error.clone())).err().unwrap_or(error)
}

/// Fails if the budget has been exceeded at any point so far, on any thread.
pub fn failure() -> Result<()> {
    with_current(|meter| meter.failure().cloned().map_or(Ok(()), Err))
}

/// Charges for work of about `units` nanoseconds, which is the time to scan that many bytes. Fails once the budget is
/// exhausted.
#[inline]
pub fn work(units: usize) -> Result<()> {
    match UNTIL_CHECK.get().checked_sub(units) {
        Some(remaining @ 1..) => {
            UNTIL_CHECK.set(remaining);
            Ok(())
        }
        _ => checkpoint(units),
    }
}

/// Announces a call that may block for a long time, such as a write to a file.
pub fn announce_blocking() {
    current().inspect(|meter| meter.supervise(Duration::ZERO));
}

#[cold]
fn checkpoint(units: usize) -> Result<()> {
    UNTIL_CHECK.set(CHECK_INTERVAL);
    let Some(meter) = current() else { return Ok(()) };
    if meter.failure().is_none() {
        let now = Instant::now();
        let [shortest, longest] = SUPERVISION_INTERVALS;
        let (start, mut due) = BUSY_PERIOD.get().unwrap_or((now, now + shortest));
        if now >= due || (units >= LONG_STEP && due - start <= shortest) {
            meter.supervise(now - start);
            due = Instant::now() + (now - start).clamp(shortest, longest);
        }
        BUSY_PERIOD.set(Some((start, due)));
    }
    meter.record_failure(meter.check())
}

/// Announces a short-lived value of `bytes` that is about to be built. Only the largest such value stays counted, until
/// the budget ends, so a loop over many values costs no more than one.
#[inline]
pub fn allocate(bytes: usize) -> Result<()> {
    if !IS_METERED.get() {
        return Ok(());
    }
    let allocated = ALLOCATED.get().wrapping_add(bytes);
    ALLOCATED.set(allocated);
    let (purpose, total) = match GROUP.get() {
        Some((Purpose::Query, start)) => (Purpose::Query, allocated.wrapping_sub(start).saturating_mul(2)),
        Some((purpose, start)) => (purpose, allocated.wrapping_sub(start)),
        None => (Purpose::Row, bytes),
    };
    if total > NEGLIGIBLE_BYTES {
        with_current(|meter| meter.raise_peak(purpose as usize, total))?;
    }
    work(bytes)
}

/// Like [`allocate`], for a single value that has grown to `bytes` without being rebuilt.
#[inline]
pub fn hold(bytes: usize) -> Result<()> {
    if bytes > NEGLIGIBLE_BYTES {
        with_current(|meter| meter.raise_peak(Purpose::Row as usize, bytes))
    } else {
        Ok(())
    }
}

/// [Announces](allocate) `copies` trees that are about to be parsed from the JSON `text`.
#[inline]
pub fn allocate_tree(text: &[u8], copies: usize) -> Result<()> {
    if IS_METERED.get() { allocate(tree_bytes(text).saturating_mul(copies)) } else { Ok(()) }
}

/// [Announces](allocate) a copy of `value`.
#[inline]
pub fn allocate_value(value: &Value) -> Result<()> {
    if IS_METERED.get() { allocate(value_bytes(value)) } else { Ok(()) }
}

/// Counts everything that `build` [announces](allocate) as parts of a single value.
#[inline]
pub fn as_one<T>(purpose: Purpose, build: impl FnOnce() -> T) -> T {
    struct GroupGuard;

    impl Drop for GroupGuard {
        fn drop(&mut self) {
            GROUP.set(None);
        }
    }

    let _guard = (IS_METERED.get() && GROUP.get().is_none()).then(|| {
        GROUP.set(Some((purpose, ALLOCATED.get())));
        GroupGuard
    });
    build()
}

/// Runs `build`, and also returns the bytes that it [announced](allocate), for a caller that keeps the result.
#[inline]
pub fn measure<T>(build: impl FnOnce() -> T) -> (T, usize) {
    let before = ALLOCATED.get();
    (build(), ALLOCATED.get().wrapping_sub(before))
}

/// Counts `bytes` until the budget ends.
pub fn keep(bytes: usize) -> Result<()> {
    with_current(|meter| meter.keep(bytes))?;
    work(bytes)
}

/// [Counts](keep) the JSON `text` of an input, its parsed tree, and the validated copy of that tree.
pub fn keep_tree(text: &[u8]) -> Result<()> {
    if !IS_METERED.get() {
        return Ok(());
    }
    work(text.len())?;
    keep(tree_bytes(text).saturating_mul(2).saturating_add(text.len()))
}
