//! Applies the deletions that the firehose reports: the sample and context are erased, and other content is kept but
//! marked, so that exports leave it out. Finding it scans large tables, so deletions are noted in `sample_removals` with
//! the cursor, and worked off now and then.

use crate::atproto::datetime::Time;
use crate::atproto::subject::{PROFILE, profile_uri};
use crate::hydrate::{accounts_with_evidence, erase_content, evidence_among};
use crate::store::Append;
use crate::store::deletions::{self, Reason};
use crate::store::sql::{column, has_rows, rows, texts, timestamp, value};
use anyhow::Result;
use duckdb::Connection;
use std::time::Duration;

/// An AppView that lags may serve a deleted post for a while. What is remembered keeps its note for as long as that.
const KEPT_FOR: Duration = Duration::from_secs(3600);

/// Whether the database holds any content, or has some on its way.
pub fn has_content(db: &Connection) -> Result<bool> {
    let content = ["posts", "profiles", "hydration", "remembered"].map(|table| format!("EXISTS (FROM {table})"));
    value(db, &format!("SELECT {}", content.join(" OR ")), [])
}

/// `subjects` are posts, profile records and accounts. A database with no content, and none on its way, needs no notes.
pub fn note(db: &Connection, subjects: &[String]) -> Result<()> {
    if subjects.is_empty() || !has_content(db)? {
        return Ok(());
    }
    let now = Time::now();
    Append::new(subjects).column("subject", String::as_str).column("noticed_at", |_| now).to(db, "sample_removals")
}

/// For subjects that were made anew at `time` or later. A replayed event does not undo what a recheck has found since.
pub fn undo(db: &Connection, subjects: &[String], time: Time) -> Result<()> {
    if subjects.is_empty() || !has_rows(db, "(SELECT 1 FROM sample_removals UNION ALL SELECT 1 FROM deletions)")? {
        return Ok(());
    }
    let (named, time) = (texts(subjects), timestamp(time));
    Ok(db.execute_batch(&format!(
        "DELETE FROM deletions WHERE NOT erased AND subject IN {named}
            AND (noticed_at < {time} OR subject IN (SELECT subject FROM sample_removals));
         DELETE FROM sample_removals WHERE subject IN {named}"
    ))?)
}

/// Says whether it erased any. Evidence stays.
pub fn apply(db: &Connection) -> Result<bool> {
    if !has_rows(db, "sample_removals")? {
        return Ok(false);
    }
    let (mut sampled, context) = posts_to_erase(db)?;
    sampled.extend(profiles_to_erase(db)?);
    let erased = [sampled.as_slice(), context.as_slice()].concat();
    erase_content(db, &erased)?;
    let stored = format!(
        "SELECT uri FROM posts SEMI JOIN sample_removals ON subject = uri
         UNION SELECT did FROM posts SEMI JOIN sample_removals ON subject = did
         UNION SELECT name FROM (SELECT unnest([did, 'at://' || did || '/{PROFILE}/self']) AS name FROM profiles)
            SEMI JOIN sample_removals ON subject = name
         EXCEPT SELECT subject FROM deletions WHERE reason = 'deleted'"
    );
    deletions::mark(db, &column(db, &stored, [])?, Reason::Deleted, false)?;
    // The notes of context stay, since another label may have it fetched again.
    db.execute_batch(&format!(
        "DELETE FROM sample_removals WHERE (noticed_at < {} OR subject IN {})
            AND subject NOT IN (SELECT unnest([uri, split_part(uri, '/', 3)]) FROM remembered)",
        timestamp(Time::now().minus(KEPT_FOR)),
        texts(&sampled)
    ))?;
    Ok(!erased.is_empty())
}

/// Those of the sample, and those that are context. An AppView that lags may have served the latter after its deletion.
fn posts_to_erase(db: &Connection) -> Result<(Vec<String>, Vec<String>)> {
    let named_by = |column: &str| {
        format!(
            "SELECT uri, origin = 'context' FROM posts JOIN sample_removals ON subject = {column}
             WHERE origin IN ('sample', 'context') AND (origin = 'context' OR noticed_at >= fetched_at)"
        )
    };
    let sql = format!("{} UNION {}", named_by("uri"), named_by("did"));
    let found = rows(db, &sql, [], |row| <(String, bool)>::try_from(row))?;
    let kept = evidence_among(db, &Vec::from_iter(found.iter().map(|(uri, _)| uri.as_str())))?;
    let (mut sampled, mut context) = (Vec::new(), Vec::new());
    for (uri, is_context) in found.into_iter().filter(|(uri, _)| !kept.contains_key(uri)) {
        let list = if is_context { &mut context } else { &mut sampled };
        list.push(uri);
    }
    Ok((sampled, context))
}

/// The URIs of their records.
fn profiles_to_erase(db: &Connection) -> Result<Vec<String>> {
    let sql = format!(
        "SELECT DISTINCT did
         FROM (SELECT did, fetched_at, unnest([did, 'at://' || did || '/{PROFILE}/self']) AS name FROM profiles WHERE origin = 'sample')
         JOIN sample_removals ON subject = name AND noticed_at >= fetched_at"
    );
    let dids: Vec<String> = column(db, &sql, [])?;
    let kept = accounts_with_evidence(db, &dids)?;
    Ok(dids.iter().filter(|did| !kept.contains(did.as_str())).map(|did| profile_uri(did)).collect())
}
