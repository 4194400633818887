//! Erases the content of records and of whole accounts.

use super::{analysis_rows, takedowns};
use crate::atproto::subject::{POST, author_of, profile_uri};
use crate::store::deletions::ERASED;
use crate::store::queue::{Position, Queued};
use crate::store::sql::{among, column, has_rows, key_of, near, one_of, rewrite, rows, texts};
use crate::store::subjects::{self, SubjectRow};
use anyhow::Result;
use duckdb::Connection;

/// How many rows an erasure removed.
#[derive(Debug, Default)]
pub struct Erased {
    pub posts: usize,
    pub profiles: usize,
    pub records: usize,
    pub blobs: usize,
}

/// The stored posts that are among `subjects`, but that a label named by their author's handle.
pub fn posts_named_by_handle(db: &Connection, subjects: &[String]) -> Result<Vec<String>> {
    let authors = one_of("did", subjects.iter().map(|subject| author_of(subject)));
    let by_did = one_of(&format!("'at://' || did || '/{POST}/' || split_part(uri, '/', 5)"), subjects);
    column(db, &format!("SELECT uri FROM posts WHERE {authors} AND NOT starts_with(uri, 'at://did:') AND {by_did}"), [])
}

/// Removes the content of records, or of whole accounts, and takes them out of the queues.
pub fn erase(db: &Connection, subjects: &[String]) -> Result<Erased> {
    if subjects.is_empty() {
        return Ok(Erased::default());
    }
    let names = Names::of(db, subjects)?;
    // An error may quote any record, and comes back if it still holds.
    db.execute_batch("DELETE FROM rule_errors")?;
    db.execute_batch(&format!("DELETE FROM remembered WHERE {}", names.cover_uri("uri")))?;
    db.execute_batch(&format!("DELETE FROM rule_waiting_events WHERE {}", names.cover("subject", "did")))?;
    db.execute_batch(&format!(
        "DELETE FROM rule_count_keys WHERE {} OR {}",
        names.cover_subject("subject"),
        names.cover_subject("key")
    ))?;
    refuse_subjects(db, &names)?;
    erase_rows(db, &names)
}

/// For the sample and for context. They may be fetched again, and what is remembered is there for the very case of a deleted post.
pub fn erase_content(db: &Connection, uris: &[String]) -> Result<()> {
    if !uris.is_empty() {
        subjects::delete(db, &subjects::find(db, uris)?)?;
        erase_rows(db, &Names::of(db, uris)?)?;
    }
    Ok(())
}

/// What is to be erased, under all its names.
struct Names {
    records: Vec<String>,
    accounts: Vec<String>,
    /// The DIDs whose profile goes.
    profiles: Vec<String>,
}

impl Names {
    fn of(db: &Connection, subjects: &[String]) -> Result<Self> {
        let (accounts, mut records): (Vec<String>, Vec<_>) =
            subjects.iter().cloned().partition(|name| name.starts_with("did:"));
        let of_profiles = records.iter().filter(|uri| **uri == profile_uri(author_of(uri)));
        let profiles = of_profiles.map(|uri| author_of(uri).to_owned()).chain(accounts.clone()).collect();
        // A label may name a post by its author's handle.
        let sql =
            format!("SELECT uri FROM posts WHERE {} AND NOT starts_with(uri, 'at://did:')", one_of("did", &accounts));
        records.extend(column::<String>(db, &sql, [])?);
        Ok(Self { records, accounts, profiles })
    }

    fn cover(&self, uri: &str, did: &str) -> String {
        format!("({} OR {})", one_of(uri, &self.records), one_of(did, &self.accounts))
    }

    /// For a column that holds URIs and DIDs.
    fn cover_subject(&self, subject: &str) -> String {
        self.cover(subject, &format!("if({subject} LIKE 'at://%', split_part({subject}, '/', 3), {subject})"))
    }

    fn cover_uri(&self, uri: &str) -> String {
        self.cover(uri, &format!("split_part({uri}, '/', 3)"))
    }
}

