//! Frames and labels that could not be read.

use super::append::Append;
use super::sql::{among, column};
use crate::atproto::datetime::Time;
use crate::atproto::fingerprint;
use anyhow::Result;
use duckdb::Connection;
use std::collections::HashSet;

#[derive(Debug, Clone)]
pub struct Reject {
    pub seq: Option<i64>,
    pub reason: String,
    pub bytes: Vec<u8>,
}

/// Stores those that an earlier reading has not, and returns their number.
pub fn store(db: &Connection, source: &str, rejects: &[Reject]) -> Result<usize> {
    if rejects.is_empty() {
        return Ok(0);
    }
    let key =
        |reject: &Reject| fingerprint(&[source.as_bytes(), &reject.seq.unwrap_or(-1).to_le_bytes(), &reject.bytes]);
    let sql = format!("SELECT fingerprint FROM rejects WHERE {}", among("fingerprint", rejects.iter().map(key)));
    let mut known: HashSet<i64> = column(db, &sql, [])?.into_iter().collect();
    let new: Vec<&Reject> = rejects.iter().filter(|reject| known.insert(key(reject))).collect();
    let now = Time::now();
    Append::new(new.iter().copied())
        .column("source", |_| source)
        .column("seq", |reject| reject.seq)
        .column("reason", |reject| reject.reason.as_str())
        .column("bytes", |reject| &reject.bytes[..])
        .column("received_at", |_| now)
        .column("fingerprint", key)
        .to(db, "rejects")?;
    Ok(new.len())
}
