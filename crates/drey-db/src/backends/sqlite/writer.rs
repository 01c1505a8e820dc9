//! Group commit. Writers take turns on one connection, each inside a savepoint of a shared transaction. The committing
//! thread queues with them, so it commits all writers that were ahead of it with one sync.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::{Mutex, OwnedMutexGuard, oneshot};

use super::connection::{SqliteConnection, unless_busy};
use crate::base::wait;
use crate::{Error, ErrorKind, Result};

type Shared = Arc<Mutex<Group>>;

pub(super) struct Writer {
    group: Shared,
    committer: mpsc::Sender<Shared>,
    lock_timeout: Duration,
}

struct Group {
    /// This is `None` once the database is closed.
    connection: Option<SqliteConnection>,
    /// The writers whose writes are in the open transaction.
    waiting: Vec<oneshot::Sender<Result<()>>>,
}

impl Group {
    fn connection(&self) -> Result<&SqliteConnection> {
        self.connection.as_ref().ok_or_else(Error::closed)
    }

    /// Commits the pending writes, and returns a function that sends the result to each waiting writer.
    fn commit(&mut self) -> impl FnOnce() + use<> {
        let waiting = std::mem::take(&mut self.waiting);
        let mut outcome = Ok(());
        if let Some(connection) = self.connection.as_ref().filter(|_| !waiting.is_empty()) {
            outcome = connection.execute("COMMIT", []).map(drop);
            abandon(connection);
        }
        move || waiting.into_iter().for_each(|waiter| drop(waiter.send(outcome.clone())))
    }
}

fn abandon(connection: &SqliteConnection) {
    if connection.in_transaction() {
        // If even this fails, the next BEGIN reports it.
        let _ = connection.execute("ROLLBACK", []);
    }
}

pub(super) fn rolled_back() -> Error {
    Error::new(ErrorKind::Storage, "SQLite rolled the transaction back after a failure, such as a full disk")
}

impl Writer {
    pub fn start(connection: SqliteConnection, lock_timeout: Duration) -> Result<Self> {
        let (committer, requests) = mpsc::channel::<Shared>();
        std::thread::Builder::new().name("drey-commit".into()).spawn(move || {
            for group in requests {
                let acknowledge = pollster::block_on(group.lock()).commit();
                // The group is dropped first, so that a caller who now drops the database really closes it.
                drop(group);
                acknowledge();
            }
        })?;
        let group = Arc::new(Mutex::new(Group { connection: Some(connection), waiting: Vec::new() }));
        Ok(Self { group, committer, lock_timeout })
    }

    /// Waits for the write lock. With `commits_first`, the earlier writers' work is committed first.
    pub async fn lock(&self, commits_first: bool) -> Result<WriteGuard> {
        let committer = self.committer.clone();
        let timeout = self.lock_timeout;
        let mut group = wait::write_lock(&self.group, timeout).await?;
        let joins_others = !group.waiting.is_empty();
        let begin = |group: &Group| {
            group.connection()?.invalidate_layouts();
            unless_busy(group.connection()?.execute("BEGIN IMMEDIATE", []))
        };
        if joins_others && !commits_first {
            let guard = WriteGuard { group, committer, has_savepoint: true, ended: false };
            return guard.group.connection()?.execute("SAVEPOINT turn", []).map(|_| guard);
        } else if !joins_others && begin(&group)?.is_some() {
            return Ok(WriteGuard { group, committer, has_savepoint: false, ended: false });
        }
        crate::base::pool::unblock(move || {
            group.commit()();
            wait::retry(timeout, || begin(&group))?;
            Ok(WriteGuard { group, committer, has_savepoint: false, ended: false })
        })
        .await
    }

    /// Runs `work` on the connection outside any transaction, while writers wait.
    pub async fn run_exclusively<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Option<SqliteConnection>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut group = wait::write_lock(&self.group, self.lock_timeout).await?;
        crate::base::pool::unblock(move || {
            group.commit()();
            work(&mut group.connection)
        })
        .await
    }

    pub async fn close(&self) -> Result<()> {
        self.run_exclusively(|connection| {
            *connection = None;
            Ok(())
        })
        .await
    }
}

/// One writer's exclusive use of the connection. Dropping it undoes only that writer's work.
pub(super) struct WriteGuard {
    group: OwnedMutexGuard<Group>,
    committer: mpsc::Sender<Shared>,
    /// Whether others wrote earlier in the same transaction, so that this writer has a savepoint.
    has_savepoint: bool,
    ended: bool,
}

impl WriteGuard {
    pub fn connection(&mut self) -> Result<&mut SqliteConnection> {
        // Outside the transaction, each statement would commit by itself.
        self.group
            .connection
            .as_mut()
            .filter(|connection| connection.in_transaction())
            .ok_or_else(rolled_back)
    }

    pub fn commit(mut self) -> BoxFuture<'static, Result<()>> {
        let queued = self.queue();
        Box::pin(async move { queued?.await.unwrap_or_else(|_| Err(rolled_back())) })
    }

    fn queue(&mut self) -> Result<oneshot::Receiver<Result<()>>> {
        self.connection()?;
        if self.has_savepoint {
            self.connection()?.execute("RELEASE turn", [])?;
        } else {
            self.committer.send(OwnedMutexGuard::mutex(&self.group).clone()).map_err(|_| Error::closed())?;
        }
        let (sender, receiver) = oneshot::channel();
        self.group.waiting.push(sender);
        self.ended = true;
        Ok(receiver)
    }
}

impl Drop for WriteGuard {
    fn drop(&mut self) {
        let Some(connection) = self.group.connection.as_ref().filter(|_| !self.ended) else { return };
        connection.invalidate_layouts();
        if !self.has_savepoint || connection.script("ROLLBACK TO turn; RELEASE turn").is_err() {
            abandon(connection);
            self.group.waiting.clear();
        }
    }
}
