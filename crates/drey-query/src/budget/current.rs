//! The meter of the work that this thread is doing.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::pin;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::{Meter, tree_bytes, value_bytes};
use crate::error::{Error, Result};

/// The units of work between two looks at the clock. That is up to a few milliseconds.
const CHECK_INTERVAL: usize = 512 * 1024;
/// A step of this many units is long work by itself.
const LONG_STEP: usize = 4 * 1024 * 1024;
/// The supervisor is first called after the shortest of these, and then at growing intervals.
const SUPERVISION: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(100)];
/// Smaller values are not worth counting.
const NEGLIGIBLE_BYTES: usize = 1024;

/// What a short-lived value is for. One value of each purpose is taken to exist at a time.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    /// A document or a row that is being worked on.
    Row,
    /// A compiled query. It counts twice, because engines copy it and plan with it.
    Query,
}

thread_local! {
    static CURRENT: RefCell<Option<Meter>> = const { RefCell::new(None) };
    // Plain cells, which cost the hot loops one instruction to reach.
    static IS_METERED: Cell<bool> = const { Cell::new(false) };
    static UNTIL_CHECK: Cell<usize> = const { Cell::new(CHECK_INTERVAL) };
    /// All bytes that have been announced on this thread. Only differences mean anything.
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
    /// The purpose of the enclosing `as_one`, and `ALLOCATED` at its start.
    static GROUP: Cell<Option<(Purpose, usize)>> = const { Cell::new(None) };
    /// When this stretch of work was first noticed, and when the supervisor is next due.
    static STRETCH: Cell<Option<(Instant, Instant)>> = const { Cell::new(None) };
}

fn install(meter: Option<Meter>) -> Option<Meter> {
    IS_METERED.set(meter.is_some());
    if meter.as_ref().is_some_and(|meter| meter.failure().is_some()) {
        UNTIL_CHECK.set(0);
    }
    CURRENT.replace(meter)
}

fn under<T>(meter: Option<Meter>, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Meter>);

    impl Drop for Restore {
        fn drop(&mut self) {
            install(self.0.take());
        }
    }

    let outer = Restore(install(meter));
    if outer.0.is_none() {
        STRETCH.set(None);
    }
    work()
}

impl Meter {
    /// Runs `work` with this as the current meter.
    pub fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        under(Some(self.clone()), work)
    }

    /// Polls `work` with this as the current meter. It does not interrupt `work` while that waits.
    pub async fn scope<F: Future>(&self, work: F) -> F::Output {
        let mut work = pin!(work);
        poll_fn(|context| self.enter(|| work.as_mut().poll(context))).await
    }

    /// Makes the meter fail for good if `outcome` is a refusal.
    fn remember(&self, outcome: Result<()>) -> Result<()> {
        outcome.map_err(|error| {
            UNTIL_CHECK.set(0);
            self.fail(error)
        })
    }
}

/// The current meter.
#[inline]
pub fn current() -> Option<Meter> {
    if IS_METERED.get() { CURRENT.with_borrow(Clone::clone) } else { None }
}

/// Whether there is a current meter, and so any reason to work out a size.
#[inline]
pub fn is_metered() -> bool {
    IS_METERED.get()
}

/// Runs `work` with no meter.
pub fn unmetered<T>(work: impl FnOnce() -> T) -> T {
    under(None, work)
}

/// Lets `work`, which is to run on another thread, draw on this thread's meter.
pub fn carry<T>(work: impl FnOnce() -> T) -> impl FnOnce() -> T {
    let meter = current();
    move || under(meter, work)
}

#[inline]
fn with_current(draw: impl FnOnce(&Meter) -> Result<()>) -> Result<()> {
    if !IS_METERED.get() {
        return Ok(());
    }
    CURRENT.with_borrow(|meter| meter.as_ref().map_or(Ok(()), |meter| meter.remember(draw(meter))))
}

/// Fails if the budget is spent. It reads the clock, so a tight loop calls [`work`] instead.
#[inline]
pub fn check() -> Result<()> {
    if IS_METERED.get() { checkpoint(0) } else { Ok(()) }
}

/// Makes the current meter fail for good.
pub(crate) fn fail_current(error: Error) -> Error {
    with_current(|_| Err(error.clone())).err().unwrap_or(error)
}

/// Fails if the budget has refused anything so far, on any thread.
pub fn failure() -> Result<()> {
    with_current(|meter| meter.failure().cloned().map_or(Ok(()), Err))
}

/// Announces work of about `units` nanoseconds, which is the time to scan as many bytes. It fails once the budget is
/// spent.
#[inline]
pub fn work(units: usize) -> Result<()> {
    match UNTIL_CHECK.get().checked_sub(units) {
        Some(left @ 1..) => {
            UNTIL_CHECK.set(left);
            Ok(())
        }
        _ => checkpoint(units),
    }
}

/// Announces a call that may block for long, such as a write to a file.
pub fn announce_blocking() {
    current().inspect(|meter| meter.supervise(Duration::ZERO));
}

#[cold]
fn checkpoint(units: usize) -> Result<()> {
    UNTIL_CHECK.set(CHECK_INTERVAL);
    let Some(meter) = current() else { return Ok(()) };
    if meter.failure().is_none() {
        let (now, [shortest, longest]) = (Instant::now(), SUPERVISION);
        let (start, mut due) = STRETCH.get().unwrap_or((now, now + shortest));
        if now >= due || (units >= LONG_STEP && due - start <= shortest) {
            meter.supervise(now - start);
            due = Instant::now() + (now - start).clamp(shortest, longest);
        }
        STRETCH.set(Some((start, due)));
    }
    meter.remember(meter.check())
}

/// Announces a value of `bytes` that is about to be built, and soon dropped. The largest such value stays counted
/// until the budget ends, so that a loop over many costs no more than one.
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

/// Like [`allocate`], for one value that has grown to `bytes` and is not built again.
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

/// Counts all that `build` [announces](allocate) as the parts of one value.
#[inline]
pub fn as_one<T>(purpose: Purpose, build: impl FnOnce() -> T) -> T {
    struct End;

    impl Drop for End {
        fn drop(&mut self) {
            GROUP.set(None);
        }
    }

    let _end = (IS_METERED.get() && GROUP.get().is_none()).then(|| {
        GROUP.set(Some((purpose, ALLOCATED.get())));
        End
    });
    build()
}

/// Runs `build`, and also returns the bytes that it [announced](allocate), for a caller that holds on to the result.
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

/// [Keeps](keep) room for the JSON `text` of an input, for its tree, and for the checked copy that is made of that.
pub fn keep_tree(text: &[u8]) -> Result<()> {
    if !IS_METERED.get() {
        return Ok(());
    }
    work(text.len())?;
    keep(tree_bytes(text).saturating_mul(2).saturating_add(text.len()))
}
