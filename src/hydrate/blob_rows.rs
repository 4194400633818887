//! Decides which blobs are downloaded, and what a download's outcome means for each record that shows the blob.

use super::analysis::{Analysis, Analyzers};
use super::analysis_rows::{self, Present};
use super::takedowns;
use crate::atproto::blob_ref::{BlobKind, BlobRef};
use crate::config::MediaSettings;
use crate::media::MAX_IMAGE_BYTES;
use crate::store::blob_queue::{self, QueuedBlob};
use crate::store::blobs::{self, BlobContent, BlobState, Facts, Reference};
use crate::store::queue::{self, DIRECTORY, HostQueue, Position, Priority, Queue, Queued};
use crate::store::sql::{column, has_rows, literal, one_of, rewrite, texts};
use anyhow::Result;
use duckdb::Connection;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

/// A reference that is skipped shows nothing that was fetched for another.
const NO_CONTENT: i64 = 0;

/// What a job wants along with a subject: its blobs, and its context.
#[derive(Debug, Clone, Copy)]
pub struct BlobPolicy {
    pub hash_images: bool,
    pub keep_bytes: bool,
    pub keep_taken_down: bool,
    pub fetch_context: bool,
    pub analyzes_images: bool,
}

impl BlobPolicy {
    pub fn of(media: &MediaSettings) -> Self {
        let MediaSettings { hash_images, keep_bytes, keep_taken_down, fetch_context, .. } = *media;
        Self { hash_images, keep_bytes, keep_taken_down, fetch_context, analyzes_images: media.analyzes_images() }
    }

    pub(super) fn downloads(self, kind: BlobKind) -> bool {
        match kind {
            BlobKind::Image | BlobKind::Unknown => self.hash_images,
            BlobKind::Video | BlobKind::Other => self.keep_bytes,
        }
    }

    fn wants_more_of(self, blob: &Reference, state: BlobState) -> bool {
        let is_met = state == BlobState::Stored || (state == BlobState::Hashed && !self.keep_bytes);
        blob.sha256.is_some() && self.downloads(blob.kind) && !is_met
    }
}

/// A blob to download, with what the tables said when it was claimed.
pub struct BlobTask {
    pub row: QueuedBlob,
    /// From an earlier download of the same bytes.
    pub known: Option<Facts>,
    pub is_withheld: bool,
    /// Those that have not yet run on it.
    pub analyzers: Analyzers,
}

/// A blob's row as it now stands, and what was learnt. One that only went back in line has learnt nothing.
#[derive(Debug)]
pub struct BlobOutcome {
    pub row: QueuedBlob,
    pub facts: Option<Facts>,
    pub analysis: Option<Arc<Analysis>>,
}

/// A blob in a record that was just fetched.
pub struct Found<'a> {
    pub blob: &'a Reference,
    pub priority: Priority,
    pub may_be_stored: bool,
}

fn may_be_image(kind: BlobKind) -> bool {
    matches!(kind, BlobKind::Image | BlobKind::Unknown)
}

/// Gives each blob a reference, and queues those that the policy wants more of.
pub fn add(db: &Connection, found: &[Found], policy: BlobPolicy, queued: &mut Queued) -> Result<()> {
    let doubtful = || found.iter().filter(|found| found.may_be_stored).map(|found| found.blob);
    let cids = || doubtful().map(|blob| blob.cid.as_str());
    let stored = blobs::references(db, cids(), ["true", &one_of("owner", doubtful().map(|blob| &blob.owner))])?;
    let stored: HashMap<_, _> = stored.iter().map(|row| ((&row.1.owner, &row.1.slot, &row.1.cid), row)).collect();
    let contents: HashMap<_, _> =
        blobs::contents(db, cids())?.into_iter().map(|(_, it)| (it.key, it.facts.state)).collect();
    let state_of = |blob: &Reference| match blob.state {
        BlobState::Inherited => contents.get(&blob.content_key).copied().unwrap_or(BlobState::Pending),
        own => own,
    };
    let (mut new, mut tasks, mut skipped, mut edited) = (Vec::new(), Vec::new(), Vec::new(), HashMap::new());
    for &Found { blob, priority, .. } in found {
        let old = stored.get(&(&blob.owner, &blob.slot, &blob.cid));
        let state = state_of(old.map_or(blob, |(_, old)| old));
        // Its task finds out whether an embedding or the text is lacking, and downloads nothing if not.
        let may_lack_analysis = policy.analyzes_images && priority == Priority::Requested && state.is_checked();
        let is_wanted = policy.wants_more_of(blob, state) || (may_lack_analysis && may_be_image(blob.kind));
        let is_queued = matches!(state, BlobState::Pending | BlobState::Fault("failed"));
        if is_wanted && is_queued && priority == Priority::Requested {
            blob_queue::remove(db, &blob.cid, &blob.owner)?;
        }
        if is_wanted && (!is_queued || priority == Priority::Requested) {
            let (cid, did, owner) = (blob.cid.clone(), blob.did.clone(), blob.owner.clone());
            tasks.push(QueuedBlob {
                position: Position::new(priority, Some(DIRECTORY)),
                cid,
                did,
                owner,
                kind: blob.kind,
            });
        }
        match old {
            Some((_, old)) if old.alt == blob.alt => {}
            Some((rowid, old)) => drop(edited.insert(*rowid, Reference { alt: blob.alt.clone(), ..old.clone() })),
            None if is_wanted => new.push(Reference { state: BlobState::Inherited, ..blob.clone() }),
            None => {
                skipped.push([&blob.cid, &blob.owner, &blob.did].map(String::as_str));
                new.push(Reference { content_key: NO_CONTENT, ..blob.clone() });
            }
        }
    }
    new.extend(edited.values().cloned());
    blobs::replace_references(db, edited.into_keys().collect(), &new)?;
    // No task follows for a taken-down blob that is skipped, but its bytes may be kept for another record.
    queued.needs_purge |= !skipped.is_empty() && !takedowns::withheld_among(db, skipped)?.is_empty();
    blob_queue::append(db, &tasks.iter().collect::<Vec<_>>(), queued)
}

