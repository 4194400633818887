//! Content that is gone at its source or was forgotten, and its erasure.

use super::append::Append;
use super::blobs::ALL_BLOBS;
use super::sql::{account_or_record, column, has_rows, literal, rewrite, rows, texts, timestamp};
use super::takedowns;
use crate::atproto::datetime::Time;
use crate::atproto::subject::{POST, PROFILE, author_of, profile_uri};
use anyhow::Result;
use duckdb::Connection;
use std::collections::HashSet;

/// The `reason` in `hydration` of a subject whose content was erased.
pub const ERASED: &str = "its content was erased; to fetch it again, delete its row in deletions";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Deleted,
    AccountInactive,
    Forgotten,
}

impl Reason {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Deleted => "deleted",
            Self::AccountInactive => "account_inactive",
            Self::Forgotten => "forgotten",
        }
    }
}

/// How many rows an erasure removed.
#[derive(Debug, Default)]
pub struct Erased {
    pub posts: usize,
    pub profiles: usize,
    pub records: usize,
    pub blobs: usize,
}

/// Notes the subjects. An earlier erasure stands.
pub fn mark(db: &Connection, subjects: &[String], reason: Reason, erased: bool) -> Result<()> {
    if subjects.is_empty() {
        return Ok(());
    }
    let (subjects, reason, now) = (texts(subjects), reason.as_str(), timestamp(Time::now()));
    Ok(db.execute_batch(&format!(
        "DELETE FROM deletions WHERE subject IN {subjects} AND NOT erased AND ({erased} OR reason <> '{reason}');
         INSERT INTO deletions SELECT DISTINCT subject, '{reason}', {erased}, {now}
         FROM {subjects} AS named(subject) ANTI JOIN deletions USING (subject)"
    ))?)
}

/// For subjects that are back at their source.
pub fn unmark(db: &Connection, subjects: &[String]) -> Result<()> {
    if !subjects.is_empty() {
        db.execute_batch(&format!("DELETE FROM deletions WHERE NOT erased AND subject IN {}", texts(subjects)))?;
    }
    Ok(())
}

/// The erasures that may concern some subjects.
pub struct Erasures(HashSet<String>);

/// The names under which a subject's content may have been erased.
fn names_of(subject: &str) -> [String; 2] {
    let author = author_of(subject);
    let is_account = subject.trim_start_matches("at://") == author;
    [author.to_owned(), if is_account { profile_uri(author) } else { subject.to_owned() }]
}

impl Erasures {
    pub fn of<'a>(db: &Connection, subjects: impl IntoIterator<Item = &'a str>) -> Result<Self> {
        if !has_rows(db, "deletions WHERE erased")? {
            return Ok(Self(HashSet::new()));
        }
        let names = texts(subjects.into_iter().flat_map(names_of));
        let found = column(db, &format!("SELECT subject FROM deletions WHERE erased AND subject IN {names}"), [])?;
        Ok(Self(found.into_iter().collect()))
    }

    pub fn cover_account(&self, did: &str) -> bool {
        self.0.contains(did)
    }

    pub fn cover(&self, subject: &str) -> bool {
        !self.0.is_empty() && names_of(subject).iter().any(|name| self.0.contains(name))
    }
}

/// The stored posts that are among `subjects`, but that a label named by their author's handle.
pub fn posts_named_by_handle(db: &Connection, subjects: &[String]) -> Result<Vec<String>> {
    let by_did = format!("'at://' || did || '/{POST}/' || split_part(uri, '/', 5)");
    let sql =
        format!("SELECT uri FROM posts WHERE NOT starts_with(uri, 'at://did:') AND {by_did} IN {}", texts(subjects));
    column(db, &sql, [])
}

/// Removes the content of records, or of whole accounts, and takes them out of the queues.
pub fn erase(db: &Connection, subjects: &[String]) -> Result<Erased> {
    if !subjects.is_empty() {
        // An error may quote any record, and comes back if it still holds.
        db.execute_batch("DELETE FROM rule_errors")?;
    }
    erase_content(db, subjects, true)
}

