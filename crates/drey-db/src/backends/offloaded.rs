use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::ReentrantMutex;

use crate::base::enclosing::with_current_transactions;
use crate::{Error, ErrorKind, Result};

/// The state of a transaction whose work blocks, and so may run on a thread pool.
pub(super) struct Offloaded<T>(Arc<Shared<T>>);

struct Shared<T> {
    /// This is `None` once the transaction has ended. The lock is reentrant, because a filter's closure runs under it.
    state: ReentrantMutex<RefCell<Option<T>>>,
    /// Counts undone savepoints. A write whose future was dropped may still reach the pool afterwards.
    undone: AtomicU64,
}

impl<T: Send + 'static> Offloaded<T> {
    pub fn new(state: T) -> Self {
        Self(Arc::new(Shared { state: RefCell::new(Some(state)).into(), undone: AtomicU64::new(0) }))
    }

    /// Runs `work` in place.
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        self.locked(|state| work(state.as_mut().ok_or_else(Error::ended)?))
    }

    pub async fn read<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let this = Self(self.0.clone());
        crate::base::pool::unblock(with_current_transactions(move || this.with(work))).await
    }

    pub async fn write<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let shared = self.0.clone();
        let undone = self.0.undone.load(SeqCst);
        self.read(
            move |state| if shared.undone.load(SeqCst) == undone { work(state) } else { Err(Error::ended()) },
        )
        .await
    }

    /// Ends the whole transaction if `undo` fails.
    pub fn undo(&self, undo: impl FnOnce(&mut T) -> Result<()>) {
        self.0.undone.fetch_add(1, SeqCst);
        if self.with(undo).is_err() {
            drop(self.end());
        }
    }

    pub fn end(&self) -> Result<T> {
        self.locked(|state| state.take().ok_or_else(Error::ended))
    }

    fn locked<R>(&self, work: impl FnOnce(&mut Option<T>) -> Result<R>) -> Result<R> {
        let misuse = |_| {
            Error::new(ErrorKind::Misuse, "a filter's closure cannot use the transaction that it runs in")
        };
        work(&mut *self.0.state.lock().try_borrow_mut().map_err(misuse)?)
    }
}
