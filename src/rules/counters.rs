//! Counts events by key, per hour, day and in total. Events are taken one by one and dated by their own
//! time, so each sees the counts from just before itself, however they were batched.

use super::definition::Kind;
use super::event::Event;
use super::rulebook::ReadyCounter;
use super::workbench::{Failure, Workbench};
use crate::atproto::datetime::Time;
use crate::atproto::fingerprint;
use crate::store::Append;
use crate::store::sql::{among, rows, texts, timestamp};
use anyhow::Result;
use duckdb::Connection;
use foldhash::{HashMap, HashSet};
use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

const HOUR: i64 = 3_600_000_000;
/// How late an event may come and still find its hour and day.
const KEPT_FOR: Duration = Duration::from_secs(7 * 86_400);

/// Counts in memory: those that a batch touches, or all of them where nothing is stored.
#[derive(Default)]
pub struct Tally {
    counts: HashMap<i64, i64>,
    stored: HashSet<i64>,
    /// By slot: the counter and the bucket.
    changed: HashMap<i64, (Arc<str>, Option<Time>)>,
}

/// What one event means to one counter.
pub struct Reading {
    event: usize,
    /// For the hour, the day and the total.
    slots: [i64; 3],
    counts: bool,
    /// For a distinct counter.
    members: Option<Vec<i64>>,
}

fn buckets(time: Time) -> [Option<Time>; 3] {
    [Some(HOUR), Some(24 * HOUR), None].map(|span| span.map(|span| Time(time.0 - time.0.rem_euclid(span))))
}

fn slot_of(outer: i64, inner: i64) -> i64 {
    fingerprint(&[&outer.to_le_bytes(), &inner.to_le_bytes()])
}

/// Runs a counter's expressions on the events that it counts, and on those of the kinds that read it.
pub fn read(
    bench: &Workbench,
    events: &[Event],
    ready: &ReadyCounter,
    readers: &[Kind],
    is_stopped: &(dyn Fn() -> bool + Send + Sync),
) -> (Vec<Reading>, Option<Failure>) {
    let query = |wrap: &dyn Fn(&str) -> String, picked: &str| {
        let counts = format!(
            "CASE WHEN event_kind IN {} THEN coalesce({}, false) ELSE false END",
            Kind::list([ready.counter.kind]),
            wrap(&ready.condition)
        );
        let members = ready
            .members
            .as_ref()
            .map_or("NULL".into(), |members| format!("CASE WHEN {counts} THEN to_json({}) END", wrap(members)));
        format!(
            "SELECT event_number, ({})::VARCHAR, {counts}, ({members})::VARCHAR FROM skywatch_events
             WHERE {picked} AND (event_kind IN {} OR {counts}) ORDER BY 1 ASC",
            wrap(&ready.key),
            Kind::list(readers.iter().copied())
        )
    };
    let (found, failure) = bench.select(&query, is_stopped, |row| {
        let (event, members): (usize, Option<String>) = (row.get(0)?, row.get(3)?);
        let Ok(key) = row.get_ref(1)?.as_str() else { return Ok(None) };
        let key = fingerprint(&[&ready.version.to_le_bytes(), key.as_bytes()]);
        let starts = buckets(events[event].time);
        // A day starts when its first hour does.
        let slots =
            std::array::from_fn(|period| slot_of(key, starts[period].map_or(0, |start| start.0) + period as i64));
        let members: Vec<Option<String>> =
            members.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default();
        let members = ready
            .members
            .as_ref()
            .map(|_| members.iter().flatten().map(|member| fingerprint(&[member.as_bytes()])).collect());
        Ok(Some(Reading { event, slots, counts: row.get(2)?, members }))
    });
    (found.into_iter().flatten().collect(), failure)
}

impl Tally {
    pub fn load<'a>(db: &Connection, readings: impl Iterator<Item = &'a Reading>) -> Result<Self> {
        let mut slots = HashSet::default();
        for Reading { slots: own, members, .. } in readings {
            slots.extend(own);
            slots.extend(members.iter().flatten().flat_map(|member| own.map(|slot| slot_of(slot, *member))));
        }
        let sql = format!("SELECT slot, count FROM rule_counts WHERE {}", among("slot", slots));
        let counts: HashMap<i64, i64> = rows(db, &sql, [], |row| <(i64, i64)>::try_from(row))?.into_iter().collect();
        Ok(Self { stored: counts.keys().copied().collect(), counts, changed: HashMap::default() })
    }

    /// Counts the readings in order. What each event saw is added to its entry in `seen`, as part of a JSON object.
    pub fn count(&mut self, name: &str, readings: &[Reading], events: &[Event], mut seen: Option<&mut [String]>) {
        let name: Arc<str> = name.into();
        for Reading { event, slots, counts, members } in readings {
            if let Some(seen) = &mut seen {
                let [hour, day, total] = slots.map(|slot| self.counts.get(&slot).copied().unwrap_or(0));
                let _ = write!(seen[*event], r#","{name}":{{"hour":{hour},"day":{day},"total":{total}}}"#);
            }
            for (slot, bucket) in slots.iter().zip(buckets(events[*event].time)).filter(|_| *counts) {
                let mut add = |slot: i64, only_if_new: bool| {
                    let count = self.counts.entry(slot).or_default();
                    let is_added = *count == 0 || !only_if_new;
                    if is_added {
                        *count += 1;
                        self.changed.entry(slot).or_insert_with(|| (Arc::clone(&name), bucket));
                    }
                    is_added
                };
                let new = members
                    .as_ref()
                    .map_or(1, |members| members.iter().filter(|member| add(slot_of(*slot, **member), true)).count());
                for _ in 0..new {
                    add(*slot, false);
                }
            }
        }
    }

    /// For counts that are never stored.
    pub fn forget_changes(&mut self) {
        self.changed.clear();
    }

    pub fn save(&self, db: &Connection) -> Result<()> {
        let outdated: Vec<i64> = self.changed.keys().copied().filter(|slot| self.stored.contains(slot)).collect();
        if !outdated.is_empty() {
            db.execute_batch(&format!("DELETE FROM rule_counts WHERE {}", among("slot", outdated)))?;
        }
        Append::new(&self.changed.iter().collect::<Vec<_>>())
            .column("counter", |(_, (name, _))| &**name)
            .column("bucket", |(_, (_, bucket))| *bucket)
            .column("slot", |(slot, _)| **slot)
            .column("count", |(slot, _)| self.counts[*slot])
            .to(db, "rule_counts")
    }

    /// Drops the old hours and days of the counters that it has changed.
    pub fn prune(&self, db: &Connection) -> Result<()> {
        let names: HashSet<&str> = self.changed.values().map(|(name, _)| &**name).collect();
        let Some(reached) = self.changed.values().filter_map(|(_, bucket)| *bucket).min() else { return Ok(()) };
        let before = timestamp(reached.min(Time::now()).minus(KEPT_FOR));
        Ok(db.execute_batch(&format!(
            "DELETE FROM rule_counts WHERE bucket < {before} AND counter IN {}",
            texts(names)
        ))?)
    }
}

impl Reading {
    pub fn seq(&self, events: &[Event]) -> Option<i64> {
        events[self.event].seq
    }
}
