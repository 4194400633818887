//! A batch of events in temporary tables, and users' expressions run on it without letting one spoil the rest.

use super::event::Event;
use crate::host::interrupt::stopping_when;
use crate::host::memory;
use crate::store::Append;
use crate::store::shortage::Shortage;
use crate::store::sql::rows;
use anyhow::Result;
use duckdb::{Connection, Row};
use std::ops::Range;
use std::time::{Duration, Instant};

const TABLES: [&str; 5] = ["staged", "staged_json", "events", "counts", "lookups"];
/// For finding the events that an expression fails on, where `TRY` cannot be used.
const MOST_SPLITS: usize = 200;
/// A query that runs out of memory this often, each time leaving plenty, wants too much itself.
const TRIES_WITH_AMPLE_MEMORY: usize = 3;
const PATIENCE_AT_A_STOP: Duration = Duration::from_millis(300);

pub struct Workbench<'a> {
    pub db: &'a Connection,
    events: usize,
    timeout: Duration,
}

pub enum Failure {
    /// On some events, or on all. Those count as no match.
    Error(String),
    TooSlow,
    /// Through no fault of the expression.
    Shortage(anyhow::Error),
}

/// A query on the batch. It gets a wrapper for each of the user's expressions, and the condition that picks the events.
pub type Query<'a> = &'a dyn Fn(&dyn Fn(&str) -> String, &str) -> String;

