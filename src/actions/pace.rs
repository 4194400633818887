//! Keeps our labels within the rates that the AppView takes. It counts what is stored, so a restart changes nothing.

use crate::atproto::datetime::Time;
use crate::config::RateLimit;
use crate::store::issued_labels::count_between;
use anyhow::Result;
use duckdb::Connection;
use std::time::Duration;

/// Of each longer limit, one part in this many is kept for people's actions and for negations.
const RESERVED_PART: usize = 20;
const LONGEST_UNRESERVED: Duration = Duration::from_secs(60);

/// How much of each limit is used.
#[derive(Default)]
pub struct Pace(Vec<Window>);

struct Window {
    limit: RateLimit,
    used: usize,
    /// Until the oldest label in it drops out.
    frees_in: Duration,
}

impl Window {
    fn room(&self, is_urgent: bool) -> usize {
        let most = self.limit.requests as usize;
        let reserved = if is_urgent || self.limit.window <= LONGEST_UNRESERVED { 0 } else { most / RESERVED_PART };
        (most - reserved).saturating_sub(self.used)
    }
}

impl Pace {
    pub fn read(db: &Connection, limits: &[RateLimit]) -> Result<Self> {
        let now = Time::now();
        let read = |limit: &RateLimit| {
            let (used, first) = count_between(db, now.minus(limit.window), now)?;
            Ok(Window { limit: *limit, used, frees_in: first.unwrap_or(now).plus(limit.window).since(now) })
        };
        limits.iter().map(read).collect::<Result<_>>().map(Self)
    }

    /// How many labels may be issued now.
    pub fn room(&self, is_urgent: bool) -> usize {
        self.0.iter().map(|window| window.room(is_urgent)).min().unwrap_or(usize::MAX)
    }

    pub fn count_one(&mut self) {
        self.0.iter_mut().for_each(|window| window.used += 1);
    }

    /// The least time until `labels` more can have been issued.
    pub fn time_for(&self, labels: usize, is_urgent: bool) -> Duration {
        let time = |window: &Window| {
            let late = labels.checked_sub(window.room(is_urgent) + 1)?;
            Some(window.frees_in + window.limit.window.mul_f64((late / window.limit.requests as usize) as f64))
        };
        self.0.iter().filter_map(time).max().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pace(used_in_second: usize, used_in_hour: usize) -> Pace {
        let window = |requests, seconds, used| {
            let window = Duration::from_secs(seconds);
            Window { limit: RateLimit { requests, window }, used, frees_in: window / 2 }
        };
        Pace(vec![window(5, 1, used_in_second), window(100, 3600, used_in_hour)])
    }

    #[test]
    fn the_tightest_limit_holds_and_rules_leave_a_reserve() {
        let rooms = |pace: Pace| [pace.room(true), pace.room(false)];
        assert_eq!([pace(2, 2), pace(0, 94), pace(0, 97), pace(0, 100)].map(rooms), [[3, 3], [5, 1], [3, 0], [0, 0]]);
        assert_eq!(Pace::default().room(false), usize::MAX);
    }

    #[test]
    fn a_backlog_takes_whole_windows() {
        let millis = |labels| pace(5, 5).time_for(labels, true).as_millis();
        assert_eq!([0, 1, 5, 6, 96].map(millis), [0, 500, 500, 1500, 1_800_000]);
    }
}
