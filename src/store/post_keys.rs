//! The table `post_keys`: the record keys of posts and lists that must not be made twice.

use super::sql::{literal, rewrite, rows, timestamp};
use crate::atproto::datetime::Time;
use crate::atproto::record::Record;
use anyhow::Result;
use duckdb::{Connection, params};

/// What makes two calls attempts at the same post.
#[derive(Clone)]
pub struct PostKey {
    pub did: String,
    pub once: Option<String>,
    /// Without `once`, the same draft is the same post, if its key was reserved after `drafts_since`.
    pub draft_key: i64,
    pub drafts_since: Time,
}

/// The record key, and the record if it is known to have been posted.
pub fn find(db: &Connection, key: &PostKey) -> Result<Option<(String, Option<Record>)>> {
    let same = match &key.once {
        Some(once) => format!("once = {}", literal(once)),
        None => {
            format!("once IS NULL AND draft_key = {} AND created_at > {}", key.draft_key, timestamp(key.drafts_since))
        }
    };
    let sql = format!("SELECT rkey, cid, record FROM post_keys WHERE did = ? AND {same} LIMIT 1");
    let mut found: Vec<(String, Option<String>, Option<String>)> = rows(db, &sql, [&key.did], |row| row.try_into())?;
    let Some((rkey, cid, json)) = found.pop() else { return Ok(None) };
    Ok(Some((rkey, cid.zip(json).map(|(cid, json)| Record::from_json(cid, &json)).transpose()?)))
}

/// Returns `rkey`, unless an earlier attempt has reserved another.
pub fn reserve(db: &Connection, key: &PostKey, rkey: &str) -> Result<String> {
    db.execute("DELETE FROM post_keys WHERE once IS NULL AND created_at <= ?", params![key.drafts_since])?;
    if let Some((earlier, _)) = find(db, key)? {
        return Ok(earlier);
    }
    let sql = "INSERT INTO post_keys VALUES (?, ?, ?, ?, NULL, NULL, ?)";
    db.execute(sql, params![key.did, key.once, key.draft_key, rkey, Time::now()])?;
    Ok(rkey.to_owned())
}

/// Forgets a key that has no `once`, so that the same draft makes a new record.
pub fn release(db: &Connection, did: &str, rkey: &str) -> Result<()> {
    db.execute("DELETE FROM post_keys WHERE did = ? AND rkey = ? AND once IS NULL", params![did, rkey])?;
    Ok(())
}

/// Notes that the post was made. Only one with `once` is kept.
pub fn settle(db: &Connection, did: &str, rkey: &str, record: &Record) -> Result<()> {
    let open = format!("did = {} AND rkey = {} AND cid IS NULL", literal(did), literal(rkey));
    release(db, did, rkey)?;
    let posted = format!("REPLACE ({} AS cid, {} AS record)", literal(&record.cid), literal(&record.value.to_string()));
    rewrite(db, "post_keys", &posted, &open).map(drop)
}
