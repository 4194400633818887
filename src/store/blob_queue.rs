//! The blobs that are still to be downloaded, and what becomes of their rows afterwards.

use super::append::Append;
use super::blobs::{self, ALL_BLOBS, BlobRow, BlobState, Facts, Spot};
use super::queue::{self, DIRECTORY, Lane, Place, Priority, Queue, Queued};
use super::sql::{column, has_rows, literal, texts};
use super::{deletions, key_of, takedowns};
use crate::atproto::blob_ref::{BlobKind, BlobRef};
use crate::config::MediaSettings;
use crate::media::MAX_IMAGE_BYTES;
use anyhow::Result;
use duckdb::Connection;
use std::collections::{HashMap, HashSet};

#[derive(Debug, Clone, Copy)]
pub struct BlobPolicy {
    pub hash_images: bool,
    pub keep_bytes: bool,
    pub keep_taken_down: bool,
}

impl BlobPolicy {
    pub fn of(media: &MediaSettings) -> Self {
        Self { hash_images: media.hash_images, keep_bytes: media.keep_bytes, keep_taken_down: media.keep_taken_down }
    }

    pub fn downloads(self, kind: BlobKind) -> bool {
        match kind {
            BlobKind::Image | BlobKind::Unknown => self.hash_images,
            BlobKind::Video | BlobKind::Other => self.keep_bytes,
        }
    }

    fn is_met_by(self, blob: &BlobRow) -> bool {
        match blob.facts.state {
            _ if blob.sha256.is_none() || !self.downloads(blob.kind) => true,
            BlobState::Stored => true,
            BlobState::Hashed => !self.keep_bytes,
            _ => false,
        }
    }
}

#[derive(Debug, Clone)]
pub struct BlobTask {
    pub place: Place,
    pub cid: String,
    pub did: String,
    pub owner: String,
    pub kind: BlobKind,
}

/// A task, with what the tables said when it was taken up.
#[derive(Debug)]
pub struct Briefed {
    pub task: BlobTask,
    /// From an earlier download of the same bytes.
    pub known: Option<Facts>,
    pub is_withheld: bool,
}

/// A task as it now stands, and what was learnt. A task that was only moved to another lane learns nothing.
#[derive(Debug)]
pub struct BlobOutcome {
    pub task: BlobTask,
    pub facts: Option<Facts>,
}

/// A blob in a record that was just fetched.
pub(super) struct Found<'a> {
    pub blob: &'a BlobRow,
    pub priority: Priority,
    pub may_be_stored: bool,
}

fn append(db: &Connection, tasks: &[&BlobTask], queued: &mut Queued) -> Result<()> {
    queued.note(Queue::Blobs, tasks.iter().map(|task| &task.place));
    Place::columns(Append::new(tasks.iter().copied()), |task| &task.place)
        .column("blob_cid", |task| task.cid.as_str())
        .column("did", |task| task.did.as_str())
        .column("owner", |task| task.owner.as_str())
        .column("kind", |task| task.kind.as_str())
        .to(db, "blob_queue")
}

/// Gives each blob a row, and queues those that the policy wants more of.
pub(super) fn add(db: &Connection, found: &[Found], policy: BlobPolicy, queued: &mut Queued) -> Result<()> {
    let spots =
        blobs::locate(db, found.iter().filter(|found| found.may_be_stored).map(|found| found.blob.cid.as_str()))?;
    let stored = blobs::load(db, &spots)?;
    let stored: HashMap<_, _> = stored.iter().map(|row| ((&row.1.owner, &row.1.slot, &row.1.cid), row)).collect();
    let (mut new, mut tasks, mut skipped, mut edited) = (Vec::new(), Vec::new(), Vec::new(), HashMap::new());
    for &Found { blob, priority, .. } in found {
        let name = (&blob.owner, &blob.slot, &blob.cid);
        let old = stored.get(&name).map(|(_, old)| old);
        let is_wanted = !policy.is_met_by(old.unwrap_or(blob));
        let is_queued =
            old.is_some_and(|old| matches!(old.facts.state, BlobState::Pending | BlobState::Fault("failed")));
        if is_wanted && is_queued && priority == Priority::Requested {
            db.execute("DELETE FROM blob_queue WHERE blob_cid = ? AND owner = ?", [&blob.cid, &blob.owner])?;
        }
        if is_wanted && (!is_queued || priority == Priority::Requested) {
            let (cid, did, owner) = (blob.cid.clone(), blob.did.clone(), blob.owner.clone());
            tasks.push(BlobTask { place: Place::new(priority, Some(DIRECTORY)), cid, did, owner, kind: blob.kind });
        }
        if let Some(old) = old.filter(|old| old.alt != blob.alt) {
            edited.insert(name, (stored[&name].0, BlobRow { alt: blob.alt.clone(), ..old.clone() }));
        }
        if old.is_none() {
            skipped.extend((!is_wanted).then(|| [&blob.cid, &blob.owner, &blob.did].map(String::as_str)));
            let state = if is_wanted { BlobState::Pending } else { blob.facts.state };
            new.push(BlobRow { facts: Facts { state, ..blob.facts.clone() }, ..blob.clone() });
        }
    }
    let (outdated, renewed): (Vec<Spot>, Vec<BlobRow>) = edited.into_values().unzip();
    blobs::delete(db, &outdated)?;
    new.extend(renewed);
    blobs::append(db, &new)?;
    queued.needs_purge |= !skipped.is_empty() && !takedowns::withheld_among(db, skipped)?.is_empty();
    append(db, &tasks.iter().collect::<Vec<_>>(), queued)
}

