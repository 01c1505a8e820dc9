use hashlink::LruCache;
use parking_lot::Mutex;

/// The bytes that an entry uses in addition to its key and its value.
const OVERHEAD: u64 = 256;

/// A cache with a size limit in bytes. It evicts the least recently used entries first.
pub(crate) struct RecentlyUsed<V> {
    max_bytes: u64,
    state: Mutex<State<V>>,
}

struct State<V> {
    entries: LruCache<String, (V, u64)>,
    bytes: u64,
}

impl<V: Clone> RecentlyUsed<V> {
    pub fn new(max_bytes: u64) -> Self {
        Self { max_bytes, state: Mutex::new(State { entries: LruCache::new_unbounded(), bytes: 0 }) }
    }

    pub fn get(&self, key: &str) -> Option<V> {
        self.state.lock().entries.get(key).map(|(value, _)| value.clone())
    }

    /// Stores `value`, or removes the key if `value` is `None` or too large to ever fit.
    pub fn set(&self, key: &str, value: Option<V>, bytes: usize) {
        let mut state = self.state.lock();
        let bytes = (key.len() + bytes) as u64 + OVERHEAD;
        state.bytes -= state.entries.remove(key).map_or(0, |(_, bytes)| bytes);
        let Some(value) = value.filter(|_| bytes <= self.max_bytes) else { return };
        while state.bytes + bytes > self.max_bytes
            && let Some((_, (_, freed))) = state.entries.remove_lru()
        {
            state.bytes -= freed;
        }
        state.entries.insert(key.to_owned(), (value, bytes));
        state.bytes += bytes;
    }
}

#[test]
fn evicts_the_least_recently_used_and_an_oversized_value_evicts_only_itself() {
    let cache = RecentlyUsed::new(3000);
    let present = || ["a", "b", "c"].map(|key| cache.get(key).is_some());
    ["a", "b"].into_iter().for_each(|key| cache.set(key, Some(()), 1000));
    cache.get("a");
    cache.set("c", Some(()), 1000);
    assert_eq!(present(), [true, false, true]);
    cache.set("c", Some(()), 3000);
    assert_eq!(present(), [true, false, false]);
}
