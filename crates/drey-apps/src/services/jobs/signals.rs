//! Tells this process's worker of new jobs, so that it need not wait for its next poll.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::time::{Duration, Instant};

use drey_db::Db;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// If a transaction takes longer than this to commit its job, the next poll finds the job instead.
const MAX_COMMIT_WAIT: Duration = Duration::from_secs(60);
/// During a stream of commits, the worker checks for jobs at most this often.
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Signals {
    /// The kinds that may have new jobs.
    new_kinds: Mutex<HashSet<String>>,
    pub arrived: Notify,
    /// The kinds that a transaction has enqueued, and when.
    pending: Mutex<HashMap<String, Instant>>,
    pending_added: Notify,
}

impl Signals {
    /// Signals that a job of this kind has been written through `db`.
    pub fn announce(&self, db: &Db, kind: &str) {
        if db.in_transaction() {
            self.pending.lock().insert(kind.to_owned(), Instant::now());
            self.pending_added.notify_one();
        } else {
            self.new_kinds.lock().insert(kind.to_owned());
            self.arrived.notify_one();
        }
    }

    pub fn take(&self) -> HashSet<String> {
        std::mem::take(&mut self.new_kinds.lock())
    }

    /// Announces the pending kinds after each commit, because any commit may be the one that contains their jobs.
    pub async fn relay_commits(&self, db: &Db) -> Infallible {
        loop {
            // Subscribe before the worker checks, so that no commit is missed in between.
            let committed = db.committed();
            self.pending.lock().retain(|_, since| since.elapsed() < MAX_COMMIT_WAIT);
            let kinds: Vec<_> = self.pending.lock().keys().cloned().collect();
            if kinds.is_empty() {
                self.pending_added.notified().await;
            } else {
                kinds.iter().for_each(|kind| self.announce(db, kind));
                tokio::join!(committed, tokio::time::sleep(MIN_CHECK_INTERVAL));
            }
        }
    }
}
