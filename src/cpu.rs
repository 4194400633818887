//! Heavy work, off the network threads.

use crate::failure::contain;
use anyhow::Result;
use std::sync::LazyLock;
use tokio::sync::{Semaphore, oneshot};
use tokio_util::sync::CancellationToken;

pub static CORES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// Keeps the pool's own queue short, so that urgent work never waits behind a backlog.
static BULK_TURNS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(*CORES * 2));
static LONG_TURNS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(*CORES));
/// Likewise keeps the queue for those short.
static LONG_BULK_TURNS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(*CORES));

/// Runs `work` on the pool of one thread a core.
pub async fn compute<T: Send + 'static>(urgent: bool, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let _turn = if urgent { None } else { Some(BULK_TURNS.acquire().await?) };
    let (done, result) = oneshot::channel();
    rayon::spawn(move || drop(done.send(contain(|| Ok(work())))));
    result.await?
}

/// For work that would hold up that pool, such as a model or another program. No more run at once than there are cores.
/// `work` can ask whether this future has been dropped.
pub async fn compute_long<T: Send + 'static>(
    urgent: bool,
    work: impl FnOnce(&(dyn Fn() -> bool + Sync)) -> Result<T> + Send + 'static,
) -> Result<T> {
    let _place = if urgent { None } else { Some(LONG_BULK_TURNS.acquire().await?) };
    let (turn, stop) = (LONG_TURNS.acquire().await?, CancellationToken::new());
    let _stopping = stop.clone().drop_guard();
    let run = move || {
        let _turn = turn;
        contain(|| work(&|| stop.is_cancelled()))
    };
    tokio::task::spawn_blocking(run).await?
}
