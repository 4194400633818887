//! The threads that run models.
//!
//! Threads that share one batch spin between its operators, which costs CPU time. So each batch runs on one thread,
//! and the batches of a call run side by side on the cores that no other call is using.

use crate::cpu::CORES;
use crate::failure::contain;
use crate::locks::lock;
use crate::models::description::IsStopped;
use anyhow::{Context, Result, anyhow, ensure};
use rten::{RunOptions, ThreadPool};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{Builder, Scope, ScopedJoinHandle, scope};

/// Reading a graph recurses.
const STACK_BYTES: usize = 16 << 20;

static IDLE: Mutex<Vec<Arc<ThreadPool>>> = Mutex::new(Vec::new());
static BUSY: AtomicUsize = AtomicUsize::new(0);

/// A pool of one thread, which is lent until this is dropped.
pub struct Worker(Arc<ThreadPool>);

impl Worker {
    fn take() -> Self {
        let idle = lock(&IDLE).pop();
        BUSY.fetch_add(1, Relaxed);
        Self(idle.unwrap_or_else(|| Arc::new(ThreadPool::with_num_threads(1))))
    }

    pub fn options(&self) -> RunOptions {
        RunOptions::default().with_thread_pool(Some(Arc::clone(&self.0)))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        BUSY.fetch_sub(1, Relaxed);
        let mut idle = lock(&IDLE);
        if idle.len() < *CORES {
            idle.push(Arc::clone(&self.0));
        }
    }
}

fn start<'scope, T: Send + 'scope>(
    threads: &'scope Scope<'scope, '_>,
    work: impl FnOnce() -> Result<T> + Send + 'scope,
) -> Result<ScopedJoinHandle<'scope, Result<T>>> {
    let builder = Builder::new().name("skywatch-model".into()).stack_size(STACK_BYTES);
    builder.spawn_scoped(threads, move || contain(work)).context("cannot start a thread")
}

fn finish<T>(thread: ScopedJoinHandle<'_, Result<T>>) -> Result<T> {
    thread.join().map_err(|_| anyhow!("internal error: a model's thread failed"))?
}

/// Runs `work` on a thread of its own. One of rayon's would take up other work whenever it waits for the runtime,
/// and that work may need a lock that the caller holds.
pub fn apart<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    scope(|threads| finish(start(threads, work)?))
}

/// Runs `work` on every batch, and returns all that it gave, in any order. A stop is noticed between batches.
pub fn run_all<B: Sync, T: Send>(
    batches: &[B],
    is_stopped: IsStopped,
    work: impl Fn(&B, &Worker) -> Result<Vec<T>> + Sync,
) -> Result<Vec<T>> {
    let next = AtomicUsize::new(0);
    let run_some = |worker: Worker| -> Result<Vec<T>> {
        let mut results = Vec::new();
        while let Some(batch) = batches.get(next.fetch_add(1, Relaxed)) {
            ensure!(!is_stopped(), "interrupted");
            // A failure leaves the other threads nothing more to do.
            results.extend(contain(|| work(batch, &worker)).inspect_err(|_| next.store(batches.len(), Relaxed))?);
        }
        Ok(results)
    };
    let (run_some, count) = (&run_some, CORES.saturating_sub(BUSY.load(Relaxed)).max(1).min(batches.len()));
    scope(|threads| -> Result<Vec<T>> {
        let (mut started, mut results) = (Vec::new(), Vec::new());
        for _ in 0..count {
            let worker = Worker::take();
            started.push(start(threads, move || run_some(worker))?);
        }
        for thread in started {
            results.extend(finish(thread)?);
        }
        Ok(results)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_batch_is_run_once() {
        let mut results = run_all(&[1, 2, 3, 4], &|| false, |batch: &i32, _| Ok(vec![batch * 2])).unwrap();
        results.sort();
        assert_eq!(results, [2, 4, 6, 8]);
    }

    #[test]
    fn a_stop_and_a_panic_are_errors() {
        assert_eq!(run_all(&[1], &|| true, |_: &i32, _| Ok(vec![0])).unwrap_err().to_string(), "interrupted");
        let panicking = run_all(&[1], &|| false, |_: &i32, _| -> Result<Vec<i32>> { panic!("synthetic") });
        assert_eq!(panicking.unwrap_err().to_string(), "internal error: synthetic");
    }
}
