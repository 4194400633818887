//! Stored content that a decision was made on. Nothing that arrives unasked replaces or erases it.

use super::key_of;
use super::sql::{has_rows, literal, rows, texts};
use crate::atproto::subject::profile_uri;
use anyhow::Result;
use duckdb::Connection;
use std::collections::HashMap;

/// Those of the subjects that have a label, retracted or not, or an Ozone event; each with the keys of the CIDs that
/// these name.
pub fn among(db: &Connection, subjects: &[impl AsRef<str>]) -> Result<HashMap<String, Vec<i64>>> {
    let mut found = HashMap::<String, Vec<i64>>::new();
    if subjects.is_empty() {
        return Ok(found);
    }
    let named = texts(subjects);
    let sql = format!(
        "SELECT uri, cid FROM labels WHERE sig_status <> 'invalid' AND uri IN {named}
         UNION SELECT subject, subject_cid FROM ozone_events WHERE subject IN {named}"
    );
    for (subject, cid) in rows(db, &sql, [], |row| <(String, Option<String>)>::try_from(row))? {
        found.entry(subject).or_default().extend(cid.as_deref().map(key_of));
    }
    Ok(found)
}

pub fn includes_profile(db: &Connection, did: &str) -> Result<bool> {
    let names = [did.to_owned(), format!("at://{did}"), profile_uri(did)];
    Ok(has_rows(db, &format!("profiles WHERE did = {}", literal(did)))? && !among(db, &names)?.is_empty())
}
