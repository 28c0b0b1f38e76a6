//! A least-recently-used cache that is bounded in bytes.

use std::hash::Hash;

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use crate::lock::Mutex;

/// Any thread may use it. Values are cloned under its lock, so that must be cheap.
pub(crate) struct Cache<K, V> {
    /// In bytes.
    limit: usize,
    state: Mutex<CacheContents<K, V>>,
}

struct CacheContents<K, V> {
    items: LruCache<K, CachedValue<V>, FxBuildHasher>,
    bytes: usize,
}

struct CachedValue<V> {
    value: V,
    bytes: usize,
}

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    pub fn new(limit: usize) -> Self {
        let items = LruCache::unbounded_with_hasher(FxBuildHasher);
        Self { limit, state: Mutex::leaf(CacheContents { items, bytes: 0 }) }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.state.lock().items.get(key).map(|cached| cached.value.clone())
    }

    pub fn clear(&self) {
        let mut state = self.state.lock();
        state.items.clear();
        state.bytes = 0;
    }

    pub fn remove(&self, key: &K) {
        let mut state = self.state.lock();
        if let Some(removed) = state.items.pop(key) {
            state.bytes -= removed.bytes;
        }
    }

    /// Adds a value of the given size. The newest value stays even if it alone is over the limit.
    pub fn insert(&self, key: K, value: V, bytes: usize) {
        let mut state = self.state.lock();
        state.bytes += bytes;
        if let Some(replaced) = state.items.put(key, CachedValue { value, bytes }) {
            state.bytes -= replaced.bytes;
        }
        while state.bytes > self.limit && state.items.len() > 1 {
            if let Some((_, evicted)) = state.items.pop_lru() {
                state.bytes -= evicted.bytes;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(cache: &Cache<char, ()>) -> String {
        ('a'..='z').filter(|key| cache.get(key).is_some()).collect()
    }

    #[test]
    fn the_least_recently_used_goes_first_and_the_newest_always_stays() {
        let cache = Cache::new(10);
        cache.insert('a', (), 5);
        cache.insert('b', (), 5);
        cache.get(&'a');
        cache.insert('c', (), 5);
        assert_eq!(keys(&cache), "ac");
        cache.insert('d', (), 11);
        assert_eq!(keys(&cache), "d");
    }

    #[test]
    fn a_value_that_is_replaced_or_removed_gives_its_bytes_back() {
        let cache = Cache::new(10);
        cache.insert('a', (), 8);
        cache.insert('a', (), 2);
        cache.insert('b', (), 8);
        cache.remove(&'b');
        cache.insert('c', (), 8);
        assert_eq!(keys(&cache), "ac");
    }
}
