use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_timer::Delay;
use futures_util::FutureExt;
use futures_util::future::{Either, Shared, select};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::error::{Error, ErrorKind, Result};

/// Acquires a write lock. Waiters get it in order of arrival.
pub(crate) async fn write_lock<T>(lock: &Arc<Mutex<T>>, timeout: Duration) -> Result<OwnedMutexGuard<T>> {
    if let Ok(guard) = lock.clone().try_lock_owned() {
        return Ok(guard);
    }
    let deadline = async {
        let began = Instant::now();
        next_tick(began).await;
        Delay::new(timeout.saturating_sub(began.elapsed())).await;
    };
    match select(pin!(lock.clone().lock_owned()), pin!(deadline)).await {
        Either::Left((guard, _)) => Ok(guard),
        Either::Right(_) => Err(busy(timeout)),
    }
}

/// Returns a short timer that all waiters share. Most waits end before it does, and a timer for each would cost more
/// than the write that it waits for.
fn next_tick(now: Instant) -> Shared<Delay> {
    const TICK: Duration = Duration::from_millis(20);
    static NEXT: parking_lot::Mutex<Option<(Instant, Shared<Delay>)>> = parking_lot::Mutex::new(None);
    let mut next = NEXT.lock();
    next.take_if(|(due, _)| *due <= now);
    next.get_or_insert_with(|| (now + TICK, Delay::new(TICK).shared())).1.clone()
}

pub(crate) fn busy(timeout: Duration) -> Error {
    let message = format!(
        "another transaction held the lock for longer than {timeout:?}; if it is your own, write through its handle"
    );
    Error::new(ErrorKind::Busy, message)
}

/// Repeats `attempt` until it returns `Some`. This is for locks that other processes hold, which have no queue.
pub(crate) fn retry<T>(timeout: Duration, mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let started = Instant::now();
    loop {
        if let Some(done) = attempt()? {
            return Ok(done);
        }
        let waited = started.elapsed();
        if waited >= timeout {
            return Err(busy(timeout));
        }
        // The pauses are short, because a busy writer releases the lock only for moments.
        std::thread::sleep((waited / 8).clamp(Duration::from_micros(50), Duration::from_millis(1)));
    }
}
