//! Threads for work that blocks. They need no runtime of the caller's.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;

use crate::{Error, Result};

/// Nothing drives this runtime; only its pool of threads is used.
static POOL: LazyLock<Result<Runtime>> =
    LazyLock::new(|| Ok(Builder::new_current_thread().thread_name("drey-worker").build()?));

/// Takes back work that has not begun.
struct Started<T>(JoinHandle<T>);

impl<T> Drop for Started<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Starts `work` at once, under the caller's budget, and passes on its panic.
pub(crate) fn unblock<T: Send + 'static, F: FnOnce() -> Result<T> + Send + 'static>(
    work: F,
) -> impl Future<Output = Result<T>> + Send + use<T, F> {
    let work = drey_query::budget::carry(work);
    let started = POOL.as_ref().map(|pool| Started(pool.spawn_blocking(work))).map_err(Error::clone);
    async move {
        let mut started = started?;
        (&mut started.0).await.unwrap_or_else(|failure| match failure.try_into_panic() {
            Ok(panic) => std::panic::resume_unwind(panic),
            Err(_) => Err(Error::ended()),
        })
    }
}

/// Runs a future to its end on this thread, for a program with a plain `fn main`.
pub fn block_on<F: IntoFuture>(future: F) -> F::Output {
    pollster::block_on(future)
}
