//! Erases the sampled posts that their authors have deleted. Finding them scans large tables, so the
//! deletions are noted with the cursor and worked off now and then.

use super::append::Append;
use super::sql::{column, has_rows, texts};
use super::{deletions, evidence};
use crate::atproto::datetime::Time;
use anyhow::Result;
use duckdb::Connection;

pub fn exists(db: &Connection) -> Result<bool> {
    has_rows(db, "posts WHERE origin = 'sample'")
}

/// `subjects` are posts and accounts.
pub fn note_deleted(db: &Connection, subjects: &[String]) -> Result<()> {
    let now = Time::now();
    Append::new(subjects).column("subject", String::as_str).column("noticed_at", |_| now).to(db, "sample_removals")
}

/// Says whether it erased any. Evidence stays.
pub fn erase_deleted(db: &Connection) -> Result<bool> {
    if !has_rows(db, "sample_removals")? {
        return Ok(false);
    }
    let by = |column| {
        format!(
            "SELECT uri FROM posts JOIN sample_removals ON subject = {column} AND noticed_at >= fetched_at WHERE origin = 'sample'"
        )
    };
    let mut uris: Vec<String> = column(db, &format!("{} UNION {}", by("uri"), by("did")), [])?;
    db.execute_batch("DELETE FROM sample_removals")?;
    let kept = evidence::among(db, &uris)?;
    uris.retain(|uri| !kept.contains_key(uri));
    if !uris.is_empty() {
        db.execute_batch(&format!("DELETE FROM hydration WHERE subject IN {}", texts(&uris)))?;
        deletions::erase_content(db, &uris, false)?;
    }
    Ok(!uris.is_empty())
}
