//! Stored rows as events: all of them for a backtest, and the new labels and Ozone events for the live rules.

use super::definition::Kind;
use super::event::Event;
use crate::atproto::datetime::Time;
use crate::store::cursors::{self, Cursor};
use crate::store::sql::{has_rows, rows, value};
use anyhow::Result;
use duckdb::Connection;

pub const HISTORY: &str = concat!("(", include_str!("../../sql/rules/history.sql"), ")");
pub const BATCH: usize = 20_000;

pub fn events(db: &Connection, rest_of_query: &str) -> Result<Vec<Event>> {
    let read = |row: &duckdb::Row| {
        let kind = Kind::parse(row.get_ref(0)?.as_str()?).unwrap_or(Kind::Record);
        let (time, did) = (row.get::<_, Option<Time>>(1)?.unwrap_or_default(), row.get_ref(3)?.as_str()?);
        let (subject, cid, json) = (row.get(4)?, row.get(5)?, row.get(6)?);
        Ok(match kind {
            Kind::Post | Kind::Profile | Kind::Record => Event::of_record(time, did, subject, "create", cid, json),
            _ => Event { seq: row.get(2)?, cid, details: json, ..Event::new(kind, time, did, subject) },
        })
    };
    rows(db, &format!("SELECT kind, event_time, seq, did, subject, cid, json {rest_of_query}"), [], read)
}

/// The table of a kind that is followed, and what rises with each row of it.
fn followed(kind: Kind) -> Option<(&'static str, &'static str)> {
    match kind {
        Kind::Label => Some(("labels", "id")),
        Kind::Ozone => Some(("ozone_events", "epoch_us(received_at)")),
        _ => None,
    }
}

pub fn save_place(db: &Connection, kind: Kind, place: i64) -> Result<()> {
    cursors::save(db, &format!("rules {}", kind.as_str()), &Cursor::at(place))
}

pub fn place(db: &Connection, kind: Kind) -> Result<Option<i64>> {
    Ok(cursors::load(db, &format!("rules {}", kind.as_str()))?.map(|cursor| cursor.seq))
}

fn of_kind(kind: Kind) -> String {
    format!(
        "(SELECT kind FROM rules UNION SELECT kind FROM rule_counters) WHERE lower(trim(kind)) = '{}'",
        kind.as_str()
    )
}

/// Once the last rule and counter of a kind are gone.
pub fn stop_following(db: &Connection, kind: Kind) -> Result<()> {
    let sql = format!("DELETE FROM cursors WHERE source = 'rules ' || ? AND NOT EXISTS (FROM {})", of_kind(kind));
    Ok(db.execute(&sql, [kind.as_str()]).map(drop)?)
}

/// Called before a rule or counter is added, so that the first of its kind starts from now.
pub fn start_following(db: &Connection, kind: Kind) -> Result<()> {
    let Some((table, rising)) = followed(kind) else { return Ok(()) };

    if place(db, kind)?.is_none() || !has_rows(db, &of_kind(kind))? {
        save_place(db, kind, value(db, &format!("SELECT coalesce(max({rising}), 0) FROM {table}"), [])?)?;
    }
    Ok(())
}

/// The next rows after `place`, and the place that they lead to.
pub fn next_after(db: &Connection, kind: Kind, place: i64) -> Result<Option<(Vec<Event>, i64)>> {
    let Some((table, rising)) = followed(kind) else { return Ok(None) };
    let sql = format!(
        "SELECT max(place) FROM (SELECT {rising} AS place FROM {table} WHERE {rising} > {place} ORDER BY 1 ASC LIMIT {BATCH})"
    );
    let Some(end) = value::<Option<i64>>(db, &sql, [])? else { return Ok(None) };
    let new = format!(
        "FROM {HISTORY} WHERE kind = '{}' AND place > {place} AND place <= {end} ORDER BY place ASC",
        kind.as_str()
    );
    Ok(Some((events(db, &new)?, end)))
}
