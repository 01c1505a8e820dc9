//! Ends a transaction, by a commit or by a rollback.

use std::sync::Arc;

use drey_query::budget::{self, WriteTimer};
use tokio::sync::OwnedMutexGuard;

use super::{Context, Scope};
use crate::Result;
use crate::base::wait;
use crate::engine::BackendTransaction;

/// Owns one level of a transaction, and rolls it back when dropped, unless it was committed.
pub(crate) struct Guard {
    scope: Arc<Scope>,
    /// A nested transaction holds its parent's write lock, so that the parent's writes wait.
    parent_lock: Option<OwnedMutexGuard<()>>,
    _timer: Option<WriteTimer>,
}

impl Guard {
    pub(super) fn new(scope: Arc<Scope>, parent_lock: Option<OwnedMutexGuard<()>>) -> Self {
        let is_outermost_write = scope.writable && parent_lock.is_none();
        let _timer = budget::current().filter(|_| is_outermost_write).and_then(|meter| meter.start_write());
        Self { scope, parent_lock, _timer }
    }

    pub fn engine(&self) -> &Arc<dyn BackendTransaction> {
        &self.scope.tx
    }

    fn is_outermost_write(&self) -> bool {
        self.parent_lock.is_none() && self.scope.writable
    }

    /// Commits, and returns a future that trims the change log if that is due. Drop the guard before awaiting the
    /// future, because it starts transactions of its own.
    pub async fn commit(&self, context: &Context) -> Result<impl Future<Output = ()> + Send + use<>> {
        let meter = budget::current().filter(|meter| self.is_outermost_write() && meter.failure().is_none());
        let committing = meter.map(|meter| meter.start_commit());
        self.commit_without_trimming(context).await?;
        let is_due = self.is_outermost_write() && context.shared.log_growth.needs_check();
        let trim = is_due.then(|| context.trim_changes_if_due());
        Ok(async move {
            if let Some(trim) = trim {
                trim.await;
            }
            drop(committing);
        })
    }

    pub(super) async fn commit_without_trimming(&self, context: &Context) -> Result<()> {
        // Writes that other tasks have under way through clones of the handle finish first.
        let _idle = wait::write_lock(&self.scope.write_lock, context.shared.options.lock_timeout).await?;
        // What was computed after the budget refused something may be wrong.
        budget::failure()?;
        self.scope.commit().await?;
        if self.is_outermost_write() {
            context.shared.commits.notify_waiters();
        }
        Ok(())
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        self.scope.abandon();
    }
}

/// A transaction or snapshot that has begun, with the context that works inside it.
#[must_use = "a transaction rolls back when it is dropped"]
pub(crate) struct OpenTransaction {
    pub guard: Guard,
    pub context: Context,
}

impl OpenTransaction {
    pub fn engine(&self) -> &Arc<dyn BackendTransaction> {
        self.guard.engine()
    }

    pub async fn commit(self) -> Result<()> {
        let cleanup = self.guard.commit(&self.context).await?;
        drop(self);
        cleanup.await;
        Ok(())
    }
}
