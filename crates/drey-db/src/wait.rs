use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::error::{Error, ErrorKind, Result};

/// Takes a write lock, in the order of arrival.
pub(crate) async fn write_lock<T>(lock: &Arc<Mutex<T>>, timeout: Duration) -> Result<OwnedMutexGuard<T>> {
    if let Ok(guard) = lock.clone().try_lock_owned() {
        return Ok(guard);
    }
    match select(pin!(lock.clone().lock_owned()), futures_timer::Delay::new(timeout)).await {
        Either::Left((guard, _)) => Ok(guard),
        Either::Right(_) => Err(busy(timeout)),
    }
}

pub(crate) fn busy(timeout: Duration) -> Error {
    let message = format!(
        "another transaction held the lock for longer than {timeout:?}; if it is your own, write through its handle"
    );
    Error::new(ErrorKind::Busy, message)
}

/// Repeats `attempt` until it gives something. For locks that other processes hold, which have no queue.
pub(crate) fn retry<T>(timeout: Duration, mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let started = std::time::Instant::now();
    loop {
        if let Some(done) = attempt()? {
            return Ok(done);
        }
        let waited = started.elapsed();
        if waited >= timeout {
            return Err(busy(timeout));
        }
        // Short pauses, because a busy writer lets go of the lock only for moments.
        std::thread::sleep((waited / 8).clamp(Duration::from_micros(50), Duration::from_millis(1)));
    }
}
