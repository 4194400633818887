//! Tells, without a scan of the tables, that a subject has never been queued. Most labels name such a subject.

use crate::store::subjects;
use anyhow::Result;
use duckdb::Connection;

/// A call that queues only a few times is better off scanning than holding four bytes for each subject.
const SCANS_BEFORE_LOADING: usize = 3;
const BUCKETS: usize = 1 << 16;

/// Holds 48 bits of each subject's key. A wrong "maybe" costs only a scan.
#[derive(Default)]
pub struct KnownSubjects {
    /// Empty until it is loaded.
    buckets: Vec<Vec<u32>>,
    scans: usize,
}

impl KnownSubjects {
    /// Those of the keys that may have a row. All of them count as known from now on, so every new row must pass here.
    pub fn sift(&mut self, db: &Connection, keys: impl Iterator<Item = i64>) -> Result<Vec<i64>> {
        self.scans += 1;
        if self.scans <= SCANS_BEFORE_LOADING {
            return Ok(keys.collect());
        }
        if self.buckets.is_empty() {
            let mut loaded = Self { buckets: vec![Vec::new(); BUCKETS], scans: self.scans };
            subjects::scan_keys(db, |key, _| loaded.push(key))?;
            *self = loaded;
        }
        Ok(keys.filter(|key| !self.insert(*key)).collect())
    }

    /// Until then, `sift` lets every key through.
    pub fn is_loaded(&self) -> bool {
        !self.buckets.is_empty()
    }

    /// Says whether the key is new.
    fn insert(&mut self, key: i64) -> bool {
        let is_new = !self.buckets[bucket_of(key)].contains(&(key as u32));
        if is_new {
            self.push(key);
        }
        is_new
    }

    fn push(&mut self, key: i64) {
        let bucket = &mut self.buckets[bucket_of(key)];
        // Doubling would waste a third of the memory.
        if bucket.len() == bucket.capacity() {
            bucket.reserve_exact(bucket.len() / 8 + 8);
        }
        bucket.push(key as u32);
    }
}

fn bucket_of(key: i64) -> usize {
    (key as u64 >> 48) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_is_new_once() {
        let mut known = KnownSubjects { buckets: vec![Vec::new(); BUCKETS], scans: 0 };
        let mut random = fastrand::Rng::with_seed(1);
        let keys: Vec<i64> = (0..100_000).map(|_| random.i64(..)).collect();
        assert!(keys.iter().all(|key| known.insert(*key)));
        assert!(!keys.iter().any(|key| known.insert(*key)));
    }
}
