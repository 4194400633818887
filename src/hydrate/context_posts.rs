//! Context: the parent of a labeled post, and the post that it quotes. Its rows have the last priority, in the queue and
//! afterwards, and that is what marks them.

use super::blob_rows::BlobPolicy;
use super::content::{self, ANOTHER_VERSION, SubjectOutcome, remembered_content};
use super::known_subjects::KnownSubjects;
use crate::atproto::record::Record;
use crate::atproto::subject::{POST, Subject};
use crate::store::content::versions_of;
use crate::store::queue::{Position, Priority, Queued};
use crate::store::sql::{column, key_of, value};
use crate::store::subjects::{self, SubjectRow, Target};
use crate::store::{Content, Origin};
use anyhow::Result;
use duckdb::Connection;
use std::collections::{HashMap, HashSet};

/// The most that `lacking` returns.
pub const PAGE: usize = 100_000;
/// The job that takes a blob's task applies its own policy, and skips what it does not want.
const EVERY_BLOB: BlobPolicy = BlobPolicy {
    hash_images: true,
    keep_bytes: true,
    keep_taken_down: false,
    fetch_context: false,
    analyzes_images: false,
};

/// How to tell that a post has a row already.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Search {
    /// With no scan. It passes over a post whose row was erased or rolled back, which `lacking` finds later.
    Memory,
    Tables,
}

fn is_post(uri: &str) -> bool {
    Subject::parse(uri).is_ok_and(|subject| subject.is_post_by_did())
}

/// The context of what was just fetched. Context has none itself, and a caller's asking is no label.
pub fn wanted_by<'a>(outcomes: &[&'a SubjectOutcome]) -> Vec<&'a str> {
    let mut uris = Vec::new();
    for &outcome in outcomes {
        let row = &outcome.row;
        let is_only_asked_for = row.position.priority == Priority::Requested && row.labeled_cid_key.is_none();
        if !row.is_incidental() && !is_only_asked_for {
            uris.extend(outcome.content.iter().flat_map(Content::context_uris));
        }
    }
    uris
}

/// Queues those of the URIs that name a post with no row yet.
pub fn enqueue(
    db: &Connection,
    known: &mut KnownSubjects,
    uris: &[&str],
    search: Search,
    queued: &mut Queued,
) -> Result<()> {
    let mut keys = HashSet::new();
    let posts: Vec<&str> = uris.iter().copied().filter(|uri| is_post(uri) && keys.insert(key_of(uri))).collect();
    if posts.is_empty() {
        return Ok(());
    }
    let mut with_row = known.sift(db, keys.into_iter())?;
    if search == Search::Tables || !known.is_loaded() {
        with_row = subjects::find_by_key(db, with_row)?.iter().map(|row| row.subject_key).collect();
    }
    let with_row: HashSet<i64> = with_row.into_iter().collect();
    let rows = posts.into_iter().map(|uri| SubjectRow::new(uri, Target::new(uri, None), Priority::Last));
    let new: Vec<SubjectRow> = rows.filter(|row| !with_row.contains(&row.subject_key)).collect();
    subjects::append(db, &new, queued)
}

/// The context with no row, of the stored posts that have a label after the id `after`; and the last label's id.
/// From 0, it also covers the subjects of Ozone events. It scans the posts.
pub fn lacking(db: &Connection, after: i64) -> Result<(Vec<String>, i64)> {
    let last: i64 = value(db, "SELECT coalesce(max(id), 0) FROM labels", [])?;
    if after > 0 && last <= after {
        return Ok((Vec::new(), last));
    }
    let sql = format!(
        "SELECT DISTINCT subject FROM (
            SELECT unnest([reply_parent, embeds ->> '$[0].record.uri', embeds ->> '$[0].record.record.uri']) AS subject
            FROM posts SEMI JOIN (
                SELECT uri FROM accepted_labels WHERE id > {after}
                UNION ALL SELECT subject FROM ozone_events WHERE {after} = 0
            ) USING (uri)
         ) ANTI JOIN hydration USING (subject)
         WHERE subject LIKE 'at://did:%/{POST}/%' LIMIT {PAGE}"
    );
    Ok((column(db, &sql, [])?, last))
}

/// Stores as fetched, with its blobs, the context that is now labeled or asked for. It uses the stored record, since
/// the post may have been edited or deleted. `pairs` are old rows with the rows that are wanted. Says whether it found any.
pub fn promote<'a>(
    db: &Connection,
    pairs: impl Iterator<Item = (&'a SubjectRow, &'a SubjectRow)>,
    queued: &mut Queued,
) -> Result<bool> {
    let stored =
        pairs.filter(|(old, new)| old.is_incidental() && old.stored_cid_key.is_some() && is_post(&new.subject));
    let mut by_uri: HashMap<&str, (&SubjectRow, &SubjectRow)> =
        stored.map(|(old, new)| (new.subject.as_str(), (old, new))).collect();
    if by_uri.is_empty() {
        return Ok(false);
    }
    let uris: Vec<&str> = by_uri.keys().copied().collect();
    let (mut outdated, mut promoted) = (Vec::new(), Vec::new());
    for (uri, cid, json) in versions_of(db, &uris)? {
        if let Some(&(old, new)) = by_uri.get(uri.as_str())
            && old.stored_cid_key == Some(key_of(&cid))
            && let Ok(record) = Record::from_json(cid, &json)
            && let Some(mut post) = remembered_content(&uri, &record)
        {
            by_uri.remove(uri.as_str());
            (post.origin, post.fetched_at) = (Origin::Fetched, old.attempted_at.unwrap_or(post.fetched_at));
            let row = SubjectRow {
                position: Position { attempts: old.position.attempts, ..Position::new(new.position.priority, None) },
                state: "ok".into(),
                attempted_at: old.attempted_at,
                stored_cid_key: Some(ANOTHER_VERSION),
                ..new.clone()
            };
            outdated.push(old);
            promoted.push((row, post));
        }
    }
    subjects::delete(db, outdated)?;
    content::store(db, promoted.iter().map(|(row, post)| (row, Some(post))).collect(), EVERY_BLOB, queued)?;
    Ok(!promoted.is_empty())
}
