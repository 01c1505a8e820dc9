//! A thread pool for blocking work. It does not need an async runtime from the caller.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;

use crate::{Error, Result};

/// Nothing drives this runtime; only its pool of threads is used.
static POOL: LazyLock<Result<Runtime>> =
    LazyLock::new(|| Ok(Builder::new_current_thread().thread_name("drey-worker").build()?));

/// Cancels the work when dropped, if it has not started yet.
struct AbortOnDrop<T>(JoinHandle<T>);

impl<T> Drop for AbortOnDrop<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Starts `work` on the pool at once, under the caller's budget. A panic in it is resumed in the caller.
pub(crate) fn unblock<T: Send + 'static, F: FnOnce() -> Result<T> + Send + 'static>(
    work: F,
) -> impl Future<Output = Result<T>> + Send + use<T, F> {
    let work = drey_query::budget::carry(work);
    let started = POOL.as_ref().map(|pool| AbortOnDrop(pool.spawn_blocking(work))).map_err(Error::clone);
    async move {
        let mut started = started?;
        (&mut started.0).await.unwrap_or_else(|failure| match failure.try_into_panic() {
            Ok(panic) => std::panic::resume_unwind(panic),
            Err(_) => Err(Error::ended()),
        })
    }
}

/// Runs a future to completion on this thread. This is for a program with a plain `fn main`.
pub fn block_on<F: IntoFuture>(future: F) -> F::Output {
    pollster::block_on(future)
}