/// Gives a row to those of an account's blobs that no stored record of it refers to.
pub fn add_unreferenced(db: &Connection, did: &str, cids: &[String], policy: BlobPolicy) -> Result<()> {
    let (owner, listed) = (format!("at://{did}"), texts(cids));
    // The blobs of an erased record would pass for such, and nothing says any more which they were.
    if has_rows(db, &format!("deletions WHERE erased AND starts_with(subject, {})", literal(&format!("{owner}/"))))? {
        return Ok(());
    }
    let sql = format!("FROM {listed} EXCEPT SELECT blob_cid FROM {ALL_BLOBS} WHERE did = ? AND owner <> ?");
    let blob = |cid| {
        BlobRow::new(
            &owner,
            did,
            None,
            BlobRef { cid, kind: BlobKind::Unknown, mime_type: None, size: None, alt: None },
        )
    };
    let rows: Vec<BlobRow> = column(db, &sql, [did, &owner])?.into_iter().map(blob).collect();
    let found: Vec<Found> =
        rows.iter().map(|blob| Found { blob, priority: Priority::Requested, may_be_stored: true }).collect();
    add(db, &found, policy, &mut Queued::default())
}

/// Queues the blobs of which the policy wants more than earlier settings got.
pub fn queue_lacking(db: &Connection, policy: BlobPolicy) -> Result<()> {
    let BlobPolicy { hash_images, keep_bytes, keep_taken_down } = policy;
    let was_held_back = format!(
        "(state = 'withheld' OR state = 'refused' AND error = {})",
        literal(&blobs::too_large(MAX_IMAGE_BYTES as u64))
    );
    let lacking = match (keep_bytes, keep_taken_down) {
        // One with an error was looked at, and is no image.
        (false, _) => "state = 'skipped' AND error IS NULL".to_owned(),
        (true, true) => format!("(state IN ('skipped', 'hashed') OR {was_held_back})"),
        (true, false) => format!(
            "(state IN ('skipped', 'hashed') OR {was_held_back} AND blob_cid NOT IN ({}))",
            takedowns::withheld_cids()
        ),
    };
    Ok(db.execute_batch(&format!(
        "INSERT INTO blob_queue BY NAME
         SELECT DISTINCT blob_cid, did, owner, kind, '{DIRECTORY}' AS host
         FROM {ALL_BLOBS} AS blob ANTI JOIN blob_queue USING (blob_cid, owner)
         WHERE {lacking} AND if(kind IN ('image', 'unknown'), {hash_images}, {keep_bytes})"
    ))?)
}

