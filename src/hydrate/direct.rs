//! Stores sampled, remembered and backfilled content, which comes directly rather than through the queue.

use super::blob_rows::BlobPolicy;
use super::content::{self, ANOTHER_VERSION};
use super::context_posts::{self, Search};
use super::known_subjects::KnownSubjects;
use super::{accounts_with_evidence, evidence_among};
use crate::store::content::add_records;
use crate::store::deletions::Erasures;
use crate::store::queue::{Position, Priority, Queued};
use crate::store::sql::{key_of, one_of, rows};
use crate::store::subjects::{self, SubjectRow, Target};
use crate::store::{Content, Origin, accounts};
use anyhow::Result;
use duckdb::Connection;
use foldhash::HashMap;
use std::collections::HashSet;

/// `items` are subjects with their content; the last of a subject counts. Returns how many were not stored before.
pub fn store(
    db: &Connection,
    known: &mut KnownSubjects,
    items: &[(String, Content)],
    (priority, policy): (Priority, BlobPolicy),
    queued: &mut Queued,
) -> Result<usize> {
    if items.is_empty() {
        return Ok(0);
    }
    let erasures = Erasures::of(db, items.iter().map(|(subject, _)| subject.as_str()))?;
    let protected = profiles_to_keep(db, items)?;
    let allowed = items.iter().enumerate().filter(|(_, (subject, content))| {
        !(erasures.cover(subject) || (is_sampled_profile(content) && protected.contains(&content.did)))
    });
    let by_key: HashMap<i64, usize> = allowed.map(|(index, (subject, _))| (key_of(subject), index)).collect();
    let old: HashMap<usize, SubjectRow> = subjects::find_by_key(db, known.sift(db, by_key.keys().copied())?)?
        .into_iter()
        .map(|row| (by_key[&row.subject_key], row))
        .collect();
    let version = |index: usize| items[index].1.cid().map(key_of);

    // Evidence is not replaced by a later edit, and a fetch for another version still runs.
    let differs = |index: usize, key: Option<i64>| key.is_some() && key != version(index);
    let edited: Vec<&String> = old
        .iter()
        .filter(|(index, row)| differs(**index, row.stored_cid_key))
        .map(|(index, _)| &items[*index].0)
        .collect();
    let evidence = evidence_among(db, &edited)?;
    let is_kept = |index: usize| {
        old.get(&index).is_some_and(|row| {
            let is_evidence = evidence.get(&items[index].0).is_some_and(|decided| {
                let was_decided_on = |key: Option<i64>| key.is_some_and(|key| decided.contains(&key));
                was_decided_on(row.stored_cid_key) || !was_decided_on(version(index))
            });
            let is_outranked = priority == Priority::Last && !row.is_incidental();
            is_evidence || is_outranked || (row.position.host.is_some() && differs(index, row.labeled_cid_key))
        })
    };

    let mut indexes: Vec<usize> = by_key.values().copied().collect();
    indexes.sort_unstable();
    let row_for = |&index: &usize| {
        let ((subject, content), old) = (&items[index], old.get(&index));
        SubjectRow {
            position: Position::new(priority, None),
            state: "ok".into(),
            attempted_at: Some(content.fetched_at),
            labeled_cid_key: old.and_then(|old| old.labeled_cid_key),
            // Context takes the new origin, though its version is the same.
            stored_cid_key: old
                .and_then(|old| old.stored_cid_key.map(|key| if old.is_incidental() { ANOTHER_VERSION } else { key })),
            ..SubjectRow::new(subject, Target::new(subject, None), priority)
        }
    };
    let new_rows: Vec<SubjectRow> = indexes.iter().map(row_for).collect();
    let (kept, stored): (Vec<_>, Vec<_>) =
        indexes.iter().copied().zip(&new_rows).partition(|(index, _)| is_kept(*index));
    // Where nothing is stored yet, the fetch that is due stores the record, and does not look for it first.
    let later_versions = kept.iter().filter(|(_, row)| row.stored_cid_key.is_some());
    add_records(db, &later_versions.map(|&(index, _)| (&items[index].1, true)).collect::<Vec<_>>())?;
    subjects::delete(db, stored.iter().filter_map(|(index, _)| old.get(index)))?;
    content::store(db, stored.iter().map(|&(index, row)| (row, Some(&items[index].1))).collect(), policy, queued)?;
    if policy.fetch_context {
        // These take the place of a label's fetch, which would have brought their context.
        let was_due = |row: &SubjectRow| row.stored_cid_key.is_none() && !row.is_incidental();
        let labeled = stored.iter().filter(|(index, _)| old.get(index).is_some_and(was_due));
        let uris: Vec<&str> = labeled.flat_map(|(index, _)| items[*index].1.context_uris()).collect();
        context_posts::enqueue(db, known, &uris, Search::Memory, queued)?;
    }
    Ok(stored.iter().filter(|(index, row)| row.stored_cid_key != version(*index)).count())
}

fn is_sampled_profile(content: &Content) -> bool {
    content.is_account() && content.origin == Origin::Sample
}

/// The accounts whose stored profile a sampled one must not replace: it has another origin, or is evidence.
fn profiles_to_keep(db: &Connection, items: &[(String, Content)]) -> Result<HashSet<String>> {
    let sampled = items.iter().filter(|(_, content)| is_sampled_profile(content));
    let dids: Vec<&str> = sampled.map(|(_, content)| content.did.as_str()).collect();
    if dids.is_empty() {
        return Ok(HashSet::new());
    }
    let sql = format!("SELECT did, origin IS NOT DISTINCT FROM 'sample' FROM profiles WHERE {}", one_of("did", dids));
    let (mut kept, mut of_sample) = (HashSet::new(), Vec::new());
    for (did, is_sampled) in rows(db, &sql, [], |row| <(String, bool)>::try_from(row))? {
        if is_sampled {
            of_sample.push(did);
        } else {
            kept.insert(did);
        }
    }
    kept.extend(accounts_with_evidence(db, &of_sample)?);
    Ok(kept)
}

/// For an account whose stored profile is evidence. That stays, but a new opt-out counts.
pub fn store_later_profile(db: &Connection, content: &Content) -> Result<()> {
    if Erasures::of(db, [content.did.as_str()])?.cover(&content.did) {
        return Ok(());
    }
    add_records(db, &[(content, true)])?;
    let hides_from_logged_out = content.hides_from_logged_out;
    accounts::learn(db, [accounts::News { did: &content.did, status: None, hides_from_logged_out }])
}
