//! A lock for each key, so that one caller computes a value and the others find the result.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::sync::{Mutex, OwnedMutexGuard};

#[derive(Default)]
pub(crate) struct KeyLocks(parking_lot::Mutex<HashMap<String, Weak<Mutex<()>>>>);

impl KeyLocks {
    /// Locks `key`. Also returns whether this caller had to wait for another.
    pub async fn lock(&self, key: &str) -> (OwnedMutexGuard<()>, bool) {
        let lock = {
            let mut locks = self.0.lock();
            if locks.len() == locks.capacity() {
                locks.retain(|_, lock| lock.strong_count() > 0);
            }
            locks.get(key).and_then(Weak::upgrade).unwrap_or_else(|| {
                let lock = Arc::default();
                locks.insert(key.to_owned(), Arc::downgrade(&lock));
                lock
            })
        };
        match lock.clone().try_lock_owned() {
            Ok(guard) => (guard, false),
            Err(_) => (lock.lock_owned().await, true),
        }
    }
}
