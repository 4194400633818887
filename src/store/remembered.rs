//! Recent posts and profiles from the firehose, kept for a while in case they are labeled.

use super::append::Append;
use super::deletions::Erasures;
use super::sql::{among, column, has_rows, key_of, near, rows, timestamp, value};
use crate::atproto::datetime::Time;
use crate::atproto::record::Record;
use crate::atproto::subject::{PROFILE, author_of};
use anyhow::Result;
use duckdb::Connection;
use std::collections::HashMap;
use std::time::Duration;

pub struct Version {
    pub uri: String,
    pub cid: String,
    pub json: String,
}

/// An account is labeled under several names.
fn key(subject: &str) -> i64 {
    let author = author_of(subject);
    let path = &subject.trim_start_matches("at://")[author.len().min(subject.trim_start_matches("at://").len())..];
    key_of(if path.is_empty() || path.strip_suffix("/self").is_some_and(|rest| rest.ends_with(PROFILE)) {
        author
    } else {
        subject
    })
}

pub fn append(db: &Connection, versions: &[Version], span: Duration) -> Result<()> {
    let (erasures, now) = (Erasures::of(db, versions.iter().map(|version| version.uri.as_str()))?, Time::now());
    Append::new(versions.iter().filter(|version| !erasures.cover(&version.uri)))
        .column("uri", |version| version.uri.as_str())
        .column("cid", |version| version.cid.as_str())
        .column("value", |version| version.json.as_str())
        .column("size", |version| (version.uri.len() + version.cid.len() + version.json.len()) as i64)
        .column("received_at", |_| now)
        .column("expires_at", |_| now.plus(span))
        .column("subject_key", |version| key(&version.uri))
        .to(db, "remembered")
}

pub fn expire(db: &Connection) -> Result<()> {
    Ok(db.execute_batch(&format!("DELETE FROM remembered WHERE expires_at <= {}", timestamp(Time::now())))?)
}

/// Drops the oldest until the rest fit. Says whether it had to.
pub fn trim(db: &Connection, most_bytes: u64) -> Result<bool> {
    let excess = value::<i64>(db, "SELECT coalesce(sum(size), 0)::BIGINT FROM remembered", [])? - most_bytes as i64;
    if excess > 0 {
        // Finding the oldest sorts the table, so it makes room for more than one batch.
        let wanted = excess + most_bytes as i64 / 20;
        db.execute_batch(&format!(
            "DELETE FROM remembered WHERE rowid <= (
                SELECT min(row) FROM (SELECT rowid AS row, sum(size) OVER (ORDER BY rowid ASC) AS freed FROM remembered) WHERE freed >= {wanted})"
        ))?;
    }
    Ok(excess > 0)
}

/// For each subject, the version with that key, or the latest if it comes with none.
pub fn find(db: &Connection, subjects: &[(&str, Option<i64>)]) -> Result<Vec<Option<Record>>> {
    let mut versions: HashMap<i64, Vec<(String, String)>> = HashMap::new();
    if has_rows(db, "remembered")? {
        let keys = among("subject_key", subjects.iter().map(|(subject, _)| key(subject)));
        let wanted = format!("{keys} AND expires_at > {}", timestamp(Time::now()));
        let read = |stretch: &str| {
            let columns = "subject_key, cid, value::VARCHAR";
            let sql = format!("SELECT {columns} FROM remembered WHERE {stretch} AND {wanted} ORDER BY rowid ASC");
            rows(db, &sql, [], |row| <(i64, String, String)>::try_from(row))
        };
        let (rowids, mut found) =
            (column(db, &format!("SELECT rowid FROM remembered WHERE {wanted}"), [])?, Vec::new());
        let count = rowids.len();
        for stretch in near("rowid", rowids) {
            found.extend(read(&stretch)?);
        }
        // Outside the writer, a checkpoint can renumber the rows between two statements.
        for (key, cid, json) in if found.len() == count { found } else { read("true")? } {
            versions.entry(key).or_default().push((cid, json));
        }
    }
    let pick = |&(subject, version): &(&str, Option<i64>)| {
        let all = versions.get(&(!versions.is_empty()).then(|| key(subject))?)?;
        let (cid, json) = all.iter().rfind(|(cid, _)| version.is_none_or(|version| version == key_of(cid)))?;
        Record::from_json(cid.clone(), json).ok()
    };
    Ok(subjects.iter().map(pick).collect())
}
