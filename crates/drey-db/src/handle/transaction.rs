use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use crate::engine::{BackendTransaction, Mode, Origin};
use crate::transaction::{Guard, OpenTransaction};
use crate::{Db, Result};

/// An open transaction or snapshot. It dereferences to [`Db`], and rolls back unless it is committed.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let db = Db::open("memory:").await?;
/// let tx = db.begin().await?;
/// tx.collection("orders").insert(json!({"_id": 1})).await?;
/// tx.collection("invoices").insert(json!({"order": 1})).await?;
/// tx.commit().await?;
/// assert_eq!(db.collection("invoices").all().count().await?, 1);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[must_use = "a transaction rolls back when it is dropped"]
pub struct Tx {
    guard: Guard,
    db: Db,
}

impl Db {
    /// Runs `work` in a transaction, which commits if `work` succeeds. An error, a panic or a dropped future
    /// rolls it back. Inside another transaction, only this part is rolled back.
    ///
    /// ```
    /// # use drey::{Db, Update};
    /// # drey::block_on(async {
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
        let output = tx.context.enclose(work(&tx.db)).await?;
        tx.commit().await.map(|()| output)
    }

    /// Starts a transaction that may write, to be ended by [`Tx::commit`].
    pub async fn begin(&self) -> Result<Tx> {
        self.begin_writing(Mode::LongWrite).await
    }

    /// Starts a read-only view of the database as it is now. Inside a transaction, it is a view of that.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// let db = Db::open("memory:").await?;
    /// let snapshot = db.snapshot().await?;
    /// db.collection("books").insert(json!({"title": "Emma"})).await?;
    /// assert_eq!(snapshot.collection("books").all().count().await?, 0);
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub async fn snapshot(&self) -> Result<Tx> {
        self.context.snapshot().await.map(Tx::new)
    }

    /// Takes the lock `name` until this transaction ends, and waits for it up to the lock time-out. On the
    /// embedded engines a transaction already excludes all others.
    ///
    /// This makes "check, then insert" safe on every engine, if each writer takes the same lock before it checks:
    ///
    /// ```
    /// # use drey::{Db, field};
    /// # drey::block_on(async {
    /// # let db = Db::open("memory:").await?;
    /// db.transaction(async |tx| {
    ///     tx.lock("seats of flight 7").await?;
    ///     let seats = tx.collection("seats");
    ///     if seats.find(field("flight").eq(7)).count().await? < 180 {
    ///         seats.insert(drey::serde_json::json!({"flight": 7})).await?;
    ///     }
    ///     Ok(())
    /// })
    /// .await
    /// # }).unwrap();
    /// ```
    pub async fn lock(&self, name: &str) -> Result<()> {
        self.take_lock(name, true).await.map(drop)
    }

    /// Like [`lock`](Self::lock), but returns false instead of waiting.
    pub async fn try_lock(&self, name: &str) -> Result<bool> {
        self.take_lock(name, false).await
    }

    /// Returns whether other transactions may write concurrently with this one.
    #[doc(hidden)]
    pub fn shares_writing(&self) -> bool {
        self.context.scope.as_ref().is_some_and(|scope| scope.tx.shares_writing())
    }

    pub(crate) async fn begin_writing(&self, mode: Mode) -> Result<Tx> {
        self.context.begin_writing(mode).await.map(Tx::new)
    }

    async fn take_lock(&self, name: &str, wait: bool) -> Result<bool> {
        self.context.require_transaction("a lock")?;
        let tx = self.begin_writing(Mode::Write).await?;
        let taken = tx.engine().lock(&format!("user:{name}"), wait).await?;
        tx.commit().await.map(|()| taken)
    }
}

impl Tx {
    pub(super) fn new(OpenTransaction { guard, context }: OpenTransaction) -> Self {
        Self { guard, db: Db { context } }
    }

    /// Commits the writes. For an outermost transaction they are durable when this returns.
    pub async fn commit(self) -> Result<()> {
        let cleanup = self.guard.commit(&self.db.context).await?;
        drop(self);
        cleanup.await;
        Ok(())
    }

    /// Discards the writes, as dropping does.
    pub fn rollback(self) {}

    pub(crate) fn engine(&self) -> &Arc<dyn BackendTransaction> {
        self.guard.engine()
    }

    pub(crate) fn origin(&self) -> Origin {
        self.context.origin()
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
        // The guard rolls back. This impl stays because it is part of the released API.
    }
}

impl fmt::Debug for Tx {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tx").field(&self.db).finish()
    }
}
