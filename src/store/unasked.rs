//! Stores content that came by itself, from a repository or the firehose, rather than through the queue.

use super::blob_queue::BlobPolicy;
use super::content::{self, Content};
use super::deletions::Erasures;
use super::key_of;
use super::queue::{self, Place, Priority, Queue, Queued};
use super::sql::{column, texts};
use super::subjects::{self, SubjectRow, Target};
use anyhow::Result;
use duckdb::Connection;
use foldhash::{HashMap, HashSet};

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

    // A label's evidence is not replaced by a later edit, and a fetch for another version still runs.
    let differs = |index: usize, key: Option<i64>| key.is_some() && key != version(index);
    let edited: Vec<&String> = old
        .iter()
        .filter(|(index, row)| differs(**index, row.stored_cid_key))
        .map(|(index, _)| &items[*index].0)
        .collect();
    let labeled: HashSet<String> = match edited.is_empty() {
        true => HashSet::default(),
        false => column(db, &format!("SELECT DISTINCT uri FROM labels WHERE uri IN {}", texts(edited)), [])?
            .into_iter()
            .collect(),
    };
    let is_kept = |index: usize| {
        old.get(&index).is_some_and(|row| {
            labeled.contains(&items[index].0) || (row.place.host.is_some() && differs(index, row.labeled_cid_key))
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
    content::store_records(
        db,
        &kept
            .iter()
            .filter(|(_, row)| row.stored_cid_key.is_some())
            .map(|&(index, row)| (row, &items[index].1))
            .collect::<Vec<_>>(),
        |_, _| true,
    )?;
    queue::take(db, Queue::Subjects, stored.iter().filter_map(|(index, _)| Some(old.get(index)?.place.id)))?;
    content::write(db, stored.iter().map(|&(index, row)| (row, Some(&items[index].1))).collect(), policy, queued)?;
    Ok(stored.iter().filter(|(index, row)| row.stored_cid_key != version(*index)).count())
}