/// Gives a reference to those of an account's blobs that no stored record of it refers to.
pub fn add_unreferenced_blobs(db: &Connection, did: &str, cids: &[String], policy: BlobPolicy) -> Result<()> {
    let owner = format!("at://{did}");
    // The blobs of an erased record would pass for such, and nothing says any more which they were.
    if has_rows(db, &format!("deletions WHERE erased AND starts_with(subject, {})", literal(&format!("{owner}/"))))? {
        return Ok(());
    }
    let sql = format!("FROM {} EXCEPT SELECT blob_cid FROM blob_references WHERE did = ? AND owner <> ?", texts(cids));
    let unknown = |cid| BlobRef { cid, kind: BlobKind::Unknown, mime_type: None, size: None, alt: None };
    let new: Vec<Reference> = column(db, &sql, [did, &owner])?
        .into_iter()
        .map(|cid| Reference::new(&owner, did, None, unknown(cid)))
        .collect();
    let found: Vec<Found> =
        new.iter().map(|blob| Found { blob, priority: Priority::Requested, may_be_stored: true }).collect();
    add(db, &found, policy, &mut Queued::default())
}

/// Queues the blobs of which the policy wants more than earlier settings got. Returns how many it withheld instead.
pub fn queue_lacking(db: &Connection, policy: BlobPolicy) -> Result<usize> {
    let BlobPolicy { hash_images, keep_bytes, keep_taken_down, .. } = policy;
    let withheld = if keep_bytes && !keep_taken_down { withhold_unkept(db)? } else { 0 };
    let too_large = literal(&blobs::too_large(MAX_IMAGE_BYTES as u64));
    let was_held_back = format!("(state = 'withheld' OR state = 'refused' AND error = {too_large})");
    let lacking = match (keep_bytes, keep_taken_down) {
        // One with an error was looked at, and is no image.
        (false, _) => "blob_references WHERE state = 'skipped' AND error IS NULL".to_owned(),
        (true, true) => format!("all_blobs WHERE state IN ('skipped', 'hashed') OR {was_held_back}"),
        (true, false) => format!(
            "all_blobs WHERE state IN ('skipped', 'hashed') OR {was_held_back} AND blob_cid NOT IN ({})",
            takedowns::withheld_cids()
        ),
    };
    db.execute_batch(&format!(
        "INSERT INTO blob_queue BY NAME
         SELECT DISTINCT blob_cid, did, owner, kind, '{DIRECTORY}' AS host
         FROM (FROM {lacking}) ANTI JOIN blob_queue USING (blob_cid, owner)
         WHERE if(kind IN ('image', 'unknown'), {hash_images}, {keep_bytes})"
    ))?;
    Ok(withheld)
}

/// For the blobs of takedowns that need no hashing. A task for another record with the same bytes would not know of
/// the takedown, and would keep them until the next purge.
fn withhold_unkept(db: &Connection) -> Result<usize> {
    if !has_rows(db, "takedowns")? {
        return Ok(0);
    }
    let condition = format!(
        "(state = 'skipped' AND kind IN ('video', 'other')
            OR state = 'inherited' AND content_key IN (SELECT content_key FROM blob_contents WHERE state = 'hashed'))
         AND blob_cid IN ({})",
        takedowns::withheld_cids()
    );
    rewrite(db, "blob_references", "REPLACE ('withheld' AS state)", &condition)
}

