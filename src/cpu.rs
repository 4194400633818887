//! Heavy work, off the network threads.

use crate::failure::contain;
use anyhow::Result;
use std::sync::LazyLock;
use tokio::sync::{Semaphore, oneshot};

pub static CORES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// Keeps the pool's own queue short, so that urgent work never waits behind a backlog.
static BULK_TURNS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(*CORES * 2));

/// Runs `work` on the pool of one thread a core.
pub async fn compute<T: Send + 'static>(urgent: bool, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let _turn = if urgent { None } else { Some(BULK_TURNS.acquire().await?) };
    let (done, result) = oneshot::channel();
    rayon::spawn(move || drop(done.send(contain(|| Ok(work())))));
    result.await?
}
