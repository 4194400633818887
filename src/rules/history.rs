//! Stored rows as events: all of them for a backtest, and the new labels, Ozone events and reports for the live rules.

use super::definition::Kind;
use super::event::Event;
use crate::store::Append;
use crate::store::cursors::{self, Cursor};
use crate::store::schema;
use crate::store::sql::{among, has_rows, rows, value};
use anyhow::Result;
use duckdb::Connection;

/// How many stored events the rules take at a time.
pub const BATCH: usize = 20_000;

/// A subquery that gives every stored event. A file of version 1 has no reports.
pub fn all(db: &Connection) -> Result<String> {
    let parts = [include_str!("../../sql/rules/history.sql"), include_str!("../../sql/rules/reports.sql")];
    Ok(format!("({})", parts[..schema::version(db)?.clamp(1, 2)].join("UNION ALL\n")))
}

/// The events in rows of `all`, given the query from its `FROM` on; and each one's position in its table.
pub fn events(db: &Connection, rest_of_query: &str) -> Result<(Vec<Event>, Vec<i64>)> {
    let sql = format!(
        "SELECT kind, event_time, seq, did, subject, cid, json, 'create', coalesce(table_position, 0) {rest_of_query}"
    );
    Ok(rows(db, &sql, [], |row| Ok((Event::read(row)?, row.get::<_, i64>(8)?)))?.into_iter().unzip())
}

/// The table of a kind that is followed, and what rises with each row of it.
fn followed(kind: Kind) -> Option<(&'static str, &'static str)> {
    match kind {
        Kind::Label => Some(("labels", "id")),
        Kind::Ozone => Some(("ozone_events", "epoch_us(received_at)")),
        Kind::Report => Some(("reports", "id")),
        _ => None,
    }
}

/// Stores how far the rules have read the table of a kind.
pub fn save_position(db: &Connection, kind: Kind, position: i64) -> Result<()> {
    cursors::save(db, &format!("rules {}", kind.as_str()), &Cursor::at(position))
}

/// How far the rules have read the table of a kind, if they follow it.
pub fn position(db: &Connection, kind: Kind) -> Result<Option<i64>> {
    Ok(cursors::load(db, &format!("rules {}", kind.as_str()))?.map(|cursor| cursor.seq))
}

fn of_kind(kind: Kind) -> String {
    format!(
        "(SELECT kind FROM rules WHERE lower(trim(mode)) <> 'off' UNION SELECT kind FROM rule_counters) WHERE lower(trim(kind)) = '{}'",
        kind.as_str()
    )
}

/// Drops the position, if the last rule and counter of a kind are gone.
pub fn stop_following(db: &Connection, kind: Kind) -> Result<()> {
    let sql = format!("DELETE FROM cursors WHERE source = 'rules ' || ? AND NOT EXISTS (FROM {})", of_kind(kind));
    Ok(db.execute(&sql, [kind.as_str()]).map(drop)?)
}

/// Called before a rule or counter is added, so that the first of its kind starts from now.
pub fn start_following(db: &Connection, kind: Kind) -> Result<()> {
    let Some((table, rising)) = followed(kind) else { return Ok(()) };
    if position(db, kind)?.is_none() || !has_rows(db, &of_kind(kind))? {
        save_position(db, kind, value(db, &format!("SELECT coalesce(max({rising}), 0) FROM {table}"), [])?)?;
    }
    Ok(())
}

/// Some new rows of a table.
pub struct NewRows {
    pub events: Vec<Event>,
    /// The ids of the labels among them whose signatures are unchecked.
    pub unchecked: Vec<i64>,
    /// The position that they lead to.
    pub end: i64,
}

/// The next rows after `position`.
pub fn next_after(db: &Connection, kind: Kind, position: i64) -> Result<Option<NewRows>> {
    let Some((table, rising)) = followed(kind) else { return Ok(None) };
    let sql = format!(
        "SELECT max(next) FROM (SELECT {rising} AS next FROM {table} WHERE {rising} > {position} ORDER BY 1 ASC LIMIT {BATCH})"
    );
    let Some(end) = value::<Option<i64>>(db, &sql, [])? else { return Ok(None) };
    let new = format!(
        "FROM {} WHERE kind = '{}' AND table_position > {position} AND table_position <= {end} ORDER BY table_position ASC",
        all(db)?,
        kind.as_str()
    );
    let (events, positions) = events(db, &new)?;
    let unchecked =
        positions.into_iter().zip(&events).filter(|(_, event)| event.is_unchecked_label()).map(|(id, _)| id).collect();
    Ok(Some(NewRows { events, unchecked, end }))
}

/// Notes labels that the rules are to see again once they prove valid.
pub fn await_verification(db: &Connection, ids: &[i64]) -> Result<()> {
    Append::new(ids).column("id", |id| *id).to(db, "rule_unchecked_labels")
}

/// The next of those that have, with their ids.
pub fn next_verified(db: &Connection) -> Result<(Vec<Event>, Vec<i64>)> {
    if !has_rows(db, "rule_unchecked_labels")? {
        return Ok(Default::default());
    }
    let valid = "SELECT id FROM labels SEMI JOIN rule_unchecked_labels USING (id) WHERE sig_status = 'valid'";
    let (mut events, ids) = events(
        db,
        &format!(
            "FROM {} WHERE kind = 'label' AND table_position IN ({valid} ORDER BY id ASC LIMIT {BATCH}) ORDER BY table_position ASC",
            all(db)?
        ),
    )?;
    events.iter_mut().for_each(|event| event.is_verified_late = true);
    Ok((events, ids))
}

pub fn end_awaiting(db: &Connection, ids: &[i64]) -> Result<()> {
    Ok(db.execute_batch(&format!("DELETE FROM rule_unchecked_labels WHERE {}", among("id", ids.iter().copied())))?)
}