pub fn next_in(db: &Connection, lane: &Lane, after: i64, most: usize, policy: BlobPolicy) -> Result<Vec<Briefed>> {
    let tasks = queue::next_in(db, lane, after, most, "blob_cid, did, owner, kind", |row| {
        let kind = BlobKind::from_stored(row.get_ref(8)?.as_str()?);
        Ok(BlobTask { place: Place::read(row)?, cid: row.get(5)?, did: row.get(6)?, owner: row.get(7)?, kind })
    })?;
    let minds_takedowns = policy.keep_bytes && !policy.keep_taken_down;
    let spots = blobs::locate(db, tasks.iter().map(|task| task.cid.as_str()))?;
    let seen =
        spots.iter().filter(|spot| matches!(spot.state, BlobState::Hashed | BlobState::Stored | BlobState::Withheld));
    let newest: HashMap<i64, Spot> = seen.map(|spot| (spot.key, *spot)).collect();
    let withheld = spots.iter().filter(|spot| minds_takedowns && spot.state == BlobState::Withheld);
    let rows = blobs::load(db, &newest.values().chain(withheld).copied().collect::<Vec<_>>())?;

    // The same bytes are withheld wherever else they appear.
    let mut withheld = HashSet::new();
    if minds_takedowns && !tasks.is_empty() {
        let of_rows = rows.iter().map(|(_, row)| [&row.cid, &row.owner, &row.did]);
        let uses = of_rows.chain(tasks.iter().map(|task| [&task.cid, &task.owner, &task.did]));
        withheld = takedowns::withheld_among(db, uses.map(|names| names.map(String::as_str)).collect())?;
    }
    let known: HashMap<&String, &Facts> = rows.iter().map(|(_, row)| (&row.cid, &row.facts)).collect();
    let brief = |task: BlobTask| Briefed {
        known: known.get(&task.cid).copied().cloned(),
        is_withheld: withheld.contains(&task.cid),
        task,
    };
    Ok(tasks.into_iter().map(brief).collect())
}

pub fn store(db: &Connection, outcomes: &[BlobOutcome], queued: &mut Queued) -> Result<()> {
    let owned = queue::take(db, Queue::Blobs, outcomes.iter().map(|outcome| outcome.task.place.id))?;
    let (outcomes, disowned): (Vec<&BlobOutcome>, Vec<_>) =
        outcomes.iter().partition(|outcome| owned.contains(&outcome.task.place.id));
    // Their record may have been erased while they were being uploaded.
    let uploaded =
        |outcome: &BlobOutcome| Some((outcome.task.cid.clone(), outcome.facts.as_ref()?.storage_path.clone()?));
    deletions::note_removals(db, &disowned.into_iter().filter_map(uploaded).collect::<Vec<_>>())?;
    let mut news: HashMap<i64, Vec<(&BlobTask, &Facts)>> = HashMap::new();
    for (task, facts) in outcomes.iter().filter_map(|outcome| Some((&outcome.task, outcome.facts.as_ref()?))) {
        news.entry(key_of(&task.cid)).or_default().push((task, facts));
    }

    let mut spots = blobs::locate(db, news.values().map(|news| news[0].0.cid.as_str()))?;
    // An image that a million posts share must not be read a million times for each new one.
    spots.retain(|spot| {
        news[&spot.key].iter().any(|(_, facts)| {
            facts.state != spot.state || matches!(spot.state, BlobState::Fault(_) | BlobState::Withheld)
        })
    });
    let (mut outdated, mut renewed) = (Vec::new(), Vec::new());
    for (spot, mut blob) in blobs::load(db, &spots)? {
        let before = blob.facts.clone();
        for (task, facts) in &news[&spot.key] {
            if applies(facts, task.owner == blob.owner, &blob.facts) {
                blob.facts.learn(facts);
            }
        }
        if blob.facts != before {
            outdated.push(spot);
            renewed.push(blob);
        }
    }
    blobs::delete(db, &outdated)?;
    blobs::append(db, &renewed)?;

    let unfinished = outcomes
        .iter()
        .map(|outcome| &outcome.task)
        .filter(|task| task.place.host.is_some() || task.place.retry_at.is_some());
    append(db, &unfinished.collect::<Vec<_>>(), queued)
}

/// Whether what one task learnt goes into a row of the same blob.
fn applies(news: &Facts, is_own_row: bool, row: &Facts) -> bool {
    use BlobState::{Hashed, Skipped, Stored, Withheld};
    match (row.state, news.state) {
        // skywatch-tail stored images without our hashes.
        (Stored, _) => row.hashes.is_none() && news.hashes.is_some(),
        (Withheld, Hashed) | (Hashed, Skipped) => false,
        // Bytes that one account's PDS served answer for every account. A fault speaks for its own row only.
        (_, Hashed | Stored) => true,
        _ => is_own_row,
    }
}
