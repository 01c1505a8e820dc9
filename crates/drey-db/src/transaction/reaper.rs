use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Scope;
use crate::Result;

type Watched = Arc<Mutex<Vec<Weak<Scope>>>>;

/// Ends idle snapshots, which would keep the write-ahead log, or dead rows, from being cleared.
pub(crate) struct Reaper {
    limit: Duration,
    watched: Watched,
    /// The thread starts with the first snapshot, and ends when this is dropped.
    alive: Mutex<Option<mpsc::Sender<()>>>,
}

impl Reaper {
    pub fn new(limit: Duration) -> Self {
        let limit = limit.clamp(Duration::from_millis(1), Duration::from_secs(u32::MAX.into()));
        Self { limit, watched: Watched::default(), alive: Mutex::new(None) }
    }

    pub fn watch(&self, scope: &Arc<Scope>) -> Result<()> {
        let mut alive = self.alive.lock();
        if alive.is_none() {
            let (sender, dropped) = mpsc::channel();
            let watched = self.watched.clone();
            let limit = self.limit;
            std::thread::Builder::new()
                .name("drey-snapshots".into())
                .spawn(move || reap(&watched, limit, &dropped))?;
            *alive = Some(sender);
        }
        let mut watched = self.watched.lock();
        if watched.len() == watched.capacity() {
            watched.retain(|scope| scope.strong_count() > 0);
        }
        watched.push(Arc::downgrade(scope));
        Ok(())
    }
}

fn reap(watched: &Watched, limit: Duration, dropped: &mpsc::Receiver<()>) {
    let mut wake = Instant::now() + limit;
    while dropped.recv_timeout(wake.saturating_duration_since(Instant::now()))
        == Err(RecvTimeoutError::Timeout)
    {
        let now = Instant::now();
        wake = now + limit;
        watched.lock().retain(|scope| {
            let left = scope.upgrade().and_then(|scope| scope.expire_after(limit));
            left.inspect(|left| wake = wake.min(now + *left)).is_some()
        });
    }
}
