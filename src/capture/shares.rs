//! The sockets and the memory that the labelers which a relay lists must share. Those who wait are served in order.

use std::sync::Arc;
use tokio::sync::Semaphore;

/// With more descriptors than this, every listed labeler can have all of its connections.
const AMPLE_DESCRIPTORS: u64 = 1 << 17;
/// About 30,000 labels.
const BACKLOG_CHUNKS: usize = 128;

/// Each kind of connection has its own, since a tail can be held for hours and a probe is waited for.
pub struct Shares {
    pub feeds: Arc<Semaphore>,
    pub tails: Arc<Semaphore>,
    pub probes: Arc<Semaphore>,
    pub sweeps: Arc<Semaphore>,
    /// Replayed chunks that wait for a commit. A labeler asks for one at a time, so the backlogs take turns.
    pub backlog: Arc<Semaphore>,
}

impl Shares {
    /// Leaves a quarter of the process's limit to requests, named labelers and DuckDB.
    pub fn new(descriptors: Option<u64>) -> Self {
        let sixteenth = (descriptors.unwrap_or(u64::MAX).min(AMPLE_DESCRIPTORS) / 16).max(1) as usize;
        let share = |permits: usize| Arc::new(Semaphore::new(permits));
        Self {
            feeds: share(sixteenth * 9),
            tails: share(sixteenth),
            probes: share(sixteenth),
            sweeps: share(sixteenth),
            backlog: share(BACKLOG_CHUNKS),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_limit_has_room_for_every_labeler_and_for_the_rest() {
        let Shares { feeds, tails, probes, sweeps, .. } = Shares::new(Some(1024));
        assert_eq!([feeds, tails, probes, sweeps].map(|share| share.available_permits()), [576, 64, 64, 64]);
        assert!(Shares::new(None).tails.available_permits() > 5000);
    }
}
