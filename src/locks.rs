//! State that threads share.

use hashlink::LruCache;
use std::hash::Hash;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Locks even after a panic elsewhere, so that a failed job can still be reported and stopped.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The cache's value under `key`, made first if it has none.
pub fn cached<K: Eq + Hash, V>(cache: &Mutex<LruCache<K, Arc<V>>>, key: K, make: impl FnOnce() -> V) -> Arc<V> {
    let mut cache = lock(cache);
    cache.get(&key).cloned().unwrap_or_else(|| {
        let value = Arc::new(make());
        cache.insert(key, Arc::clone(&value));
        value
    })
}
