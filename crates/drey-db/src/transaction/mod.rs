pub(crate) mod log_size;
mod reaper;
mod scope;

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use drey_query::budget::{self, WriteTimer};
pub(crate) use reaper::Reaper;
pub(crate) use scope::{Reader, Scope, check_not_enclosed};
use tokio::sync::OwnedMutexGuard;

use crate::base::enclosing::{self, Enclosing};
use crate::base::wait;
use crate::engine::{Backend, BackendTransaction, Mode, Origin, Transaction};
use crate::{Db, Error, ErrorKind, Result};

/// An open transaction or snapshot. It dereferences to [`Db`], and rolls back unless it is committed.
#[must_use = "a transaction rolls back when it is dropped"]
pub struct Tx {
    db: Db,
    level: Arc<Scope>,
    /// A nested transaction keeps the writes of its parent waiting.
    turn: Option<OwnedMutexGuard<()>>,
    _timer: Option<WriteTimer>,
}

impl Db {
    /// Runs `work` in a transaction, which commits if `work` succeeds. An error, a panic or a dropped future
    /// rolls it back. Inside another transaction, only this part is rolled back.
    ///
    /// ```
    /// # use drey_db::{Db, Update};
    /// # drey_db::block_on(async {
    /// # let db = Db::open("memory:").await?;
    /// db.transaction(async |tx| {
    ///     tx.collection("accounts").update("ada", Update::new().inc("balance", -10)).await?;
    ///     tx.collection("accounts").update("bob", Update::new().inc("balance", 10)).await?;
    ///     Ok(())
    /// })
    /// .await
    /// # }).unwrap();
    /// ```
    ///
    /// A document that the transaction has read cannot change until it ends. But on PostgreSQL others may insert
    /// meanwhile, so a rule that counts documents, or that needs one to be absent, must take a [`lock`](Self::lock)
    /// before it checks.
    pub async fn transaction<T>(&self, work: impl AsyncFnOnce(&Db) -> Result<T>) -> Result<T> {
        let tx = self.begin_writing(Mode::Write).await?;
        let output = tx.enclose(work(&tx.db)).await?;
        tx.commit().await.map(|()| output)
    }

    /// Starts a transaction that may write, to be ended by [`Tx::commit`].
    pub async fn begin(&self) -> Result<Tx> {
        self.begin_writing(Mode::LongWrite).await
    }

    /// Starts a read-only view of the database as it is now. Inside a transaction, it is a view of that.
    pub async fn snapshot(&self) -> Result<Tx> {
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

    /// Takes the lock `name` until this transaction ends, and waits for it up to the lock time-out. On the
    /// embedded engines a transaction already excludes all others.
    ///
    /// This makes "check, then insert" safe on every engine, if each writer takes the same lock before it checks:
    ///
    /// ```
    /// # use drey_db::{Db, field};
    /// # drey_db::block_on(async {
    /// # let db = Db::open("memory:").await?;
    /// db.transaction(async |tx| {
    ///     tx.lock("seats of flight 7").await?;
    ///     let seats = tx.collection("seats");
    ///     if seats.find(field("flight").eq(7)).count().await? < 180 {
    ///         seats.insert(serde_json::json!({"flight": 7})).await?;
    ///     }
    ///     Ok(())
    /// })
    /// .await
    /// # }).unwrap();
    /// ```
    pub async fn lock(&self, name: &str) -> Result<()> {
        self.take_lock(name, true).await.map(drop)
    }

    /// Like [`lock`](Self::lock), but answers false instead of waiting.
    pub async fn try_lock(&self, name: &str) -> Result<bool> {
        self.take_lock(name, false).await
    }

    /// Whether this is a transaction beside which others may write.
    #[doc(hidden)]
    pub fn shares_writing(&self) -> bool {
        self.scope.as_ref().is_some_and(|scope| scope.tx.shares_writing())
    }

    async fn take_lock(&self, name: &str, wait: bool) -> Result<bool> {
        self.require_transaction("a lock")?;
        let tx = self.begin_writing(Mode::Write).await?;
        let taken = tx.engine().lock(&format!("user:{name}"), wait).await?;
        tx.commit().await.map(|()| taken)
    }

    pub(crate) fn require_transaction(&self, what: &str) -> Result<()> {
        if self.scope.as_ref().is_some_and(|scope| scope.writable) {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::Misuse,
            format!("{what} lasts as long as a transaction that writes; take it in one"),
        ))
    }

