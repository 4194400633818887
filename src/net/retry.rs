//! How long to wait before trying again.

use super::Fault;
use crate::atproto::datetime::Time;
use std::time::Duration;

#[derive(Debug, Clone, Copy)]
pub struct Backoff {
    first: Duration,
    factor: u32,
    longest: Duration,
}

pub const RECONNECT: Backoff =
    Backoff { first: Duration::from_millis(250), factor: 2, longest: Duration::from_secs(60) };
/// For a labeler that a relay lists. Many of those are gone for good.
pub const LISTED: Backoff =
    Backoff { first: Duration::from_secs(1), factor: 4, longest: Duration::from_secs(6 * 3600) };
/// For what is waited for: a labeler's key, a rule's action, and a blob's removal.
pub const LOOKUP: Backoff = Backoff { first: Duration::from_secs(2), factor: 2, longest: Duration::from_secs(120) };
/// For content, a labeler's declaration included. It never gives up.
pub const FETCH: Backoff = Backoff { first: Duration::from_secs(1), factor: 3, longest: Duration::from_secs(86_400) };

impl Backoff {
    /// The wait after that many failures in a row, with up to a quarter added so that retries spread out.
    pub fn after(&self, failures: u32) -> Duration {
        let wait = self.first.saturating_mul(self.factor.saturating_pow(failures.saturating_sub(1))).min(self.longest);
        wait.mul_f64(1.0 + fastrand::f64() / 4.0)
    }

    /// As `after`, but no sooner than the server asked.
    pub fn after_fault(&self, failures: u32, fault: &Fault) -> Duration {
        let asked = if let Fault::Throttled { until, .. } = fault { until.since(Time::now()) } else { Duration::ZERO };
        self.after(failures).max(asked)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fetches_are_retried_within_seconds_and_then_daily() {
        assert!(FETCH.after(1) + FETCH.after(2) <= Duration::from_secs(5));
        for failures in [12, 1000, u32::MAX] {
            assert!((86_400..=108_000).contains(&FETCH.after(failures).as_secs()));
        }
    }
}