/// The next tasks of a host's queue.
pub fn next_tasks(
    db: &Connection,
    queue: &HostQueue,
    after: i64,
    most: usize,
    policy: BlobPolicy,
    analyzers: &Analyzers,
) -> Result<Vec<BlobTask>> {
    let rows = blob_queue::next_in(db, queue, after, most)?;
    let cids = || rows.iter().map(|row| row.cid.as_str());
    let mut contents = blobs::contents(db, cids())?;
    contents.sort_by_key(|(_, content)| (content.facts.storage_path.is_some(), content.facts.hashes.is_some()));
    let known: HashMap<String, Facts> = contents.into_iter().map(|(_, content)| (content.cid, content.facts)).collect();
    // The same bytes are withheld wherever else they appear.
    let mut withheld = HashSet::new();
    if policy.keep_bytes && !policy.keep_taken_down && !rows.is_empty() {
        let others = blobs::references(db, cids(), ["state = 'withheld'", "true"])?;
        let others = others.iter().map(|(_, blob)| [&blob.cid, &blob.owner, &blob.did]);
        let uses = others.chain(rows.iter().map(|row| [&row.cid, &row.owner, &row.did]));
        withheld = takedowns::withheld_among(db, uses.map(|names| names.map(String::as_str)).collect())?;
    }
    let is_analyzing = !analyzers.is_empty() && !rows.is_empty();
    let present = if is_analyzing { Present::among(db, cids())? } else { Present::default() };
    let task = |row: QueuedBlob| {
        let (known, is_withheld) = (known.get(&row.cid).cloned(), withheld.contains(&row.cid));
        let is_left_alone = is_withheld && known.as_ref().is_some_and(|known| known.hashes.is_some());
        let analyzers = match is_analyzing && may_be_image(row.kind) && !is_left_alone {
            true => present.lacking(&row.cid, analyzers),
            false => Analyzers::default(),
        };
        BlobTask { row, known, is_withheld, analyzers }
    };
    Ok(rows.into_iter().map(task).collect())
}

pub fn store_outcomes(db: &Connection, outcomes: &[BlobOutcome], queued: &mut Queued) -> Result<()> {
    if outcomes.is_empty() {
        return Ok(());
    }
    let owned = queue::take(db, Queue::Blobs, outcomes.iter().map(|outcome| outcome.row.position.id))?;
    let (outcomes, disowned): (Vec<&BlobOutcome>, Vec<_>) =
        outcomes.iter().partition(|outcome| owned.contains(&outcome.row.position.id));
    // Their record may have been erased while they were being uploaded.
    let uploaded =
        |outcome: &BlobOutcome| Some((outcome.row.cid.clone(), outcome.facts.as_ref()?.storage_path.clone()?));
    blobs::note_removals(db, &disowned.into_iter().filter_map(uploaded).collect::<Vec<_>>())?;
    let mut news: HashMap<&str, Vec<(&str, &Facts)>> = HashMap::new();
    let mut analyses: Vec<(&str, &Analysis)> = Vec::new();
    for BlobOutcome { row, facts, analysis } in &outcomes {
        analyses.extend(analysis.as_deref().map(|analysis| (row.cid.as_str(), analysis)));
        facts.iter().for_each(|facts| news.entry(&row.cid).or_default().push((&row.owner, facts)));
    }
    analysis_rows::store(db, &analyses)?;
    let states = update_contents(db, &news)?;
    update_references(db, &news, &states)?;
    let unfinished = outcomes.iter().map(|outcome| &outcome.row).filter(|row| row.position.is_queued());
    blob_queue::append(db, &unfinished.collect::<Vec<_>>(), queued)
}

/// By CID, what each owner's task has learnt.
type News<'a> = HashMap<&'a str, Vec<(&'a str, &'a Facts)>>;

/// Returns each content's state, by its key.
fn update_contents(db: &Connection, news: &News) -> Result<HashMap<i64, BlobState>> {
    let stored = blobs::contents(db, news.keys().copied())?;
    let keys: HashSet<i64> = stored.iter().map(|(_, content)| content.key).collect();
    let missing = news.keys().map(|cid| BlobContent::new(cid)).filter(|content| !keys.contains(&content.key));
    let all =
        stored.iter().map(|(rowid, content)| (Some(*rowid), content.clone())).chain(missing.map(|new| (None, new)));
    let (mut outdated, mut renewed, mut states) = (Vec::new(), Vec::new(), HashMap::new());
    for (rowid, mut content) in all {
        let before = content.facts.clone();
        news.get(content.cid.as_str()).into_iter().flatten().for_each(|(_, facts)| learn(&mut content.facts, facts));
        states.extend((rowid.is_some() || content.facts != before).then_some((content.key, content.facts.state)));
        if content.facts != before {
            outdated.extend(rowid);
            renewed.push(content);
        }
    }
    blobs::replace_contents(db, outdated, &renewed)?;
    Ok(states)
}

