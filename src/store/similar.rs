//! Finds stored images near a hash, with the labels of what shows them.

use super::sql::{account_or_record, in_force, rows};
use crate::media::MIN_PDQ_QUALITY;
use anyhow::Result;
use duckdb::Connection;

#[derive(Debug, Clone, Copy)]
pub enum HashKind {
    Phash,
    Pdq,
}

impl HashKind {
    /// The distance up to which two hashes are commonly taken for the same picture.
    pub fn usual_distance(self) -> i64 {
        match self {
            Self::Phash => 10,
            Self::Pdq => 31,
        }
    }
}

pub struct Match {
    pub distance: i64,
    pub uri: String,
    pub did: Option<String>,
    pub blob_cid: String,
    pub labels: Vec<String>,
    pub account_labels: Vec<String>,
    pub phash: Option<String>,
    pub pdq: Option<String>,
    pub pdq_quality: Option<i64>,
    pub storage_path: Option<String>,
}

/// Nearest first.
pub fn find(db: &Connection, hash: &str, kind: HashKind, max_distance: i64) -> Result<Vec<Match>> {
    let (column, usable) = match kind {
        HashKind::Phash => ("phash", "true".to_owned()),
        HashKind::Pdq => ("pdq", format!("pdq_quality >= {MIN_PDQ_QUALITY}")),
    };
    let subject = account_or_record("uri");
    let sql = format!(
        "WITH matches AS MATERIALIZED (
             SELECT skywatch_hamming({column}, $1) AS distance, owner, coalesce(did, split_part(owner, '/', 3)) AS author,
                    blob_cid, phash, pdq, pdq_quality, storage_path
             FROM all_blobs WHERE {usable} AND distance <= {max_distance}
         ), labeled AS MATERIALIZED (
             SELECT {subject} AS uri, to_json(list(DISTINCT val ORDER BY val ASC))::VARCHAR AS vals
             FROM ({}) GROUP BY 1
         )
         SELECT DISTINCT distance, owner, author, blob_cid, on_record.vals, on_account.vals, phash, pdq, pdq_quality, storage_path
         FROM matches LEFT JOIN labeled on_record ON on_record.uri = owner LEFT JOIN labeled on_account ON on_account.uri = author
         ORDER BY distance ASC, owner ASC, blob_cid ASC",
        // active_labels, narrowed before it groups: a join would not be pushed into the view.
        format_args!(
            "SELECT uri, val FROM accepted_labels
             WHERE uri IN (SELECT unnest([owner, author, 'at://' || author]) FROM matches)
             QUALIFY {}",
            in_force("seq DESC, id DESC")
        )
    );
    rows(db, &sql, [hash], |row| {
        let list = |index| {
            Ok::<_, duckdb::Error>(
                row.get::<_, Option<String>>(index)?
                    .and_then(|json| serde_json::from_str(&json).ok())
                    .unwrap_or_default(),
            )
        };
        Ok(Match {
            distance: row.get(0)?,
            uri: row.get(1)?,
            did: row.get(2)?,
            blob_cid: row.get(3)?,
            labels: list(4)?,
            account_labels: list(5)?,
            phash: row.get(6)?,
            pdq: row.get(7)?,
            pdq_quality: row.get(8)?,
            storage_path: row.get(9)?,
        })
    })
}
