//! The levels of a transaction, and who may use them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Context;
use crate::base::enclosing::{self, Enclosing};
use crate::engine::BackendTransaction;
use crate::{Error, ErrorKind, Result};

/// A transaction, one of its savepoints, or a read-only view of either.
pub(crate) struct Scope {
    pub tx: Arc<dyn BackendTransaction>,
    pub writable: bool,
    /// The lock that the current write or nested transaction holds.
    pub write_lock: Arc<tokio::sync::Mutex<()>>,
    parent: Option<Arc<Scope>>,
    ended: AtomicBool,
    /// Shared by all levels.
    state: Arc<Mutex<State>>,
}

struct State {
    /// How many savepoints are open.
    savepoints: usize,
    readers: usize,
    last_used: Instant,
    expired_after: Option<Duration>,
}

impl Scope {
    pub fn root(tx: Arc<dyn BackendTransaction>, writable: bool) -> Arc<Self> {
        let state = State { savepoints: 0, readers: 0, last_used: Instant::now(), expired_after: None };
        let write_lock = Arc::default();
        let ended = AtomicBool::new(false);
        let state = Arc::new(Mutex::new(state));
        Arc::new(Self { tx, writable, write_lock, parent: None, ended, state })
    }

    pub fn nested(self: &Arc<Self>, writable: bool) -> Arc<Self> {
        let tx = self.tx.clone();
        let state = self.state.clone();
        let write_lock = Arc::default();
        let ended = AtomicBool::new(false);
        Arc::new(Self { tx, writable, write_lock, parent: Some(self.clone()), ended, state })
    }

    pub fn with_savepoint(self: &Arc<Self>) -> Result<Arc<Self>> {
        let mut state = self.state.lock();
        if self.has_ended() {
            return Err(Error::ended());
        }
        self.tx.savepoint()?;
        state.savepoints += 1;
        Ok(self.nested(true))
    }

    fn levels(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |scope| scope.parent.as_deref())
    }

    fn has_ended(&self) -> bool {
        self.levels().any(|scope| scope.ended.load(SeqCst))
    }

    /// Returns whether the transaction behind this scope can write, even if the scope cannot.
    pub fn sees_writes(&self) -> bool {
        self.levels().any(|scope| scope.writable)
    }

    pub fn check(&self) -> Result<()> {
        self.usable(&self.state.lock())
    }

    fn usable(&self, state: &State) -> Result<()> {
        match state.expired_after {
            Some(limit) => Err(Error::new(
                ErrorKind::SnapshotExpired,
                format!("the snapshot or stream was ended after it was idle for {limit:?}"),
            )),
            None if self.has_ended() => Err(Error::ended()),
            None => Ok(()),
        }
    }

    pub fn enter(self: &Arc<Self>) -> Result<Reader> {
        let mut state = self.state.lock();
        self.usable(&state)?;
        state.readers += 1;
        Ok(Reader { tx: self.tx.clone(), scope: Some(self.clone()) })
    }

    pub async fn commit(&self) -> Result<()> {
        self.check()?;
        if self.parent.is_none() {
            return self.tx.commit().await;
        }
        let mut state = self.state.lock();
        self.usable(&state)?;
        if self.writable {
            self.tx.release()?;
            state.savepoints -= 1;
        }
        self.ended.store(true, SeqCst);
        Ok(())
    }

    /// Undoes what is not committed, with any levels that are still open inside.
    pub fn abandon(&self) {
        let mut state = self.state.lock();
        let ended = self.has_ended();
        self.ended.store(true, SeqCst);
        if self.parent.is_none() {
            self.tx.rollback();
        } else if self.writable && !ended {
            let outside = self.levels().count() - 2;
            (outside..state.savepoints).for_each(|_| self.tx.undo());
            state.savepoints = outside;
        }
    }

    /// Ends a snapshot that has been idle for `limit`. Returns how much longer it may last, or `None` if it has ended.
    pub fn expire_after(&self, limit: Duration) -> Option<Duration> {
        let mut state = self.state.lock();
        if self.has_ended() {
            return None;
        }
        let idle = if state.readers > 0 { Duration::ZERO } else { state.last_used.elapsed() };
        let left = limit.checked_sub(idle);
        if left.is_none() {
            state.expired_after = Some(limit);
            self.tx.rollback();
        }
        left
    }
}

/// A transaction in use for a read. While it exists, a snapshot is not idle.
pub(crate) struct Reader {
    pub tx: Arc<dyn BackendTransaction>,
    scope: Option<Arc<Scope>>,
}

impl Reader {
    pub fn alone(tx: Arc<dyn BackendTransaction>) -> Self {
        Self { tx, scope: None }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if let Some(scope) = &self.scope {
            let mut state = scope.state.lock();
            state.readers -= 1;
            state.last_used = Instant::now();
        }
    }
}

/// Refuses a write through `context` from inside a transaction nested in it, since that write would wait for itself.
pub(crate) fn check_not_enclosed(context: &Context) -> Result<()> {
    let surrounds = |inner: &Enclosing| match (
        &context.scope,
        inner.scope.as_deref().and_then(|scope| scope.downcast_ref::<Scope>()),
    ) {
        (Some(outer), Some(inner)) => inner.levels().skip(1).any(|level| std::ptr::eq(level, &**outer)),
        _ => std::ptr::addr_eq(Arc::as_ptr(&context.shared), Arc::as_ptr(&inner.database)),
    };
    if enclosing::any(surrounds) {
        let message =
            "a write inside a transaction must use that transaction's handle, not the one around it";
        return Err(Error::new(ErrorKind::Misuse, message));
    }
    Ok(())
}
