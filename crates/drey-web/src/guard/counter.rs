//! The storage for the counts of rate limits.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::Result;

const MAX_KEYS: usize = 100_000;

/// The number of hits in a key's current window, and the time until that window ends.
///
/// ```
/// use std::time::Duration;
///
/// use drey::web::Hits;
///
/// // What a `Counter` returns for the third hit, 20 seconds into a window of a minute.
/// let hits = Hits::new(3, Duration::from_secs(40));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hits {
    pub(super) count: u64,
    pub(super) left: Duration,
}

impl Hits {
    /// Creates a count of hits in a window that ends after `left`.
    pub fn new(count: u64, left: Duration) -> Self {
        Self { count, left }
    }
}

/// A store in which [rate limits](crate::Site::count_rates_in) keep their counts.
///
/// This counter wraps another, so that two sites can share it without sharing their counts.
///
/// ```
/// use std::sync::Arc;
/// use std::time::Duration;
///
/// use drey::prelude::*;
/// use drey::web::{Counter, Hits};
///
/// struct Prefixed<C>(&'static str, C);
///
/// #[drey::async_trait]
/// impl<C: Counter> Counter for Prefixed<C> {
///     async fn hit(&self, key: &str, window: Duration) -> drey::web::Result<Hits> {
///         self.1.hit(&format!("{}:{key}", self.0), window).await
///     }
/// }
///
/// fn install(site: &Site, shared: impl Counter) {
///     site.count_rates_in(Arc::new(Prefixed("shop", shared)));
/// }
/// ```
#[async_trait]
pub trait Counter: Send + Sync + 'static {
    /// Counts a hit, and returns the key's total. The first hit of a key opens its window.
    async fn hit(&self, key: &str, window: Duration) -> Result<Hits>;
}

/// Counts in this process. It stores a hash of each key, so that a long key uses no more memory.
#[derive(Default)]
pub(super) struct InMemory {
    hasher: RandomState,
    windows: Mutex<HashMap<u64, (u64, Instant)>>,
}

impl InMemory {
    fn count(&self, key: &str, window: Duration) -> Hits {
        let key = self.hasher.hash_one(key);
        let now = Instant::now();
        let mut windows = self.windows.lock();
        if windows.len() >= MAX_KEYS {
            // The highest counts are kept, so that a flood of new keys cannot unblock a blocked one.
            let mut open: Vec<_> = windows.drain().filter(|(_, (_, end))| *end > now).collect();
            open.sort_unstable_by_key(|(_, window)| std::cmp::Reverse(*window));
            windows.extend(open.into_iter().take(MAX_KEYS * 3 / 4));
        }
        let (count, end) = windows.entry(key).or_insert((0, now));
        if *end <= now {
            (*count, *end) = (0, now + window);
        }
        *count += 1;
        Hits { count: *count, left: *end - now }
    }
}

#[async_trait]
impl Counter for InMemory {
    async fn hit(&self, key: &str, window: Duration) -> Result<Hits> {
        Ok(self.count(key, window))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_keys_takes_bounded_room_and_frees_nobody() {
        let counter = InMemory::default();
        let hour = Duration::from_secs(3600);
        for _ in 0..5 {
            counter.count("blocked", hour);
        }
        for key in 0..2 * MAX_KEYS {
            counter.count(&key.to_string(), hour);
        }
        assert!(counter.windows.lock().len() <= MAX_KEYS);
        assert_eq!(counter.count("blocked", hour).count, 6);
    }
}
