//! How much each rule has done, for `rule_stats` and the metrics.

use crate::store::Append;
use crate::store::sql::{rows, value};
use anyhow::Result;
use duckdb::Connection;
use std::collections::BTreeMap;
use std::time::Duration;

/// Each batch appends its share, and the rows are summed up once there are this many.
const MOST_ROWS: usize = 20_000;

/// A rule's share of one batch, in events.
#[derive(Default, Clone, Copy)]
pub struct Totals {
    pub events: usize,
    pub matches: usize,
    pub errors: usize,
    pub missed: usize,
    pub time: Duration,
}

pub fn add(db: &Connection, totals: &BTreeMap<String, Totals>) -> Result<()> {
    Append::new(&Vec::from_iter(totals))
        .column("rule", |(rule, _)| rule.as_str())
        .column("events", |(_, totals)| totals.events as i64)
        .column("matches", |(_, totals)| totals.matches as i64)
        .column("errors", |(_, totals)| totals.errors as i64)
        .column("missed", |(_, totals)| totals.missed as i64)
        .column("microseconds", |(_, totals)| totals.time.as_micros() as i64)
        .to(db, "rule_totals")?;
    // Counting costs a statement, so only some batches do.
    if fastrand::usize(..MOST_ROWS / 10) < totals.len()
        && value::<usize>(db, "SELECT count(*) FROM rule_totals", [])? > MOST_ROWS
    {
        db.execute_batch(include_str!("../../sql/rules/merge_totals.sql"))?;
    }
    Ok(())
}

/// A row of `rule_stats`.
#[derive(Clone)]
pub struct Stats {
    pub rule: String,
    pub events: f64,
    pub matches: f64,
    pub errors: f64,
    pub missed: f64,
    pub seconds: f64,
    pub labels: f64,
    pub negated: f64,
    pub is_paused: bool,
}

pub fn stats(db: &Connection) -> Result<Vec<Stats>> {
    let sql = "SELECT rule, events, matches, errors, missed, seconds, labels, negated, paused FROM rule_stats";
    rows(db, sql, [], |row| {
        let (rule, events, matches, errors, missed, seconds, labels, negated, is_paused) = row.try_into()?;
        Ok(Stats { rule, events, matches, errors, missed, seconds, labels, negated, is_paused })
    })
}
