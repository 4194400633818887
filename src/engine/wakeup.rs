//! Asks a task to look for work, and tells when it has.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use tokio::sync::Notify;

#[derive(Default)]
pub struct Wakeup {
    raised: AtomicU64,
    served: AtomicU64,
    wake: Notify,
}

/// What was raised before it began counts as served once it is dropped.
pub struct Serving<'a>(&'a Wakeup, u64);

impl Wakeup {
    pub fn raise(&self) {
        self.raised.fetch_add(1, SeqCst);
        self.wake.notify_one();
    }

    pub fn is_served(&self) -> bool {
        self.served.load(SeqCst) >= self.raised.load(SeqCst)
    }

    pub async fn next(&self) -> Serving<'_> {
        while self.is_served() {
            self.wake.notified().await;
        }
        Serving(self, self.raised.load(SeqCst))
    }
}

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        self.0.served.store(self.1, SeqCst);
    }
}
