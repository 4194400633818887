//! How much an untrusted labeler may send in a day, so that it cannot fill the disk.

use std::time::{Duration, Instant};

const DAY: Duration = Duration::from_secs(86_400);
/// Several times the size of a usual label. Larger frames count as more labels.
const BYTES_PER_LABEL: usize = 1024;

/// Its day begins with the first label.
pub struct Allowance {
    pub labels_a_day: u64,
    spent: u64,
    began: Option<Instant>,
}

impl Allowance {
    pub fn new(labels_a_day: u64) -> Self {
        Self { labels_a_day, spent: 0, began: None }
    }

    /// Counts what has been read, whether or not it is kept.
    pub fn spend(&mut self, frames: usize, labels: usize, bytes: usize, now: Instant) {
        if self.began.is_none_or(|began| now >= began + DAY) {
            (self.spent, self.began) = (0, Some(now));
        }
        self.spent += frames.max(labels).max(bytes / BYTES_PER_LABEL) as u64;
    }

    /// The rest of the day, if the labeler has gone over its allowance.
    pub fn wait(&self, now: Instant) -> Option<Duration> {
        let left = (self.began? + DAY).saturating_duration_since(now);
        (self.spent > self.labels_a_day && !left.is_zero()).then_some(left)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_allowance_that_is_spent_comes_back_after_a_day() {
        let (mut allowance, start) = (Allowance::new(10), Instant::now());
        allowance.spend(10, 10, 3000, start);
        assert_eq!(allowance.wait(start), None);

        allowance.spend(1, 1, 300, start + DAY / 4);
        assert_eq!([allowance.wait(start + DAY / 2), allowance.wait(start + DAY)], [Some(DAY / 2), None]);

        allowance.spend(10, 10, 3000, start + DAY);
        assert_eq!(allowance.wait(start + DAY), None);
    }

    #[test]
    fn frames_without_labels_and_large_frames_count_too() {
        for (frames, labels, bytes) in [(11, 0, 11), (1, 11, 3000), (1, 0, 11 << 10)] {
            let (mut allowance, now) = (Allowance::new(10), Instant::now());
            allowance.spend(frames, labels, bytes, now);
            assert_eq!(allowance.wait(now), Some(DAY));
        }
    }
}
