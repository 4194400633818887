//! Stored content that a decision was made on. Nothing that arrives unasked replaces or erases it.

use super::sql::{column, has_rows, literal, texts};
use crate::atproto::subject::profile_uri;
use anyhow::Result;
use duckdb::Connection;
use std::collections::HashSet;

/// Those of the subjects that have a label, retracted or not, or an Ozone event.
pub fn among(db: &Connection, subjects: &[impl AsRef<str>]) -> Result<HashSet<String>> {
    if subjects.is_empty() {
        return Ok(HashSet::new());
    }
    let named = texts(subjects);
    let sql = format!(
        "SELECT uri FROM labels WHERE sig_status <> 'invalid' AND uri IN {named}
         UNION SELECT subject FROM ozone_events WHERE subject IN {named}"
    );
    Ok(column(db, &sql, [])?.into_iter().collect())
}

pub fn includes_profile(db: &Connection, did: &str) -> Result<bool> {
    let names = [did.to_owned(), format!("at://{did}"), profile_uri(did)];
    Ok(has_rows(db, &format!("profiles WHERE did = {}", literal(did)))? && !among(db, &names)?.is_empty())
}
