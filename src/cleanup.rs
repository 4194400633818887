//! Tidying that a dropped value leaves to the runtime, and that the runtime's end must not cut off.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

const TIMEOUT: Duration = Duration::from_secs(1);

/// Each unfinished task holds a clone.
static UNFINISHED: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

pub fn spawn(work: impl Future + Send + 'static) {
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        let unfinished = Arc::clone(&UNFINISHED);
        runtime.spawn(async move {
            work.await;
            drop(unfinished);
        });
    }
}

pub async fn finish() {
    let started = Instant::now();
    while Arc::strong_count(&UNFINISHED) > 1 && started.elapsed() < TIMEOUT {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}
