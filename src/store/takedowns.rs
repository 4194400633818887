//! Which subjects are under a `!takedown` or `!suspend`, and so whose media must not be kept.

use super::append::Append;
use super::blobs::ALL_BLOBS;
use super::labels::{Incoming, in_force, within_span};
use super::sql::{among, column, has_rows, placeholders, rewrite, rows, texts};
use crate::atproto::label::SigStatus;
use anyhow::Result;
use duckdb::{Connection, params_from_iter};
use std::collections::HashSet;

/// Notes the takedowns among `incoming`, and says whether anything changed.
pub(super) fn record(db: &Connection, incoming: &[Incoming]) -> Result<bool> {
    let items: Vec<&Incoming> = incoming.iter().filter(|item| item.label.is_takedown()).collect();
    if items.is_empty() {
        return Ok(false);
    }
    let span = within_span(&items);
    let (forged, mut trusted): (Vec<&Incoming>, Vec<&Incoming>) =
        items.into_iter().partition(|item| item.status == SigStatus::Invalid);
    let keys = |items: &[&Incoming]| among("fingerprint", items.iter().map(|item| item.label.fingerprint));
    // One that was taken on trust, and has now proved forged.
    let removed =
        db.execute(&format!("DELETE FROM takedowns WHERE {span} AND NOT verified AND {}", keys(&forged)), [])?;

    let sql = format!("SELECT fingerprint, verified FROM takedowns WHERE {span} AND {}", keys(&trusted));
    let mut known: HashSet<(i64, bool)> =
        rows(db, &sql, [], |row| Ok((row.get(0)?, row.get(1)?)))?.into_iter().collect();
    trusted.retain(|item| {
        !known.contains(&(item.label.fingerprint, true))
            && known.insert((item.label.fingerprint, item.status == SigStatus::Valid))
    });
    Append::new(trusted.iter().copied())
        .column("src", |item| item.label.src.as_str())
        .column("uri", |item| {
            item.label.uri.strip_prefix("at://").filter(|rest| !rest.contains('/')).unwrap_or(&item.label.uri)
        })
        .column("val", |item| item.label.val.as_str())
        .column("neg", |item| item.label.neg)
        .column("cts", |item| item.label.cts)
        .column("exp", |item| item.label.exp)
        .column("seq", |item| item.seq)
        .column("verified", |item| item.status == SigStatus::Valid)
        .column("fingerprint", |item| item.label.fingerprint)
        .to(db, "takedowns")?;
    Ok(removed + trusted.len() > 0)
}

/// A query for the subjects, among those that meet `condition`, that are taken down now.
fn active(condition: &str) -> String {
    // Anyone can write a negation, so a signed takedown yields to a signed one only.
    let is_heeded = "verified OR NOT neg OR NOT bool_or(verified) OVER (PARTITION BY src, uri, val)";
    format!("SELECT uri FROM (FROM takedowns WHERE {condition} QUALIFY {is_heeded}) QUALIFY {}", in_force("seq DESC"))
}

/// A query for the CIDs of the blobs that some taken-down record or account refers to.
pub(super) fn withheld_cids() -> String {
    format!(
        "WITH down AS ({}) SELECT blob_cid FROM {ALL_BLOBS} WHERE owner IN (FROM down) OR did IN (FROM down)",
        active("true")
    )
}

pub(super) fn active_among(db: &Connection, subjects: &HashSet<&str>) -> Result<HashSet<String>> {
    let sql = active(&format!("uri IN ({})", placeholders(subjects.len())));
    Ok(column(db, &sql, params_from_iter(subjects))?.into_iter().collect())
}

/// The CID and storage path of some of the stored blobs that must go.
pub fn to_remove(db: &Connection) -> Result<Vec<(String, String)>> {
    if !has_rows(db, "takedowns")? || !has_rows(db, &format!("{ALL_BLOBS} WHERE storage_path IS NOT NULL"))? {
        return Ok(Vec::new());
    }
    let sql = format!(
        "SELECT DISTINCT blob_cid, storage_path FROM {ALL_BLOBS} WHERE storage_path IS NOT NULL AND blob_cid IN ({}) ORDER BY random() LIMIT 5000",
        withheld_cids()
    );
    rows(db, &sql, [], |row| Ok((row.get(0)?, row.get(1)?)))
}

pub fn mark_removed(db: &Connection, paths: &[String]) -> Result<()> {
    let condition = format!("storage_path IN {}", texts(paths));
    for table in ["blobs", "profile_blobs"] {
        rewrite(db, table, "REPLACE (NULL AS storage_path, 'withheld' AS state)", &condition)?;
    }
    Ok(())
}
