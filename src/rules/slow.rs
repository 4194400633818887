//! The rules and counters that have lately taken too long.

use crate::locks::lock;
use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

const LASTS: Duration = Duration::from_secs(60);

/// What is done about one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Remedy {
    /// Its events wait, and it runs on them a few at a time, beside the other rules.
    Deferred,
    /// That was too slow as well, so it misses its events.
    LeftOut,
}

/// By version, so that a changed definition gets a new try.
#[derive(Default)]
pub struct Slow(Mutex<HashMap<i64, (Remedy, Instant)>>);

impl Slow {
    pub fn remedy_for(&self, version: i64) -> Option<Remedy> {
        lock(&self.0).get(&version).filter(|(_, since)| since.elapsed() < LASTS).map(|(remedy, _)| *remedy)
    }

    /// Returns the words for `rule_errors`.
    pub fn apply(&self, remedy: Remedy, version: i64, timeout: Duration) -> String {
        lock(&self.0).insert(version, (remedy, Instant::now()));
        let outcome = match remedy {
            Remedy::Deferred => "so its events wait, and it runs on a few at a time",
            Remedy::LeftOut => "and is left out for a minute; rule_stats counts the events that it has missed",
        };
        format!("too slow: it took over {timeout:?} (SKYWATCH_RULE_TIMEOUT) for one batch, {outcome}")
    }
}
