//! Starts transactions, savepoints and snapshots.

use std::sync::Arc;

use tokio::sync::OwnedMutexGuard;

use super::{Context, Guard, OpenTransaction, Reader, Scope, check_not_enclosed};
use crate::base::enclosing::{self, Enclosing};
use crate::base::wait;
use crate::engine::Mode;
use crate::{Error, ErrorKind, Result};

impl Context {
    pub async fn snapshot(&self) -> Result<OpenTransaction> {
        let scope = match &self.scope {
            Some(parent) => parent.check().map(|()| parent.nested(false))?,
            None => {
                let scope = Scope::root(self.engine_for_reads().begin(Mode::Snapshot).await?, false);
                self.shared.reaper.watch(&scope)?;
                scope
            }
        };
        Ok(self.bound_to(scope, None))
    }

    pub fn require_transaction(&self, what: &str) -> Result<()> {
        if self.scope.as_ref().is_some_and(|scope| scope.writable) {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::Misuse,
            format!("{what} can be taken only inside a transaction that writes"),
        ))
    }

    pub async fn begin_writing(&self, mode: Mode) -> Result<OpenTransaction> {
        if self.scope.as_ref().is_some_and(|scope| !scope.writable) {
            return Err(Error::new(ErrorKind::ReadOnly, "a snapshot cannot write"));
        }
        check_not_enclosed(self)?;
        let Some(parent) = &self.scope else {
            return Ok(self.bound_to(Scope::root(self.shared.engine.begin(mode).await?, true), None));
        };
        parent.check()?;
        let parent_lock = wait::write_lock(&parent.write_lock, self.shared.options.lock_timeout).await?;
        Ok(self.bound_to(parent.with_savepoint()?, Some(parent_lock)))
    }

    /// See [`Backend::optimistic`](crate::engine::Backend::optimistic).
    pub fn begin_optimistic(&self, collection: &str) -> Result<Option<OpenTransaction>> {
        let tx = self.scope.is_none().then(|| self.shared.engine.optimistic(collection)).flatten();
        tx.map(|tx| check_not_enclosed(self).map(|()| self.bound_to(Scope::root(tx, true), None))).transpose()
    }

    /// Returns the transaction to read from: this handle's, or a new one.
    pub async fn reader(&self, mode: Mode) -> Result<Reader> {
        match &self.scope {
            Some(scope) => scope.enter(),
            None => Ok(Reader::alone(self.engine_for_reads().begin(mode).await?)),
        }
    }

    /// Runs `work` so that a write through a handle from outside this transaction fails instead of waiting forever.
    pub fn enclose<F: Future>(&self, work: F) -> impl Future<Output = F::Output> {
        let entry =
            || Enclosing { database: self.shared.clone(), scope: self.scope.clone().map(|scope| scope as _) };
        enclosing::enclose(entry, work)
    }

    fn bound_to(&self, scope: Arc<Scope>, parent_lock: Option<OwnedMutexGuard<()>>) -> OpenTransaction {
        let guard = Guard::new(scope.clone(), parent_lock);
        OpenTransaction { guard, context: Self { scope: Some(scope), ..self.clone() } }
    }
}
