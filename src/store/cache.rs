//! A least-recently-used cache that is bounded in bytes.

use std::hash::Hash;

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use crate::lock::Mutex;

pub(crate) struct Cache<K, V> {
    limit: usize,
    state: Mutex<State<K, V>>,
}

struct State<K, V> {
    items: LruCache<K, (V, usize), FxBuildHasher>,
    bytes: usize,
}

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    pub fn new(limit: usize) -> Self {
        let items = LruCache::unbounded_with_hasher(FxBuildHasher);
        Self { limit, state: Mutex::leaf(State { items, bytes: 0 }) }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.state.lock().items.get(key).map(|(value, _)| value.clone())
    }

    pub fn remove(&self, key: &K) {
        let mut state = self.state.lock();
        state.bytes -= state.items.pop(key).map_or(0, |(_, bytes)| bytes);
    }

    /// Adds a value of the given size. The newest value stays even if it alone is over the limit.
    pub fn insert(&self, key: K, value: V, bytes: usize) {
        let mut state = self.state.lock();
        let replaced = state.items.put(key, (value, bytes)).map_or(0, |(_, bytes)| bytes);
        state.bytes = state.bytes + bytes - replaced;
        while state.bytes > self.limit && state.items.len() > 1 {
            state.bytes -= state.items.pop_lru().map_or(0, |(_, (_, bytes))| bytes);
        }
    }
}