fn refuse_subjects(db: &Connection, names: &Names) -> Result<()> {
    let of_profiles = names.profiles.iter().flat_map(|did| [did.clone(), format!("at://{did}")]);
    let keys = among("subject_key", of_profiles.chain(names.records.clone()).map(|name| key_of(&name)));
    let mut rows =
        subjects::matching(db, &format!("{keys} OR {}", one_of("split_part(subject, '/', 3)", &names.accounts)))?;
    rows.retain(|row| row.state != "refused" || row.reason.as_deref() != Some(ERASED));
    subjects::delete(db, &rows)?;
    let refuse = |row: SubjectRow| SubjectRow {
        position: Position { host: None, retry_at: None, ..row.position },
        state: "refused".into(),
        reason: Some(ERASED.into()),
        stored_cid_key: None,
        ..row
    };
    subjects::append(db, &Vec::from_iter(rows.into_iter().map(refuse)), &mut Queued::default())
}

fn erase_rows(db: &Connection, names: &Names) -> Result<Erased> {
    let delete = |table: &str, condition: &str| db.execute(&format!("DELETE FROM {table} WHERE {condition}"), []);
    let quoting = format!("coalesce(excerpt, explanation) IS NOT NULL AND {}", names.cover_subject("event_subject"));
    rewrite(db, "rule_actions", "REPLACE (NULL AS excerpt, NULL AS explanation)", &quoting)?;
    let of_reporters = format!("reason IS NOT NULL AND {}", one_of("reported_by", &names.accounts));
    rewrite(db, "reports", "REPLACE (NULL AS reason)", &of_reporters)?;
    delete("accounts", &one_of("did", &names.accounts))?;
    Ok(Erased {
        blobs: erase_blobs(db, names)?,
        records: delete("records", &names.cover_uri("uri"))?,
        posts: delete("posts", &names.cover("uri", "did"))?,
        profiles: delete("profiles", &one_of("did", &names.profiles))?,
    })
}

/// A blob's hashes, bytes, embeddings and text go with its last reference.
fn erase_blobs(db: &Connection, names: &Names) -> Result<usize> {
    let mut covered = names.cover("owner", "did");
    // A backfill may have given the same blob a second reference, as one that no record refers to.
    if has_rows(db, "blob_references WHERE kind = 'unknown'")? {
        let erased = format!("SELECT (did, blob_cid) FROM blob_references WHERE owner IN {}", texts(&names.records));
        covered = format!("({covered} OR owner = 'at://' || did AND (did, blob_cid) IN ({erased}))");
    }
    db.execute_batch(&format!("DELETE FROM blob_queue WHERE {covered}"))?;
    let (rowids, mut keys) =
        (column::<i64>(db, &format!("SELECT rowid FROM blob_references WHERE {covered}"), [])?, Vec::new());
    let mut blob_keys: Vec<i64> = Vec::new();
    for stretch in near("rowid", rowids.iter().copied()) {
        takedowns::outlast_erasure(db, &stretch)?;
        let sql = format!("SELECT content_key, blob_key FROM blob_references WHERE {stretch}");
        for (content_key, blob_key) in rows(db, &sql, [], |row| <(i64, Option<i64>)>::try_from(row))? {
            keys.push(content_key);
            blob_keys.extend(blob_key);
        }
        db.execute_batch(&format!("DELETE FROM blob_references WHERE {stretch}"))?;
    }
    analysis_rows::erase_unused(db, blob_keys)?;
    let keys = among("content_key", keys);
    let unused = format!("{keys} AND content_key NOT IN (SELECT content_key FROM blob_references WHERE {keys})");
    db.execute_batch(&format!(
        "INSERT INTO blob_removals SELECT blob_cid, storage_path FROM blob_contents WHERE storage_path IS NOT NULL AND {unused};
         DELETE FROM blob_contents WHERE {unused}"
    ))?;
    Ok(rowids.len())
}
