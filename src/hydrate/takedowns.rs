//! Which subjects are under a `!takedown` or `!suspend`, and so whose media must not be kept.

use crate::atproto::label::SigStatus;
use crate::store::Append;
use crate::store::labels::{Incoming, within_span};
use crate::store::sql::{among, column, has_rows, in_force, key_of, rewrite, rows, texts};
use anyhow::Result;
use duckdb::Connection;
use std::collections::{HashMap, HashSet};

const IS_DOWN: &str = "owner IN (FROM down) OR did IN (FROM down)";

/// Notes the takedowns among `incoming`, and says whether anything changed.
pub fn record_takedowns(
    db: &Connection,
    incoming: &[Incoming],
    is_known_forgery: impl Fn(&Incoming) -> bool,
) -> Result<bool> {
    let items: Vec<&Incoming> = incoming.iter().filter(|item| item.label.is_takedown()).collect();
    if items.is_empty() {
        return Ok(false);
    }
    let span = within_span(&items);
    let (forged, mut trusted): (Vec<&Incoming>, Vec<&Incoming>) =
        items.into_iter().partition(|item| item.status == SigStatus::Invalid || is_known_forgery(item));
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

/// A query for the subjects, among those that meet `condition`, that a trusted labeler has taken down.
fn active(condition: &str) -> String {
    let (latest, rows) = (
        in_force("seq DESC"),
        format!("SELECT uri FROM takedowns WHERE {condition} AND src NOT IN (FROM untrusted_labelers)"),
    );
    // Anyone can write an unsigned label, so a signed takedown yields to a signed one only.
    format!("({rows} QUALIFY {latest}) UNION ({rows} AND verified QUALIFY {latest})")
}

/// A query for the CIDs of the stored rows' blobs that some taken-down record or account refers to, or did until erased.
pub fn withheld_cids() -> String {
    format!(
        "WITH down AS ({}) SELECT blob_cid FROM blob_references
         WHERE {IS_DOWN} OR blob_key IN (SELECT blob_key FROM erased_takedown_blobs WHERE {IS_DOWN})",
        active("true")
    )
}

/// For the references that meet `condition`, and are about to be erased.
pub fn outlast_erasure(db: &Connection, condition: &str) -> Result<()> {
    if has_rows(db, "takedowns")? {
        db.execute_batch(&format!(
            "INSERT INTO erased_takedown_blobs WITH down AS ({})
             SELECT DISTINCT blob_key, owner, did FROM blob_references WHERE {condition} AND ({IS_DOWN}) AND blob_key NOTNULL AND did NOTNULL",
            active("true")
        ))?;
    }
    Ok(())
}

/// Those of the blobs that are withheld. Each comes as its CID, a record that refers to it, and that record's author.
pub fn withheld_among(db: &Connection, uses: Vec<[&str; 3]>) -> Result<HashSet<String>> {
    let cids: HashMap<i64, &str> = uses.iter().map(|[cid, ..]| (key_of(cid), *cid)).collect();
    let sql = format!("FROM erased_takedown_blobs WHERE {}", among("blob_key", cids.keys().copied()));
    let erased: Vec<(i64, String, String)> = rows(db, &sql, [], |row| row.try_into())?;
    let uses: Vec<[&str; 3]> =
        uses.into_iter().chain(erased.iter().map(|(key, owner, did)| [cids[key], owner, did])).collect();
    let subjects: HashSet<&str> = uses.iter().flat_map(|[_, owner, did]| [*owner, *did]).collect();
    let down: HashSet<String> = column(db, &active(&format!("uri IN {}", texts(subjects))), [])?.into_iter().collect();
    let is_down = |[_, owner, did]: &&[&str; 3]| down.contains(*owner) || down.contains(*did);
    Ok(uses.iter().filter(is_down).map(|[cid, ..]| (*cid).to_owned()).collect())
}

/// The CID and storage path of some of the stored blobs that must go.
pub fn to_remove(db: &Connection) -> Result<Vec<(String, String)>> {
    let kept = "blob_contents WHERE storage_path IS NOT NULL";
    if !has_rows(db, "takedowns")? || !has_rows(db, kept)? {
        return Ok(Vec::new());
    }
    let sql = format!(
        "SELECT blob_cid, storage_path FROM {kept} AND blob_cid IN ({}) ORDER BY random() LIMIT 5000",
        withheld_cids()
    );
    rows(db, &sql, [], |row| row.try_into())
}

pub fn mark_removed(db: &Connection, paths: &[String]) -> Result<()> {
    let removed = format!("storage_path IN {}", texts(paths));
    let showing =
        format!("state <> 'withheld' AND content_key IN (SELECT content_key FROM blob_contents WHERE {removed})");
    rewrite(db, "blob_references", "REPLACE ('withheld' AS state)", &showing)?;
    rewrite(db, "blob_contents", "REPLACE (NULL AS storage_path, NULL AS state)", &removed).map(drop)
}

/// A query for the records and accounts that are taken down now.
pub fn taken_down_subjects() -> String {
    active("true")
}