impl<'a> Workbench<'a> {
    pub fn load(db: &'a Connection, events: &[Event], timeout: Duration) -> Result<Self> {
        let bench = Self { db, events: events.len(), timeout };
        db.execute_batch(
            "CREATE OR REPLACE TEMP TABLE skywatch_staged (event_number BIGINT, event_kind VARCHAR, event_time TIMESTAMP,
                seq BIGINT, did VARCHAR, subject VARCHAR, cid VARCHAR, op VARCHAR, record VARCHAR, details VARCHAR)",
        )?;
        Append::new(&events.iter().zip(0i64..).collect::<Vec<_>>())
            .column("event_number", |(_, number)| *number)
            .column("event_kind", |(event, _)| event.kind.as_str())
            .column("event_time", |(event, _)| event.time)
            .column("seq", |(event, _)| event.seq)
            .column("did", |(event, _)| event.did.as_str())
            .column("subject", |(event, _)| event.subject.as_str())
            .column("cid", |(event, _)| event.cid.as_deref())
            .column("op", |(event, _)| event.op)
            .column("record", |(event, _)| event.record.as_deref())
            .column("details", |(event, _)| event.details.as_deref())
            .into_temporary(db, "skywatch_staged")?;
        db.execute_batch(include_str!("../../sql/rules/events.sql"))?;
        Ok(bench)
    }

    /// Stages a JSON object for each of some events, and has `sql` make a table of them.
    fn add_table(&self, objects: &[(usize, String)], sql: &str) -> Result<()> {
        self.db
            .execute_batch("CREATE OR REPLACE TEMP TABLE skywatch_staged_json (event_number BIGINT, json VARCHAR)")?;
        Append::new(objects)
            .column("event_number", |(number, _)| *number as i64)
            .column("json", |(_, json)| json.as_str())
            .into_temporary(self.db, "skywatch_staged_json")?;
        Ok(self.db.execute_batch(sql)?)
    }

    pub fn set_lookups(&self, objects: &[(usize, String)]) -> Result<()> {
        self.add_table(objects, include_str!("../../sql/rules/lookups.sql"))
    }

    pub fn set_counts<'n>(&self, names: impl Iterator<Item = &'n str>, objects: &[(usize, String)]) -> Result<()> {
        let periods = serde_json::json!({ "hour": "BIGINT", "day": "BIGINT", "total": "BIGINT" });
        let shape: serde_json::Map<_, _> = names.map(|name| (name.to_owned(), periods.clone())).collect();
        let counters = if shape.is_empty() {
            "NULL::INTEGER".into()
        } else {
            format!("from_json(json, '{}')", serde_json::Value::from(shape))
        };
        self.add_table(objects, &format!("CREATE OR REPLACE TEMP TABLE skywatch_counts AS SELECT event_number, {counters} AS counters FROM skywatch_staged_json"))
    }

    /// An event that an expression fails on is left out, and no other, so results do not depend on the batch.
    pub fn select<T>(
        &self,
        query: Query,
        is_stopped: &(dyn Fn() -> bool + Send + Sync),
        read: impl Fn(&Row) -> duckdb::Result<T>,
    ) -> (Vec<T>, Option<Failure>) {
        let (began, timeout) = (Instant::now(), self.timeout);
        let is_late = || began.elapsed() > timeout || (began.elapsed() > PATIENCE_AT_A_STOP && is_stopped());
        let run = |wrap: &dyn Fn(&str) -> String, span: Range<usize>| {
            let picked = format!("event_number >= {} AND event_number < {}", span.start, span.end);
            self.attempt(|| stopping_when(self.db, is_late, || rows(self.db, &query(wrap, &picked), [], &read)))
        };
        let select = || -> Result<_> {
            let error = match run(&str::to_owned, 0..self.events)? {
                Ok(found) => return Ok((found, None)),
                Err(_) if is_late() => return Ok((Vec::new(), Some(Failure::TooSlow))),
                Err(error) => error,
            };
            if let Ok(found) = run(&|sql| format!("TRY({sql})"), 0..self.events)? {
                return Ok((found, Some(Failure::Error(error))));
            }
            let fails_on_none = run(&str::to_owned, 0..0)?.is_err();
            let (mut found, mut spans) = (Vec::new(), Vec::from_iter((!fails_on_none).then_some(0..self.events)));
            for _ in 0..MOST_SPLITS {
                let Some(span) = spans.pop().filter(|_| !is_late()) else { break };
                match run(&str::to_owned, span.clone())? {
                    Ok(more) => found.extend(more),
                    Err(_) if span.len() > 1 => {
                        spans.extend([span.start + span.len() / 2..span.end, span.start..span.start + span.len() / 2])
                    }
                    Err(_) => {}
                }
            }
            let rest = if spans.is_empty() { "" } else { "; it fails on so many events that others were skipped too" };
            Ok((found, Some(if is_late() { Failure::TooSlow } else { Failure::Error(error + rest) })))
        };
        select().unwrap_or_else(|shortage| (Vec::new(), Some(Failure::Shortage(shortage))))
    }

    /// The outer error is a shortage, and the inner one is the expression's own.
    fn attempt<T>(&self, query: impl Fn() -> Result<T>) -> Result<Result<T, String>> {
        let mut tries = 0;
        loop {
            tries += 1;
            let error = match query() {
                Ok(found) => return Ok(Ok(found)),
                Err(error) => error,
            };
            match Shortage::of(&error) {
                Some(Shortage::Memory) if memory::is_ample(self.db) => {
                    if tries == TRIES_WITH_AMPLE_MEMORY {
                        return Ok(Err(describe(&error)));
                    }
                }
                Some(_) => return Err(error),
                None => return Ok(Err(describe(&error))),
            }
        }
    }
}

/// Without the excerpt of our own statement that DuckDB adds.
pub fn describe(error: &anyhow::Error) -> String {
    let text = error.to_string();
    text.split("\nLINE ")
        .next()
        .unwrap_or_default()
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
        .chars()
        .take(500)
        .collect()
}

impl Drop for Workbench<'_> {
    fn drop(&mut self) {
        if crate::host::exit::allows_queries() {
            let _ = self
                .db
                .execute_batch(&TABLES.map(|table| format!("DROP TABLE IF EXISTS temp.skywatch_{table};")).concat());
        }
    }
}
