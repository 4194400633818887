//! What is known today of the accounts that have stored content.

use super::append::Append;
use super::content_rows::Origin;
use super::sql::{among, column, key_of, literal, near, rows, texts};
use crate::atproto::datetime::Time;
use crate::atproto::syntax::{Did, Handle};
use anyhow::Result;
use duckdb::Connection;
use std::collections::{HashMap, HashSet};

/// `None` leaves what is known as it is.
#[derive(Debug, Clone, Default)]
pub struct News<'a> {
    pub did: &'a str,
    pub status: Option<String>,
    pub hides_from_logged_out: Option<bool>,
}

/// Those of the DIDs that have a row.
pub fn known<'a>(db: &Connection, dids: impl Iterator<Item = &'a str>) -> Result<HashSet<&'a str>> {
    matching(db, dids, "true")
}

pub fn with_unknown_opt_out<'a>(db: &Connection, dids: impl Iterator<Item = &'a str>) -> Result<HashSet<&'a str>> {
    matching(db, dids, "hides_from_logged_out IS NULL")
}

fn matching<'a>(db: &Connection, dids: impl Iterator<Item = &'a str>, condition: &str) -> Result<HashSet<&'a str>> {
    let by_key: HashMap<i64, &str> = dids.map(|did| (key_of(did), did)).collect();
    let sql =
        format!("SELECT did_key FROM accounts WHERE {condition} AND {}", among("did_key", by_key.keys().copied()));
    Ok(column::<i64>(db, &sql, [])?.iter().map(|key| by_key[key]).collect())
}

/// What a DID document claims, and whether that resolves back. `None` if it could not be found out.
#[derive(Debug, Clone)]
pub struct HandleCheck {
    pub did: Did,
    pub handle: Option<Handle>,
    pub verified: Option<bool>,
}

/// Changes the handles of stored profiles, and nothing else of them. A check that failed undoes no earlier one.
pub fn set_handles<'a>(db: &Connection, checks: impl IntoIterator<Item = &'a HandleCheck>) -> Result<()> {
    let row = |HandleCheck { did, handle, verified }: &'a HandleCheck| {
        let handle = handle.as_ref().map_or("NULL".into(), |handle| literal(handle.as_str()));
        let verified = verified.map_or("NULL".into(), |flag| flag.to_string());
        (did, format!("({}, {handle}::VARCHAR, {verified}::BOOLEAN)", literal(did.as_str())))
    };
    let by_did: HashMap<&Did, String> = checks.into_iter().map(row).collect();
    if by_did.is_empty() {
        return Ok(());
    }
    let checks =
        format!("(VALUES {}) AS checks(account, claimed, verified)", Vec::from_iter(by_did.into_values()).join(", "));
    let differs = "did = account
        AND (handle IS DISTINCT FROM claimed OR handle_verified IS DISTINCT FROM coalesce(verified, handle_verified))";
    Ok(db.execute_batch(&format!(
        "INSERT INTO profiles BY NAME
         SELECT profiles.* EXCLUDE (displayName) REPLACE (claimed AS handle, verified AS handle_verified)
         FROM profiles JOIN {checks} ON {differs};
         DELETE FROM profiles USING {checks} WHERE {differs}"
    ))?)
}

/// Those of the accounts that are known to have asked not to be shown to logged-out readers.
pub fn opted_out(db: &Connection, dids: &[String]) -> Result<Vec<String>> {
    column(db, &format!("SELECT did FROM accounts WHERE hides_from_logged_out AND did IN {}", texts(dids)), [])
}

/// Later news of an account overrides earlier. An account with no row gets one.
pub fn learn<'a>(db: &Connection, news: impl IntoIterator<Item = News<'a>>) -> Result<()> {
    let mut merged: HashMap<i64, News> = HashMap::new();
    for item in news {
        let known = merged.entry(key_of(item.did)).or_insert_with(|| item.clone());
        known.status = item.status.or(known.status.take());
        known.hides_from_logged_out = item.hides_from_logged_out.or(known.hides_from_logged_out);
    }
    if merged.is_empty() {
        return Ok(());
    }
    let keys = among("did_key", merged.keys().copied());
    let sql = format!("SELECT rowid, did_key, status, hides_from_logged_out FROM accounts WHERE {keys}");
    let mut outdated = Vec::new();
    for (row, key, status, hides) in
        rows(db, &sql, [], |row| <(i64, i64, Option<String>, Option<bool>)>::try_from(row))?
    {
        let Some(item) = merged.get_mut(&key) else { continue };
        item.status = item.status.take().or(status.clone());
        item.hides_from_logged_out = item.hides_from_logged_out.or(hides);
        if (&item.status, item.hides_from_logged_out) == (&status, hides) {
            merged.remove(&key);
        } else {
            outdated.push(row);
        }
    }
    for condition in near("rowid", outdated) {
        db.execute_batch(&format!("DELETE FROM accounts WHERE {condition}"))?;
    }
    let now = Time::now();
    Append::new(merged.values())
        .column("did", |item| item.did)
        .column("status", |item| item.status.as_deref())
        .column("hides_from_logged_out", |item| item.hides_from_logged_out)
        .column("updated_at", |_| now)
        .column("did_key", |item| key_of(item.did))
        .to(db, "accounts")
}

/// The active accounts that have posts of this origin, and whose opt-out is not known.
pub fn authors_with_unknown_opt_out(db: &Connection, origin: Origin) -> Result<Vec<String>> {
    let sql = "SELECT did FROM accounts WHERE hides_from_logged_out IS NULL AND coalesce(status, 'active') = 'active'
        AND did IN (SELECT did FROM posts WHERE origin = ?)";
    column(db, sql, [origin.as_str()])
}
