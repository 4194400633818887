//! Labels whose signature awaits a key.

use super::append::Append;
use super::labels::Incoming;
use super::queue::Priority;
use super::sql::rows;
use crate::atproto::datetime::Time;
use crate::atproto::label::Label;
use anyhow::Result;
use duckdb::{Connection, params};

const PAGE_ROWS: usize = 10_000;

pub fn append(db: &Connection, items: &[&Incoming]) -> Result<()> {
    Append::new(items.iter().copied())
        .column("src", |item| item.label.src.as_str())
        .column("seq", |item| item.seq)
        .column("signed", |item| &item.label.signed[..])
        .column("sig", |item| item.label.sig.as_deref().unwrap_or_default())
        .column("wanted", |item| item.is_wanted)
        .to(db, "signature_checks")
}

/// Each labeler with labels waiting, and the id of its last.
pub fn waiting(db: &Connection) -> Result<Vec<(String, i64)>> {
    rows(db, "SELECT src, max(id) FROM signature_checks GROUP BY src ORDER BY count(*) DESC", [], |row| {
        Ok((row.get(0)?, row.get(1)?))
    })
}

/// A labeler's first waiting labels up to the id `last`, and the id that they reach.
pub fn page(db: &Connection, src: &str, last: i64) -> Result<Option<(Vec<Incoming>, i64)>> {
    let sql = format!(
        "SELECT id, seq, signed, sig, wanted FROM signature_checks WHERE src = ? AND id <= ? ORDER BY id ASC LIMIT {PAGE_ROWS}"
    );
    let found = rows(db, &sql, params![src, last], |row| {
        let (seq, sig, is_wanted) = (row.get(1)?, Some(row.get(3)?), row.get(4)?);
        let item = Label::decode(&row.get::<_, Vec<u8>>(2)?).ok().map(|mut label| {
            label.sig = sig;
            let mut item = Incoming::new(label, seq, is_wanted);
            item.priority = Priority::by_age(item.label.cts, Time::now());
            item
        });
        Ok((row.get::<_, i64>(0)?, item))
    })?;
    Ok(found
        .last()
        .map(|(id, _)| *id)
        .map(|reached| (found.into_iter().filter_map(|(_, item)| item).collect(), reached)))
}

pub fn remove(db: &Connection, src: &str, last: i64) -> Result<()> {
    db.execute("DELETE FROM signature_checks WHERE src = ? AND id <= ?", params![src, last])?;
    Ok(())
}
