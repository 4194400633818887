//! Stores what was fetched for subjects: records, posts and profiles.

use super::accounts::HandleCheck;
use super::append::Append;
use super::blob_queue::{self, BlobPolicy};
use super::content_rows::{PostRow, ProfileRow, RecordRow};
use super::deletions::{self, Erasures};
use super::queue::{self, Queue, Queued};
use super::sql::{among, column, placeholders};
use super::subjects::{self, SubjectRow};
use super::{accounts, firehose_deletions, key_of, remembered};
use crate::atproto::datetime::Time;
use crate::atproto::subject::author_of;
use anyhow::Result;
use duckdb::{Connection, params_from_iter};
use std::collections::HashSet;

pub use super::content_rows::{Content, Origin};

/// A subject's row as it now stands, and its content if it was fetched.
#[derive(Debug)]
pub struct SubjectOutcome {
    pub row: SubjectRow,
    pub content: Option<Content>,
    /// Instead of content, for a stored profile whose handle was checked again.
    pub handle: Option<HandleCheck>,
}

pub fn store(db: &Connection, outcomes: &[SubjectOutcome], policy: BlobPolicy, queued: &mut Queued) -> Result<()> {
    let owned = queue::take(db, Queue::Subjects, outcomes.iter().map(|outcome| outcome.row.place.id))?;
    let owned = outcomes.iter().filter(|outcome| owned.contains(&outcome.row.place.id));
    accounts::set_handles(db, owned.clone().filter_map(|outcome| outcome.handle.as_ref()))?;
    write(db, owned.map(|outcome| (&outcome.row, outcome.content.as_ref())).collect(), policy, queued)
}

/// For subjects whose earlier rows in `hydration` have been taken.
pub(super) fn write(
    db: &Connection,
    outcomes: Vec<(&SubjectRow, Option<&Content>)>,
    policy: BlobPolicy,
    queued: &mut Queued,
) -> Result<()> {
    // The subject may name by a handle what was forgotten by its DID.
    let by_did = |row: &SubjectRow, content: &Content| row.subject.replacen(author_of(&row.subject), &content.did, 1);
    let names: Vec<String> = outcomes.iter().filter_map(|&(row, content)| Some(by_did(row, content?))).collect();
    let erasures = Erasures::of(db, names.iter().map(String::as_str))?;
    let (erased, outcomes): (Vec<_>, Vec<_>) = outcomes
        .into_iter()
        .partition(|&(row, content)| content.is_some_and(|content| erasures.cover(&by_did(row, content))));
    let refused = erased.iter().map(|&(row, _)| SubjectRow {
        state: "refused".into(),
        reason: Some(deletions::ERASED.into()),
        ..row.clone()
    });
    subjects::append(db, &refused.collect::<Vec<_>>())?;
    let mut seen = HashSet::new();
    // An account and its profile record are two subjects with one row.
    let fetched: Vec<(&SubjectRow, &Content)> = (outcomes.iter().rev())
        .filter_map(|&(row, content)| Some((row, content?)))
        .filter(|(_, content)| content.profile.is_none() || seen.insert(&content.did))
        .collect();
    let may_be_stored = |row: &SubjectRow, content: &Content| row.stored_cid_key.is_some() || content.profile.is_some();

    store_records(db, fetched.iter().map(|&(row, content)| (content, may_be_stored(row, content))).collect())?;
    store_posts(db, &fetched)?;
    store_profiles(db, &fetched)?;
    let uris = fetched.iter().filter_map(|(_, content)| Some([&content.record.as_ref()?.uri, &content.did]));
    firehose_deletions::mark_among(db, uris.flatten())?;
    let is_from_firehose = |content: &&Content| matches!(content.origin, Origin::Remembered | Origin::Sample);
    let opt_outs = remembered::opt_outs(
        db,
        fetched
            .iter()
            .map(|(_, content)| *content)
            .filter(is_from_firehose)
            .map(|content| content.did.as_str())
            .collect(),
    )?;
    let hides = |content: &Content| match is_from_firehose(&content) {
        // It may be an old version, so it can tell of an opt-out but not undo one.
        true => opt_outs.get(&content.did).copied().or(content.hides_from_logged_out).filter(|hides| *hides),
        false => content.hides_from_logged_out,
    };
    let news = fetched.iter().rev().map(|(_, content)| accounts::News {
        did: &content.did,
        status: None,
        hides_from_logged_out: hides(content),
    });
    accounts::learn(db, news)?;
    let found = fetched.iter().flat_map(|&(row, content)| {
        content.blobs.iter().map(move |blob| blob_queue::Found {
            blob,
            priority: row.place.priority,
            may_be_stored: may_be_stored(row, content),
        })
    });
    blob_queue::add(db, &found.collect::<Vec<_>>(), policy, queued)?;

    let with_version = |&(row, content): &(&SubjectRow, Option<&Content>)| {
        let fetched = content.map(|content| content.cid().map_or(0, key_of));
        SubjectRow { stored_cid_key: fetched.or(row.stored_cid_key), ..row.clone() }
    };
    subjects::append(db, &outcomes.iter().map(with_version).collect::<Vec<_>>())?;
    queued.note(Queue::Subjects, outcomes.iter().map(|(row, _)| &row.place));
    Ok(())
}