/// Takes on what a download has shown of the bytes, and forgets nothing. Hashes count even if the upload failed.
fn learn(known: &mut Facts, news: &Facts) {
    if news.state.is_checked() || news.hashes.is_some() {
        known.size = news.size.or(known.size);
        known.hashes = known.hashes.take().or(news.hashes.clone());
    }
    if news.state.is_checked() {
        known.error.clone_from(&news.error);
        known.storage_path = known.storage_path.take().or(news.storage_path.clone());
        known.state = if known.storage_path.is_some() { BlobState::Stored } else { BlobState::Hashed };
    }
}

fn update_references(db: &Connection, news: &News, contents: &HashMap<i64, BlobState>) -> Result<()> {
    let having = |is_checked: bool| {
        let all = news.iter().flat_map(|(cid, news)| news.iter().map(move |(owner, facts)| (*cid, *owner, facts)));
        all.filter(move |(.., facts)| facts.state.is_checked() == is_checked)
    };
    // Most references inherit their state, so an image that a million posts share costs no more than any other.
    let mut affected: HashMap<i64, Reference> = HashMap::new();
    affected.extend(blobs::references(db, having(true).map(|(cid, ..)| cid), ["state <> 'inherited'", "true"])?);
    let owners = one_of("owner", having(false).map(|(_, owner, _)| owner));
    affected.extend(blobs::references(db, having(false).map(|(cid, ..)| cid), ["true", &owners])?);
    let (mut outdated, mut renewed) = (Vec::new(), Vec::new());
    for (rowid, before) in affected {
        let mut blob = before.clone();
        let content = contents.get(&blob.content_key).copied();
        for (owner, facts) in news.get(blob.cid.as_str()).into_iter().flatten() {
            apply(&mut blob, content, facts, *owner == before.owner);
        }
        if content.is_none() {
            blob.content_key = BlobContent::new(&blob.cid).key;
        }
        if blob != before {
            outdated.push(rowid);
            renewed.push(blob);
        }
    }
    blobs::replace_references(db, outdated, &renewed)
}

/// Bytes that one account's PDS served answer for every account. A fault speaks for its own reference only.
fn apply(blob: &mut Reference, content: Option<BlobState>, news: &Facts, is_own: bool) {
    use BlobState::{Hashed, Inherited, Skipped, Stored, Withheld};
    let shown = if blob.state == Inherited { content } else { Some(blob.state) };
    match (shown, news.state) {
        (Some(Stored), _) | (Some(Withheld), Hashed) | (Some(Hashed), Skipped) => {}
        (_, Hashed | Stored) => (blob.state, blob.error) = (Inherited, None),
        _ if is_own => (blob.state, blob.error, blob.size) = (news.state, news.error.clone(), news.size.or(blob.size)),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use BlobState::{Fault, Hashed, Inherited, Pending, Skipped, Stored, Withheld};

    fn facts(state: BlobState, path: Option<&str>) -> Facts {
        Facts { state, storage_path: path.map(str::to_owned), ..Facts::default() }
    }

    #[test]
    fn a_kept_copy_stays_the_only_one_and_a_fault_changes_nothing() {
        let mut known = facts(Pending, None);
        for (news, expected) in [
            (facts(Fault("not_found"), None), facts(Pending, None)),
            (facts(Hashed, None), facts(Hashed, None)),
            (facts(Stored, Some("first")), facts(Stored, Some("first"))),
            (facts(Stored, Some("second")), facts(Stored, Some("first"))),
            (facts(Hashed, None), facts(Stored, Some("first"))),
        ] {
            learn(&mut known, &news);
            assert_eq!(known, expected);
        }
    }

    #[test]
    fn a_download_answers_for_all_references_and_a_fault_for_its_own() {
        for (own, content, news, is_own, expected) in [
            (Fault("not_found"), Hashed, Hashed, false, Inherited),
            (Inherited, Pending, Fault("failed"), true, Fault("failed")),
            (Inherited, Pending, Fault("failed"), false, Inherited),
            (Inherited, Stored, Fault("failed"), true, Inherited),
            (Inherited, Hashed, Skipped, true, Inherited),
            (Withheld, Hashed, Hashed, true, Withheld),
            (Withheld, Stored, Stored, false, Inherited),
        ] {
            let blob = BlobRef { cid: "cid".into(), kind: BlobKind::Image, mime_type: None, size: None, alt: None };
            let mut blob = Reference { state: own, ..Reference::new("owner", "did", None, blob) };
            apply(&mut blob, Some(content), &facts(news, None), is_own);
            assert_eq!(blob.state, expected, "{own:?}, {content:?}, {news:?}");
        }
    }
}