    pub(crate) async fn begin_writing(&self, mode: Mode) -> Result<Tx> {
        if self.scope.as_ref().is_some_and(|scope| !scope.writable) {
            return Err(Error::new(ErrorKind::ReadOnly, "a snapshot cannot write"));
        }
        check_not_enclosed(self)?;
        let Some(parent) = &self.scope else {
            return Ok(self.bound_to(Scope::root(self.shared.engine.begin(mode).await?, true), None));
        };
        parent.check()?;
        let turn = wait::write_lock(&parent.gate, self.shared.options.lock_timeout).await?;
        Ok(self.bound_to(parent.with_savepoint()?, Some(turn)))
    }

    /// See [`Backend::optimistic`](crate::engine::Backend::optimistic).
    pub(crate) fn begin_optimistic(&self, collection: &str) -> Result<Option<Tx>> {
        let tx = self.scope.is_none().then(|| self.shared.engine.optimistic(collection)).flatten();
        tx.map(|tx| check_not_enclosed(self).map(|()| self.bound_to(Scope::root(tx, true), None))).transpose()
    }

    /// The transaction to read from: this handle's, or a new one.
    pub(crate) async fn reader(&self, mode: Mode) -> Result<Reader> {
        match &self.scope {
            Some(scope) => scope.enter(),
            None => Ok(Reader::alone(self.engine_for_reads().begin(mode).await?)),
        }
    }

    /// Runs `work` so that a write through a handle from outside this one's transaction fails, and does not wait.
    pub(crate) fn enclose<F: Future>(&self, work: F) -> impl Future<Output = F::Output> {
        let entry =
            || Enclosing { database: self.shared.clone(), scope: self.scope.clone().map(|scope| scope as _) };
        enclosing::enclose(entry, work)
    }

    fn bound_to(&self, scope: Arc<Scope>, turn: Option<OwnedMutexGuard<()>>) -> Tx {
        let is_outermost_write = scope.writable && turn.is_none();
        let _timer = budget::current().filter(|_| is_outermost_write).and_then(|meter| meter.start_write());
        Tx { db: Db { scope: Some(scope.clone()), ..self.clone() }, level: scope, turn, _timer }
    }
}

impl Tx {
    /// Keeps the writes. For an outermost transaction they are durable when this returns.
    pub async fn commit(self) -> Result<()> {
        let is_outermost_write = self.turn.is_none() && self.level.writable;
        let meter = budget::current().filter(|meter| is_outermost_write && meter.failure().is_none());
        let _commit = meter.map(|meter| meter.start_commit());
        self.commit_without_trimming().await?;
        if is_outermost_write && self.db.shared.log_growth.needs_check() {
            let trim = self.db.trim_changes_if_due();
            drop(self);
            trim.await;
        }
        Ok(())
    }

    pub(crate) async fn commit_without_trimming(&self) -> Result<()> {
        // Writes that other tasks have under way through clones of the handle finish first.
        let _idle = wait::write_lock(&self.level.gate, self.db.shared.options.lock_timeout).await?;
        // What was computed after the budget refused something may be wrong.
        budget::failure()?;
        self.level.commit().await?;
        if self.turn.is_none() && self.level.writable {
            self.db.shared.commits.notify_waiters();
        }
        Ok(())
    }

    /// Discards the writes, as dropping does.
    pub fn rollback(self) {}

    pub(crate) fn engine(&self) -> &Arc<dyn BackendTransaction> {
        &self.level.tx
    }

    pub(crate) fn origin(&self) -> Origin {
        Origin { at: crate::base::clock::now(), actor: self.actor.clone() }
    }
}

impl Deref for Tx {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.db
    }
}

impl Drop for Tx {
    fn drop(&mut self) {
        self.level.abandon();
    }
}

impl fmt::Debug for Tx {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tx").field(&self.db).finish()
    }
}
