//! Stored content that a decision was made on. Nothing that is sampled or backfilled replaces or erases it.

use crate::atproto::subject::{author_of, profile_uri};
use crate::store::sql::{has_rows, key_of, literal, rows, texts};
use anyhow::Result;
use duckdb::Connection;
use std::collections::{HashMap, HashSet};

/// Those of the subjects that have a label, retracted or not, or an Ozone event; each with the keys of the CIDs that
/// these name.
pub fn evidence_among(db: &Connection, subjects: &[impl AsRef<str>]) -> Result<HashMap<String, Vec<i64>>> {
    let mut found = HashMap::<String, Vec<i64>>::new();
    if subjects.is_empty() {
        return Ok(found);
    }
    let named = texts(subjects);
    let sql = format!(
        "SELECT uri, cid FROM accepted_labels WHERE uri IN {named}
         UNION SELECT subject, subject_cid FROM ozone_events WHERE subject IN {named}"
    );
    for (subject, cid) in rows(db, &sql, [], |row| <(String, Option<String>)>::try_from(row))? {
        found.entry(subject).or_default().extend(cid.as_deref().map(key_of));
    }
    Ok(found)
}

/// Those of the accounts that have a label or an Ozone event under any of their three names.
pub fn accounts_with_evidence(db: &Connection, dids: &[String]) -> Result<HashSet<String>> {
    let names: Vec<String> =
        dids.iter().flat_map(|did| [did.clone(), format!("at://{did}"), profile_uri(did)]).collect();
    Ok(evidence_among(db, &names)?.keys().map(|name| author_of(name).to_owned()).collect())
}

pub fn is_profile_evidence(db: &Connection, did: &str) -> Result<bool> {
    Ok(has_rows(db, &format!("profiles WHERE did = {}", literal(did)))?
        && !accounts_with_evidence(db, &[did.to_owned()])?.is_empty())
}
