//! Decides what of a subject's new content is stored, and what it tells of its author.

use super::blob_rows::{self, BlobPolicy, Found};
use crate::atproto::record::Record;
use crate::atproto::subject::{Subject, author_of};
use crate::atproto::syntax::Actor;
use crate::store::accounts::{self, HandleCheck};
use crate::store::deletions::{self, ERASED, Erasures};
use crate::store::queue::{self, Queue, Queued};
use crate::store::sql::key_of;
use crate::store::subjects::{self, SubjectRow};
use crate::store::{Content, Origin, content, remembered};
use anyhow::Result;
use duckdb::Connection;
use std::collections::{HashMap, HashSet};

/// As a row's `stored_cid_key`, it has `store` replace the post even by the same version.
pub const ANOTHER_VERSION: i64 = 0;

/// A subject's row as it now stands, and its content if it was fetched.
#[derive(Debug)]
pub struct SubjectOutcome {
    pub row: SubjectRow,
    pub content: Option<Content>,
    /// Instead of content, for a stored profile whose handle was checked again.
    pub handle: Option<HandleCheck>,
}

/// A record from the firehose as content. An account's handle is not known from there.
pub fn remembered_content(subject: &str, record: &Record) -> Option<Content> {
    let content = match Subject::parse(subject).ok()? {
        Subject::Account(Actor::Did(did)) => Content::of_account(&did, None, None, Some(record)),
        Subject::Record { actor: Actor::Did(did), collection, .. } => {
            Content::of_record(subject, &did, collection, record)
        }
        _ => return None,
    };
    Some(content.with_origin(Origin::Remembered))
}

/// Returns the outcomes that counted, since their rows were still in the queue.
pub fn store_outcomes<'a>(
    db: &Connection,
    outcomes: &'a [SubjectOutcome],
    policy: BlobPolicy,
    queued: &mut Queued,
) -> Result<Vec<&'a SubjectOutcome>> {
    if outcomes.is_empty() {
        return Ok(Vec::new());
    }
    let owned = queue::take(db, Queue::Subjects, outcomes.iter().map(|outcome| outcome.row.position.id))?;
    let owned = outcomes.iter().filter(|outcome| owned.contains(&outcome.row.position.id));
    accounts::set_handles(db, owned.clone().filter_map(|outcome| outcome.handle.as_ref()))?;
    store(db, owned.clone().map(|outcome| (&outcome.row, outcome.content.as_ref())).collect(), policy, queued)?;
    Ok(owned.collect())
}

/// For subjects whose earlier rows have been deleted.
pub fn store(
    db: &Connection,
    outcomes: Vec<(&SubjectRow, Option<&Content>)>,
    policy: BlobPolicy,
    queued: &mut Queued,
) -> Result<()> {
    // The subject may name by a handle what was forgotten by its DID.
    let by_did = |row: &SubjectRow, content: &Content| row.subject.replacen(author_of(&row.subject), &content.did, 1);
    let names: Vec<String> = outcomes.iter().filter_map(|&(row, content)| Some(by_did(row, content?))).collect();
    let erasures = Erasures::of(db, names.iter().map(String::as_str))?;
    let (mut rows, mut fetched) = (Vec::new(), Vec::new());
    for (row, content) in outcomes {
        rows.push(match content {
            None => row.clone(),
            Some(content) if erasures.cover(&by_did(row, content)) => {
                SubjectRow { state: "refused".into(), reason: Some(ERASED.into()), ..row.clone() }
            }
            Some(content) => {
                fetched.push((row, content));
                SubjectRow { stored_cid_key: Some(content.cid().map_or(0, key_of)), ..row.clone() }
            }
        });
    }
    subjects::append(db, &rows, queued)?;
    if fetched.is_empty() {
        return Ok(());
    }
    // An account and its profile record are two subjects with one row.
    let mut seen = HashSet::new();
    fetched.reverse();
    fetched.retain(|(_, content)| !content.is_account() || seen.insert(&content.did));
    fetched.reverse();
    store_content(db, &fetched)?;
    learn_opt_outs(db, fetched.iter().map(|(_, content)| *content).collect())?;
    let found = fetched.iter().filter(|(row, _)| !row.is_incidental()).flat_map(|&(row, content)| {
        let (priority, may_be_stored) = (row.position.priority, may_be_stored(row, content));
        content.blobs.iter().map(move |blob| Found { blob, priority, may_be_stored })
    });
    blob_rows::add(db, &found.collect::<Vec<_>>(), policy, queued)
}

fn may_be_stored(row: &SubjectRow, content: &Content) -> bool {
    row.stored_cid_key.is_some() || content.is_account()
}

fn store_content(db: &Connection, fetched: &[(&SubjectRow, &Content)]) -> Result<()> {
    let contents = || fetched.iter().map(|(_, content)| *content);
    content::add_records(
        db,
        &Vec::from_iter(fetched.iter().map(|&(row, content)| (content, may_be_stored(row, content)))),
    )?;
    let changed = fetched.iter().filter(|(row, content)| row.stored_cid_key != content.cid().map(key_of));
    content::replace_posts(
        db,
        &Vec::from_iter(changed.map(|&(row, content)| (content, row.stored_cid_key.is_some()))),
    )?;
    // A profile that its owner has deleted since is just what a capture is for.
    let bare = contents().filter(|content| content.is_account() && content.uri().is_none());
    let captured = content::with_profile_record(db, bare.map(|content| content.did.as_str()).collect())?;
    content::replace_profiles(db, contents().filter(|content| !captured.contains(&content.did)))?;
    deletions::mark_if_reported(
        db,
        contents().flat_map(|content| content.uri().into_iter().chain([content.did.as_str()])),
    )
}

fn learn_opt_outs(db: &Connection, contents: Vec<&Content>) -> Result<()> {
    let is_from_firehose = |content: &Content| matches!(content.origin, Origin::Remembered | Origin::Sample);
    let authors = contents.iter().filter(|content| is_from_firehose(content));
    let authors: Vec<_> = authors.map(|content| (content.did.as_str(), None)).collect();
    let profiles = if authors.is_empty() { Vec::new() } else { remembered::find(db, &authors)? };
    let latest: HashMap<&str, bool> = (authors.iter().zip(profiles))
        .filter_map(|((did, _), profile)| Some((*did, profile?.hides_from_logged_out())))
        .collect();
    let hides = |content: &Content| match is_from_firehose(content) {
        // It may be an old version, so it can tell of an opt-out but not undo one.
        true => latest.get(content.did.as_str()).copied().or(content.hides_from_logged_out).filter(|hides| *hides),
        false => content.hides_from_logged_out,
    };
    let news = contents.iter().map(|content| accounts::News {
        did: &content.did,
        status: None,
        hides_from_logged_out: hides(content),
    });
    accounts::learn(db, news)
}
