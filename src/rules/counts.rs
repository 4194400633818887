//! Counts in memory, per hour, day and in total. Events are taken one by one and dated by their own time, so each sees
//! the counts from just before itself, however they were batched.

use crate::atproto::datetime::Time;
use crate::atproto::fingerprint;
use foldhash::HashMap;
use std::sync::Arc;

const HOUR: i64 = 3_600_000_000;

/// A count is kept in a slot, which is a fingerprint of its counter, its key and its period.
#[derive(Default)]
pub struct Counts {
    /// By slot. One that is missing is zero.
    pub values: HashMap<i64, i64>,
    /// By slot: the counter, and the start of the hour or day.
    pub changed: HashMap<i64, (Arc<str>, Option<Time>)>,
}

/// What one event means to one counter.
pub struct Reading {
    /// For the hour, the day and the total: the period's start, and the slot.
    periods: [(Option<Time>, i64); 3],
    is_counted: bool,
    /// For a distinct counter: fingerprints of the event's values.
    members: Option<Vec<i64>>,
}

fn slot_of(outer: i64, inner: i64) -> i64 {
    fingerprint(&[&outer.to_le_bytes(), &inner.to_le_bytes()])
}

impl Reading {
    /// `version` is the counter's.
    pub fn new(version: i64, key: &str, time: Time, is_counted: bool, members: Option<Vec<String>>) -> Self {
        let key = fingerprint(&[&version.to_le_bytes(), key.as_bytes()]);
        // A day starts when its first hour does, so the period's number tells them apart.
        let periods = [(0, Some(HOUR)), (1, Some(24 * HOUR)), (2, None)].map(|(period, span)| {
            let start = span.map(|span| time.0 - time.0.rem_euclid(span));
            (start.map(Time), slot_of(key, start.unwrap_or(0) + period))
        });
        let members = members.map(|members| members.iter().map(|member| fingerprint(&[member.as_bytes()])).collect());
        Self { periods, is_counted, members }
    }

    /// The slots that counting it reads.
    pub fn slots(&self) -> impl Iterator<Item = i64> {
        let own = self.periods.map(|(_, slot)| slot);
        self.members.iter().flatten().flat_map(move |member| own.map(|slot| slot_of(slot, *member))).chain(own)
    }
}

impl Counts {
    /// Counts an event, and returns the hour's, the day's and the total count from before it.
    pub fn count(&mut self, counter: &Arc<str>, reading: &Reading) -> [i64; 3] {
        reading.periods.map(|(start, slot)| {
            let mut set = |values: &mut HashMap<i64, i64>, slot, count| {
                values.insert(slot, count);
                self.changed.entry(slot).or_insert_with(|| (Arc::clone(counter), start));
            };
            let before = self.values.get(&slot).copied().unwrap_or(0);
            let mut added = i64::from(reading.is_counted && reading.members.is_none());
            for member in reading.members.iter().flatten().filter(|_| reading.is_counted) {
                let member = slot_of(slot, *member);
                if !self.values.contains_key(&member) {
                    set(&mut self.values, member, 1);
                    added += 1;
                }
            }
            if added > 0 {
                set(&mut self.values, slot, before + added);
            }
            before
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(counts: &mut Counts, key: &str, hour: i64, members: Option<&[&str]>) -> [i64; 3] {
        let members = members.map(|members| members.iter().map(|member| member.to_string()).collect());
        counts.count(&"name".into(), &Reading::new(1, key, Time(hour * HOUR), true, members))
    }

    #[test]
    fn an_event_sees_the_counts_before_it_in_its_own_hour_and_day() {
        let mut counts = Counts::default();
        let seen = [0, 0, 1, 24, 0].map(|hour| count(&mut counts, "key", hour, None));
        assert_eq!(seen, [[0, 0, 0], [1, 1, 1], [0, 2, 2], [0, 0, 3], [2, 3, 4]]);
        assert_eq!(count(&mut counts, "another", 0, None), [0, 0, 0]);
    }

    #[test]
    fn a_member_counts_once_in_each_period() {
        let mut counts = Counts::default();
        count(&mut counts, "key", 0, Some(&["a", "a", "b"]));
        count(&mut counts, "key", 1, Some(&["b"]));
        assert_eq!(count(&mut counts, "key", 1, Some(&[])), [1, 2, 2]);
    }

    #[test]
    fn an_event_that_is_only_read_changes_nothing() {
        let mut counts = Counts::default();
        counts.count(&"name".into(), &Reading::new(1, "key", Time(0), false, None));
        assert!(counts.values.is_empty() && counts.changed.is_empty());
    }

    #[test]
    fn a_reading_names_every_slot_that_it_changes() {
        let (mut counts, reading) = (Counts::default(), Reading::new(1, "key", Time(-1), true, Some(vec!["a".into()])));
        counts.count(&"name".into(), &reading);
        assert!(counts.changed.len() == 6 && reading.slots().all(|slot| counts.changed.contains_key(&slot)));
    }

    #[test]
    fn slots_are_part_of_the_stored_format() {
        let slots: Vec<i64> = Reading::new(1, "key", Time(25 * HOUR + 1), true, None).slots().collect();
        assert_eq!(slots, [-3196040896476022849, -3561552869778851558, -249334280318443053]);
    }
}
