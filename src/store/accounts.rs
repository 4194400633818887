//! What is known today of the accounts that have stored content.

use super::append::Append;
use super::key_of;
use super::sql::{among, column, literal, near, rewrite, rows};
use crate::atproto::datetime::Time;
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
    let by_key: HashMap<i64, &str> = dids.map(|did| (key_of(did), did)).collect();
    let sql = format!("SELECT did_key FROM accounts WHERE {}", among("did_key", by_key.keys().copied()));
    Ok(column::<i64>(db, &sql, [])?.iter().map(|key| by_key[key]).collect())
}

/// Changes the handle of a stored profile, and nothing else of it. A check that failed undoes no earlier one.
pub fn set_handle(db: &Connection, did: &str, handle: Option<&str>, verified: Option<bool>) -> Result<()> {
    let (handle, verified) =
        (handle.map_or("NULL".into(), literal), verified.map_or("NULL".into(), |flag| flag.to_string()));
    let differs = format!(
        "did = {} AND (handle IS DISTINCT FROM {handle} OR handle_verified IS DISTINCT FROM coalesce({verified}, handle_verified))",
        literal(did)
    );
    let changes = format!("EXCLUDE (displayName) REPLACE ({handle} AS handle, {verified} AS handle_verified)");
    rewrite(db, "profiles", &changes, &differs).map(drop)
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
