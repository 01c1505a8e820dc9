use hashlink::LruCache;
use parking_lot::Mutex;

/// What an entry takes beside its key and its value.
const OVERHEAD: u64 = 256;

/// Values up to a sum of bytes. Those that were not used for longest make room.
pub(crate) struct RecentlyUsed<V> {
    most_bytes: u64,
    held: Mutex<Held<V>>,
}

struct Held<V> {
    entries: LruCache<String, (V, u64)>,
    bytes: u64,
}

impl<V: Clone> RecentlyUsed<V> {
    pub fn new(most_bytes: u64) -> Self {
        Self { most_bytes, held: Mutex::new(Held { entries: LruCache::new_unbounded(), bytes: 0 }) }
    }

    pub fn get(&self, key: &str) -> Option<V> {
        self.held.lock().entries.get(key).map(|(value, _)| value.clone())
    }

    /// Without a value, or with one whose `bytes` can never fit, the key has none afterwards.
    pub fn set(&self, key: &str, value: Option<V>, bytes: usize) {
        let (mut held, bytes) = (self.held.lock(), (key.len() + bytes) as u64 + OVERHEAD);
        held.bytes -= held.entries.remove(key).map_or(0, |(_, bytes)| bytes);
        let Some(value) = value.filter(|_| bytes <= self.most_bytes) else { return };
        while held.bytes + bytes > self.most_bytes
            && let Some((_, (_, freed))) = held.entries.remove_lru()
        {
            held.bytes -= freed;
        }
        held.entries.insert(key.to_owned(), (value, bytes));
        held.bytes += bytes;
    }
}

#[test]
fn the_longest_unused_makes_room_and_a_giant_evicts_only_itself() {
    let kept = RecentlyUsed::new(3000);
    let present = || ["a", "b", "c"].map(|key| kept.get(key).is_some());
    ["a", "b"].into_iter().for_each(|key| kept.set(key, Some(()), 1000));
    kept.get("a");
    kept.set("c", Some(()), 1000);
    assert_eq!(present(), [true, false, true]);
    kept.set("c", Some(()), 3000);
    assert_eq!(present(), [true, false, false]);
}