/// What is remembered from the firehose is there for the very case of a deleted post, so it can be spared.
pub(super) fn erase_content(db: &Connection, subjects: &[String], remembered_too: bool) -> Result<Erased> {
    if subjects.is_empty() {
        return Ok(Erased::default());
    }
    let named = texts(subjects);
    let has_accounts = subjects.iter().any(|subject| subject.starts_with("did:"));
    let by_author = |did: &str| if has_accounts { format!("{did} IN {named}") } else { "false".into() };
    let covers = |uri: &str, did: &str| format!("({uri} IN {named} OR {})", by_author(did));
    let covers_uri = |uri: &str| covers(uri, &format!("split_part({uri}, '/', 3)"));
    let covers_profile = |did: &str| covers(&format!("'at://' || {did} || '/{PROFILE}/self'"), did);
    // A label may name a post by its author's handle.
    let of_posts = |uri: &str| format!("{uri} IN (SELECT uri FROM posts WHERE {})", by_author("did"));
    let delete = |table: &str, condition: &str| db.execute(&format!("DELETE FROM {table} WHERE {condition}"), []);

    // A backfill may have given the same blob a second row, as one that no record refers to.
    let is_second_row = |owner: &str| {
        let erased = format!("SELECT (did, blob_cid) FROM {ALL_BLOBS} WHERE owner IN {named}");
        format!("({owner} = 'at://' || did AND (did, blob_cid) IN ({erased}))")
    };
    let has_second_rows = has_rows(db, "blobs WHERE kind = 'unknown'")?;
    let covers_blob = |owner: &str| match has_second_rows {
        true => format!("({} OR {})", covers(owner, "did"), is_second_row(owner)),
        false => covers(owner, "did"),
    };

    db.execute_batch(&format!(
        "INSERT INTO blob_removals SELECT DISTINCT blob_cid, storage_path FROM {ALL_BLOBS}
         WHERE storage_path IS NOT NULL AND {}",
        covers_blob("owner")
    ))?;
    takedowns::outlast_erasure(db, &covers("owner", "did"))?;
    let settled = format!(
        "REPLACE ('refused' AS state, {} AS reason, NULL AS host, NULL AS retry_at, NULL AS stored_cid_key, nextval('queue_id_seq') AS id)",
        literal(ERASED)
    );
    let queued = format!(
        "({} OR {} OR {}) AND (state <> 'refused' OR reason IS DISTINCT FROM {})",
        covers_uri("subject"),
        covers_profile(&account_or_record("subject")),
        of_posts("subject"),
        literal(ERASED)
    );
    rewrite(db, "hydration", &settled, &queued)?;
    delete("blob_queue", &covers_blob("owner"))?;
    if remembered_too {
        delete("remembered", &covers_uri("uri"))?;
    }
    rewrite(
        db,
        "rule_actions",
        "REPLACE (NULL AS excerpt)",
        &format!("excerpt IS NOT NULL AND {}", covers_uri("event_subject")),
    )?;
    delete("accounts", &by_author("did"))?;
    Ok(Erased {
        records: delete("records", &format!("{} OR {}", covers_uri("uri"), of_posts("uri")))?,
        posts: delete("posts", &covers("uri", "did"))?,
        profiles: delete("profiles", &covers_profile("did"))?,
        blobs: delete("blobs", &covers_blob("post_uri"))? + delete("profile_blobs", &covers_profile("did"))?,
    })
}

/// Forgets the removals of blobs whose path some row still holds, and returns the CID and path of some of the rest.
/// A row that has the blob but not its path could not have it removed later, so that removal stays owed
/// until the row goes too, or a takedown covers it.
pub fn blobs_to_remove(db: &Connection, keep_taken_down: bool) -> Result<Vec<(String, String)>> {
    db.execute_batch(&format!(
        "DELETE FROM blob_removals WHERE storage_path IN (SELECT storage_path FROM {ALL_BLOBS})"
    ))?;
    let unused = format!("blob_cid NOT IN (SELECT blob_cid FROM {ALL_BLOBS})");
    let due =
        if keep_taken_down { unused } else { format!("{unused} OR blob_cid IN ({})", takedowns::withheld_cids()) };
    let sql = format!("SELECT DISTINCT * FROM blob_removals WHERE {due} ORDER BY random() LIMIT 5000");
    rows(db, &sql, [], |row| row.try_into())
}

/// Takes CIDs with their paths.
pub fn note_removals(db: &Connection, blobs: &[(String, String)]) -> Result<()> {
    Append::new(blobs)
        .column("blob_cid", |(cid, _)| cid.as_str())
        .column("storage_path", |(_, path)| path.as_str())
        .to(db, "blob_removals")
}

pub fn mark_removed(db: &Connection, paths: &[String]) -> Result<()> {
    Ok(db.execute_batch(&format!("DELETE FROM blob_removals WHERE storage_path IN {}", texts(paths)))?)
}
