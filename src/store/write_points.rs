//! The table `write_points`: what has been spent of each account's write budget.

use super::sql::rows;
use crate::atproto::datetime::Time;
use anyhow::Result;
use duckdb::{Connection, params};
use std::time::Duration;

/// The longest window that a rate can have.
const KEPT_FOR: Duration = Duration::from_secs(86_400);

/// Oldest first.
pub fn spent(db: &Connection, did: &str) -> Result<Vec<(Time, i64)>> {
    let sql = "SELECT spent_at, points FROM write_points WHERE did = ? ORDER BY spent_at ASC";
    rows(db, sql, [did], |row| row.try_into())
}

pub fn spend(db: &Connection, did: &str, points: i64, at: Time) -> Result<()> {
    db.execute("DELETE FROM write_points WHERE spent_at < ?", params![at.minus(KEPT_FOR)])?;
    db.execute("INSERT INTO write_points VALUES (?, ?, ?)", params![did, points, at])?;
    Ok(())
}

/// Takes back what was spent at that moment.
pub fn refund(db: &Connection, did: &str, at: Time) -> Result<()> {
    db.execute("DELETE FROM write_points WHERE did = ? AND spent_at = ?", params![did, at])?;
    Ok(())
}
