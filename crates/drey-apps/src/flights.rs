//! Lets one caller at a time work on a key, so that the others find its result.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::sync::{Mutex, OwnedMutexGuard};

#[derive(Default)]
pub(crate) struct Flights(parking_lot::Mutex<HashMap<String, Weak<Mutex<()>>>>);

impl Flights {
    /// The turn, and whether another caller had it first.
    pub async fn turn(&self, key: &str) -> (OwnedMutexGuard<()>, bool) {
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
            Ok(turn) => (turn, false),
            Err(_) => (lock.lock_owned().await, true),
        }
    }
}
