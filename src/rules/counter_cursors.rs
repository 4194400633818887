//! How far each counter has counted each stream, so that a replay counts nothing twice.

use crate::store::cursors::{self, Cursor};
use anyhow::Result;
use duckdb::Connection;

fn counter_cursor(counter: &str, stream: &str) -> String {
    format!("counters.{counter} {stream}")
}

pub fn counted_until(db: &Connection, counter: &str, stream: &str) -> Result<Option<i64>> {
    Ok(cursors::load(db, &counter_cursor(counter, stream))?.map(|cursor| cursor.seq))
}

pub fn save_counted_until(db: &Connection, counter: &str, stream: &str, seq: i64) -> Result<()> {
    cursors::save(db, &counter_cursor(counter, stream), &Cursor::at(seq))
}

/// For a stream that has started its numbers anew.
pub fn forget_source(db: &Connection, stream: &str) -> Result<()> {
    Ok(db
        .execute("DELETE FROM cursors WHERE source LIKE 'counters.%' AND ends_with(source, ' ' || ?)", [stream])
        .map(drop)?)
}
