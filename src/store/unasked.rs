//! Stores content that came by itself, from a repository or the firehose, rather than through the queue.

use super::blob_queue::BlobPolicy;
use super::content::{self, Content};
use super::deletions::Erasures;
use super::queue::{self, Place, Priority, Queue, Queued};
use super::subjects::{self, SubjectRow, Target};
use super::{accounts, evidence, key_of};
use anyhow::Result;
use duckdb::Connection;
use foldhash::HashMap;

/// `items` are subjects with their content; the last of a subject counts. Returns how many were not stored before.
pub fn store(
    db: &Connection,
    items: &[(String, Content)],
    priority: Priority,
    policy: BlobPolicy,
    queued: &mut Queued,
) -> Result<usize> {
    if items.is_empty() {
        return Ok(0);
    }
    let erasures = Erasures::of(db, items.iter().map(|(subject, _)| subject.as_str()))?;
    let allowed = items.iter().enumerate().filter(|(_, (subject, _))| !erasures.cover(subject));
    let positions: HashMap<i64, usize> = allowed.map(|(index, (subject, _))| (key_of(subject), index)).collect();
    let old: HashMap<usize, SubjectRow> =
        subjects::find_by_key(db, &positions)?.into_iter().map(|row| (positions[&row.subject_key], row)).collect();
    let version = |index: usize| items[index].1.cid().map(key_of);

    // Evidence is not replaced by a later edit, and a fetch for another version still runs.
    let differs = |index: usize, key: Option<i64>| key.is_some() && key != version(index);
    let edited: Vec<&String> = old
        .iter()
        .filter(|(index, row)| differs(**index, row.stored_cid_key))
        .map(|(index, _)| &items[*index].0)
        .collect();
    let evidence = evidence::among(db, &edited)?;
    let is_kept = |index: usize| {
        old.get(&index).is_some_and(|row| {
            let is_evidence = evidence.get(&items[index].0).is_some_and(|decided| {
                let was_decided_on = |key: Option<i64>| key.is_some_and(|key| decided.contains(&key));
                was_decided_on(row.stored_cid_key) || !was_decided_on(version(index))
            });
            is_evidence || (row.place.host.is_some() && differs(index, row.labeled_cid_key))
        })
    };

    let mut indexes: Vec<usize> = positions.values().copied().collect();
    indexes.sort_unstable();
    let row_for = |&index: &usize| {
        let ((subject, content), old) = (&items[index], old.get(&index));
        SubjectRow {
            place: Place::new(priority, None),
            state: "ok".into(),
            attempted_at: Some(content.fetched_at),
            labeled_cid_key: old.and_then(|old| old.labeled_cid_key),
            stored_cid_key: old.and_then(|old| old.stored_cid_key),
            ..SubjectRow::new(subject, Target::new(subject, None), priority)
        }
    };
    let rows: Vec<SubjectRow> = indexes.iter().map(row_for).collect();
    let (kept, stored): (Vec<_>, Vec<_>) = indexes.iter().copied().zip(&rows).partition(|(index, _)| is_kept(*index));
    // Where nothing is stored yet, the fetch that is due stores the record, and does not look for it first.
    let later_versions = kept.iter().filter(|(_, row)| row.stored_cid_key.is_some());
    content::store_records(db, later_versions.map(|&(index, _)| (&items[index].1, true)).collect())?;
    queue::take(db, Queue::Subjects, stored.iter().filter_map(|(index, _)| Some(old.get(index)?.place.id)))?;
    content::write(db, stored.iter().map(|&(index, row)| (row, Some(&items[index].1))).collect(), policy, queued)?;
    Ok(stored.iter().filter(|(index, row)| row.stored_cid_key != version(*index)).count())
}

/// For an account whose stored profile is evidence. That stays, but a new opt-out counts.
pub fn store_later_profile(db: &Connection, content: &Content) -> Result<()> {
    if Erasures::of(db, [content.did.as_str()])?.cover(&content.did) {
        return Ok(());
    }
    content::store_records(db, vec![(content, true)])?;
    let hides_from_logged_out = content.hides_from_logged_out;
    accounts::learn(db, [accounts::News { did: &content.did, status: None, hides_from_logged_out }])
}
