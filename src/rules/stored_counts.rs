//! Counts in the tables, and how far each counter has counted each stream, so that a replay counts nothing twice.

use super::counts::Counts;
use super::event::Event;
use crate::atproto::datetime::Time;
use crate::store::Append;
use crate::store::deletions::Erasures;
use crate::store::sql::{among, rows, texts, timestamp};
use anyhow::Result;
use duckdb::Connection;
use std::collections::HashMap;

/// The present counts of these slots, and the sliding windows of some.
pub fn load(db: &Connection, slots: impl Iterator<Item = i64>, windows: Vec<i64>) -> Result<Counts> {
    let sql = format!(
        "SELECT slot, count FROM (FROM rule_counts UNION ALL FROM rule_count_changes) WHERE {}",
        among("slot", slots)
    );
    let mut counts = Counts::default();
    for (slot, count) in rows(db, &sql, [], |row| <(i64, i64)>::try_from(row))? {
        let known = counts.values.entry(slot).or_default();
        *known = count.max(*known);
    }
    if !windows.is_empty() {
        let sql = format!(
            "SELECT slot, event_time, member FROM rule_count_events WHERE {} ORDER BY event_time ASC",
            among("slot", windows)
        );
        for (slot, time, member) in rows(db, &sql, [], |row| row.try_into())? {
            counts.windows.entry(slot).or_default().add(time, member);
        }
    }
    Ok(counts)
}

/// Appends the changed counts, for `merge` to take up.
pub fn save(db: &Connection, counts: &Counts, events: &[Event]) -> Result<()> {
    if !counts.new.keys.is_empty() {
        let erasures = Erasures::of(db, counts.new.keys.iter().map(|key| events[key.number].subject.as_str()))?;
        Append::new(counts.new.keys.iter().filter(|key| !erasures.cover(&events[key.number].subject)))
            .column("counter", |key| &*key.counter)
            .column("key", |key| key.text.as_str())
            .column("subject", |key| (key.text != events[key.number].did).then(|| events[key.number].subject.as_str()))
            .column("hour", |key| key.hour)
            .column("hour_slot", |key| key.slots[0])
            .column("day_slot", |key| key.slots[1])
            .column("total_slot", |key| key.slots[2])
            .to(db, "rule_count_keys")?;
    }
    Append::new(&counts.new.in_windows)
        .column("counter", |one| &*one.counter)
        .column("slot", |one| one.slot)
        .column("event_time", |one| one.time)
        .column("member", |one| one.member)
        // An event may come late, and must still find those before it.
        .column("kept_until", |one| one.time.plus(2 * one.span))
        .to(db, "rule_count_events")?;
    Append::new(&Vec::from_iter(&counts.new.changed))
        .column("counter", |(_, (name, _))| &**name)
        .column("bucket", |(_, (_, bucket))| *bucket)
        .column("slot", |(slot, _)| **slot)
        .column("count", |(slot, _)| counts.values[*slot])
        .to(db, "rule_count_changes")
}

/// Brings `rule_counts` up to date. If it `prunes`, the changed counters lose their hours and days of a week before.
pub fn merge(db: &Connection, prunes: bool) -> Result<()> {
    for (table, start) in [("rule_counts", "bucket"), ("rule_count_keys", "hour")].into_iter().filter(|_| prunes) {
        db.execute_batch(&format!(
            "DELETE FROM {table} WHERE counter IN (SELECT counter FROM rule_count_changes)
                AND {start} < (SELECT least(min(bucket), {}) - INTERVAL 7 DAY FROM rule_count_changes
                    HAVING count(bucket) > 0)",
            timestamp(Time::now())
        ))?;
    }
    Ok(db.execute_batch(include_str!("../../sql/rules/merge_counts.sql"))?)
}

/// Drops a counter's counts and cursors.
pub fn reset(db: &Connection, counter: &str) -> Result<()> {
    for table in ["rule_counts", "rule_count_changes", "rule_count_events", "rule_count_keys"] {
        db.execute(&format!("DELETE FROM {table} WHERE counter = ?"), [counter])?;
    }
    db.execute("DELETE FROM cursors WHERE starts_with(source, 'counters.' || ? || ' ')", [counter])?;
    Ok(())
}

/// The `source` in `cursors` of a counter's position in a stream.
pub fn cursor_name(counter: &str, stream: &str) -> String {
    format!("counters.{counter} {stream}")
}

/// The last `seq` that was counted, by `cursor_name`.
pub fn load_cursors(db: &Connection) -> Result<HashMap<String, i64>> {
    let sql = "SELECT source, seq FROM cursors WHERE source LIKE 'counters.%'";
    Ok(rows(db, sql, [], |row| row.try_into())?.into_iter().collect())
}

/// Moves these cursors to `seq`.
pub fn save_cursors(db: &Connection, names: &[String], seq: i64) -> Result<()> {
    if !names.is_empty() {
        db.execute_batch(&format!("DELETE FROM cursors WHERE source IN {}", texts(names)))?;
    }
    Append::new(names)
        .column("source", String::as_str)
        .column("seq", |_| seq)
        .column("settled_seq", |_| seq)
        .column("updated_at", |_| Time::now())
        .to(db, "cursors")
}

/// Drops the counters' cursors for a stream that has started its numbers anew.
pub fn forget_source(db: &Connection, stream: &str) -> Result<()> {
    db.execute("DELETE FROM cursors WHERE source LIKE 'counters.%' AND ends_with(source, ' ' || ?)", [stream])?;
    Ok(())
}