/// Each content comes with whether its record may be stored already.
pub(super) fn store_records(db: &Connection, fetched: Vec<(&Content, bool)>) -> Result<()> {
    let doubtful = fetched.iter().filter(|(_, may_be_stored)| *may_be_stored);
    let keys: Vec<i64> = doubtful.filter_map(|(content, _)| Some(content.record.as_ref()?.version_key)).collect();
    let mut known = HashSet::<i64>::new();
    if !keys.is_empty() {
        known.extend(column::<i64>(
            db,
            &format!("SELECT version_key FROM records WHERE {}", among("version_key", keys)),
            [],
        )?);
    }
    let records = fetched.iter().filter_map(|(content, _)| Some((content.record.as_ref()?, content.fetched_at)));
    let new: Vec<(&RecordRow, Time)> = records.filter(|(record, _)| known.insert(record.version_key)).collect();
    Append::new(&new)
        .column("uri", |(record, _)| record.uri.as_str())
        .column("cid", |(record, _)| record.cid.as_str())
        .column("collection", |(record, _)| record.collection.as_str())
        .column("value", |(record, _)| record.value.as_str())
        .column("version_key", |(record, _)| record.version_key)
        .column("fetched_at", |(_, fetched_at)| *fetched_at)
        .to(db, "records")
}

fn delete_where_in(db: &Connection, table: &str, column: &str, values: &[&str]) -> Result<()> {
    if !values.is_empty() {
        db.execute(
            &format!("DELETE FROM {table} WHERE {column} IN ({})", placeholders(values.len())),
            params_from_iter(values),
        )?;
    }
    Ok(())
}

fn store_posts(db: &Connection, fetched: &[(&SubjectRow, &Content)]) -> Result<()> {
    let changed = fetched.iter().filter(|(row, content)| row.stored_cid_key != content.cid().map(key_of));
    let posts: Vec<(&SubjectRow, &Content, &PostRow)> =
        changed.filter_map(|&(row, content)| Some((row, content, content.post.as_ref()?))).collect();
    let edited: Vec<&str> =
        posts.iter().filter(|(row, ..)| row.stored_cid_key.is_some()).map(|(row, ..)| row.subject.as_str()).collect();
    delete_where_in(db, "posts", "uri", &edited)?;
    Append::new(&posts)
        .column("uri", |(row, ..)| row.subject.as_str())
        .column("did", |(_, content, _)| content.did.as_str())
        .column("cid", |(_, content, _)| content.cid())
        .column("fetched_at", |(_, content, _)| content.fetched_at)
        .column("origin", |(_, content, _)| content.origin.as_str())
        .column("text", |(.., post)| post.text.as_deref())
        .column("facets", |(.., post)| post.facets.as_deref())
        .column("embeds", |(.., post)| post.embeds.as_deref())
        .column("langs", |(.., post)| post.langs.as_deref())
        .column("tags", |(.., post)| post.tags.as_deref())
        .column("created_at", |(.., post)| post.created_at)
        .column("is_reply", |(.., post)| post.is_reply)
        .column("reply_parent", |(.., post)| post.reply_parent.as_deref())
        .column("reply_root", |(.., post)| post.reply_root.as_deref())
        .to(db, "posts")
}

fn store_profiles(db: &Connection, fetched: &[(&SubjectRow, &Content)]) -> Result<()> {
    let mut profiles: Vec<(&Content, &ProfileRow)> =
        fetched.iter().filter_map(|&(_, content)| Some((content, content.profile.as_ref()?))).collect();
    // A profile that its owner has deleted since is just what a capture is for.
    let bare: Vec<&str> = profiles
        .iter()
        .filter(|(content, _)| content.record.is_none())
        .map(|(content, _)| content.did.as_str())
        .collect();
    let sql = format!(
        "SELECT did FROM profiles WHERE did IN ({}) AND coalesce(cid, display_name, description) IS NOT NULL",
        placeholders(bare.len())
    );
    let captured: Vec<String> = column(db, &sql, params_from_iter(&bare))?;
    profiles.retain(|(content, _)| !captured.contains(&content.did));
    delete_where_in(
        db,
        "profiles",
        "did",
        &profiles.iter().map(|(content, _)| content.did.as_str()).collect::<Vec<_>>(),
    )?;
    Append::new(&profiles)
        .column("did", |(content, _)| content.did.as_str())
        .column("cid", |(content, _)| content.cid())
        .column("fetched_at", |(content, _)| content.fetched_at)
        .column("origin", |(content, _)| content.origin.as_str())
        .column("self_labels", |(_, profile)| profile.self_labels.as_deref())
        .column("avatar_cid", |(content, _)| content.blob_in("avatar"))
        .column("banner_cid", |(content, _)| content.blob_in("banner"))
        .column("handle", |(_, profile)| profile.handle.as_deref())
        .column("handle_verified", |(_, profile)| profile.handle_verified)
        .column("display_name", |(_, profile)| profile.display_name.as_deref())
        .column("description", |(_, profile)| profile.description.as_deref())
        .to(db, "profiles")
}
