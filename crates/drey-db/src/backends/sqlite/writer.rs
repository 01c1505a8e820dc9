//! Group commit. Writers take turns on one connection, each inside a savepoint of a shared transaction. The
//! committing thread queues with them, so it commits all who were ahead of it with one sync.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::{Mutex, OwnedMutexGuard, oneshot};

use super::connection::{Link, unless_busy};
use crate::base::wait;
use crate::{Error, ErrorKind, Result};

type Shared = Arc<Mutex<Group>>;

pub(super) struct Writer {
    group: Shared,
    committer: mpsc::Sender<Shared>,
    lock_timeout: Duration,
}

struct Group {
    /// `None` once the database is closed.
    link: Option<Link>,
    /// Those whose writes are in the open transaction.
    waiting: Vec<oneshot::Sender<Result<()>>>,
}

impl Group {
    fn link(&self) -> Result<&Link> {
        self.link.as_ref().ok_or_else(Error::closed)
    }

    /// Commits for those who wait, and answers the letters to send them.
    fn commit(&mut self) -> impl FnOnce() + use<> {
        let waiting = std::mem::take(&mut self.waiting);
        let mut outcome = Ok(());
        if let Some(link) = self.link.as_ref().filter(|_| !waiting.is_empty()) {
            outcome = link.execute("COMMIT", []).map(drop);
            abandon(link);
        }
        move || waiting.into_iter().for_each(|waiter| drop(waiter.send(outcome.clone())))
    }
}

fn abandon(link: &Link) {
    if link.in_transaction() {
        // If even this fails, the next BEGIN reports it.
        let _ = link.execute("ROLLBACK", []);
    }
}

pub(super) fn rolled_back() -> Error {
    Error::new(ErrorKind::Storage, "SQLite rolled the transaction back after a failure, such as a full disk")
}

impl Writer {
    pub fn start(link: Link, lock_timeout: Duration) -> Result<Self> {
        let (committer, requests) = mpsc::channel::<Shared>();
        std::thread::Builder::new().name("drey-commit".into()).spawn(move || {
            for group in requests {
                let acknowledge = pollster::block_on(group.lock()).commit();
                // First let go, so that a caller who now drops the database really closes it.
                drop(group);
                acknowledge();
            }
        })?;
        let group = Arc::new(Mutex::new(Group { link: Some(link), waiting: Vec::new() }));
        Ok(Self { group, committer, lock_timeout })
    }

    /// Waits for the write lock. A turn taken `alone` first commits for those before it.
    pub async fn turn(&self, alone: bool) -> Result<Turn> {
        let (committer, timeout) = (self.committer.clone(), self.lock_timeout);
        let mut group = wait::write_lock(&self.group, timeout).await?;
        let joins = !group.waiting.is_empty();
        let begin = |group: &Group| {
            group.link()?.invalidate_layouts();
            unless_busy(group.link()?.execute("BEGIN IMMEDIATE", []))
        };
        if joins && !alone {
            let turn = Turn { group, committer, joins, ended: false };
            return turn.group.link()?.execute("SAVEPOINT turn", []).map(|_| turn);
        } else if !joins && begin(&group)?.is_some() {
            return Ok(Turn { group, committer, joins, ended: false });
        }
        crate::base::pool::unblock(move || {
            group.commit()();
            wait::retry(timeout, || begin(&group))?;
            Ok(Turn { group, committer, joins: false, ended: false })
        })
        .await
    }

    /// Runs `work` on the connection outside any transaction, while writers wait.
    pub async fn alone<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Option<Link>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut group = wait::write_lock(&self.group, self.lock_timeout).await?;
        crate::base::pool::unblock(move || {
            group.commit()();
            work(&mut group.link)
        })
        .await
    }

    pub async fn close(&self) -> Result<()> {
        self.alone(|link| {
            *link = None;
            Ok(())
        })
        .await
    }
}

/// One writer's hold on the connection. Dropping it undoes that writer's work alone.
pub(super) struct Turn {
    group: OwnedMutexGuard<Group>,
    committer: mpsc::Sender<Shared>,
    /// Others wrote before this turn, so it has a savepoint.
    joins: bool,
    ended: bool,
}

impl Turn {
    pub fn link(&mut self) -> Result<&mut Link> {
        // Outside the transaction, each statement would commit by itself.
        self.group.link.as_mut().filter(|link| link.in_transaction()).ok_or_else(rolled_back)
    }

    pub fn commit(mut self) -> BoxFuture<'static, Result<()>> {
        let queued = self.queue();
        Box::pin(async move { queued?.await.unwrap_or_else(|_| Err(rolled_back())) })
    }

    fn queue(&mut self) -> Result<oneshot::Receiver<Result<()>>> {
        self.link()?;
        if self.joins {
            self.link()?.execute("RELEASE turn", [])?;
        } else {
            self.committer.send(OwnedMutexGuard::mutex(&self.group).clone()).map_err(|_| Error::closed())?;
        }
        let (sender, receiver) = oneshot::channel();
        self.group.waiting.push(sender);
        self.ended = true;
        Ok(receiver)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let Some(link) = self.group.link.as_ref().filter(|_| !self.ended) else { return };
        link.invalidate_layouts();
        if !self.joins || link.script("ROLLBACK TO turn; RELEASE turn").is_err() {
            abandon(link);
            self.group.waiting.clear();
        }
    }
}
