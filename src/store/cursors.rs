//! How far each stream has been stored.

use super::append::Append;
use super::sql::rows;
use crate::atproto::datetime::Time;
use anyhow::Result;
use duckdb::Connection;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Cursor {
    pub seq: i64,
    /// Nothing at or before this needs to be read again.
    pub settled_seq: i64,
    /// The fingerprint of the frame at `seq`.
    pub anchor: Option<i64>,
    /// The label values that were kept all along; `None` for all.
    pub complete_for: Option<Vec<String>>,
    /// The share of subjects that was kept; `None` for all.
    pub shard: Option<String>,
    /// For a source that is resumed by time.
    pub since: Option<Time>,
    pub updated_at: Time,
}

impl Cursor {
    /// With nothing before it left to read again.
    pub fn at(seq: i64) -> Self {
        Self { seq, settled_seq: seq, updated_at: Time::now(), ..Self::default() }
    }
}

pub fn load(db: &Connection, source: &str) -> Result<Option<Cursor>> {
    let sql = "SELECT seq, settled_seq, anchor, complete_for::VARCHAR, updated_at, shard, since FROM cursors WHERE source = ?";
    let mut found = rows(db, sql, [source], |row| {
        let complete_for = row.get::<_, Option<String>>(3)?.and_then(|json| serde_json::from_str(&json).ok());
        Ok(Cursor {
            seq: row.get(0)?,
            settled_seq: row.get(1)?,
            anchor: row.get(2)?,
            complete_for,
            updated_at: row.get(4)?,
            shard: row.get(5)?,
            since: row.get(6)?,
        })
    })?;
    Ok(found.pop())
}

pub fn save(db: &Connection, source: &str, cursor: &Cursor) -> Result<()> {
    db.execute("DELETE FROM cursors WHERE source = ?", [source])?;
    let complete_for = cursor.complete_for.as_ref().map(serde_json::to_string).transpose()?;
    Append::new([cursor])
        .column("source", |_| source)
        .column("seq", |cursor| cursor.seq)
        .column("settled_seq", |cursor| cursor.settled_seq.min(cursor.seq))
        .column("anchor", |cursor| cursor.anchor)
        .column("complete_for", |_| complete_for.as_deref())
        .column("shard", |cursor| cursor.shard.as_deref())
        .column("since", |cursor| cursor.since)
        .column("updated_at", |cursor| cursor.updated_at)
        .to(db, "cursors")
}
