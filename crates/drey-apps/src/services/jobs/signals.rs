//! Tells this process's worker of new jobs, so that it need not wait for its next poll.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::time::{Duration, Instant};

use drey_db::Db;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// A transaction that takes longer than this to commit its job leaves it to the poll.
const EXPECTED_FOR: Duration = Duration::from_secs(60);
/// Under a stream of commits, the worker looks no more often than this.
const LEAST_GAP: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Signals {
    /// The kinds that may have new jobs.
    fresh: Mutex<HashSet<String>>,
    pub arrived: Notify,
    /// The kinds that a transaction has enqueued, and when.
    expected: Mutex<HashMap<String, Instant>>,
    expecting: Notify,
}

impl Signals {
    /// A job of this kind has been written through `db`.
    pub fn announce(&self, db: &Db, kind: &str) {
        if db.in_transaction() {
            self.expected.lock().insert(kind.to_owned(), Instant::now());
            self.expecting.notify_one();
        } else {
            self.fresh.lock().insert(kind.to_owned());
            self.arrived.notify_one();
        }
    }

    pub fn take(&self) -> HashSet<String> {
        std::mem::take(&mut self.fresh.lock())
    }

    /// Announces the expected kinds after each commit, since any may be the one that holds their jobs.
    pub async fn relay_commits(&self, db: &Db) -> Infallible {
        loop {
            // Taken before the worker looks, so that no commit falls between the two.
            let committed = db.committed();
            self.expected.lock().retain(|_, since| since.elapsed() < EXPECTED_FOR);
            let kinds: Vec<_> = self.expected.lock().keys().cloned().collect();
            if kinds.is_empty() {
                self.expecting.notified().await;
            } else {
                kinds.iter().for_each(|kind| self.announce(db, kind));
                tokio::join!(committed, tokio::time::sleep(LEAST_GAP));
            }
        }
    }
}
