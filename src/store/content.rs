//! Writes the tables of content: `records`, `posts` and `profiles`.

use super::append::Append;
use super::content_rows::{Content, PostRow, ProfileRow, RecordRow};
use super::sql::{among, column, near, one_of, rows};
use crate::atproto::datetime::Time;
use anyhow::Result;
use duckdb::Connection;
use std::collections::HashSet;

/// Adds the versions that are new. Each content comes with whether its record may be stored already.
pub fn add_records(db: &Connection, contents: &[(&Content, bool)]) -> Result<()> {
    let doubtful = contents.iter().filter(|(_, may_be_stored)| *may_be_stored);
    let keys: Vec<i64> = doubtful.filter_map(|(content, _)| Some(content.record.as_ref()?.version_key)).collect();
    let mut known = HashSet::<i64>::new();
    if !keys.is_empty() {
        let sql = format!("SELECT version_key FROM records WHERE {}", among("version_key", keys));
        known.extend(column::<i64>(db, &sql, [])?);
    }
    let records = contents.iter().filter_map(|(content, _)| Some((content.record.as_ref()?, content.fetched_at)));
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

/// The URI, CID and JSON of each stored version of the records. It carries `rowid`s, so only the writer may call it.
pub fn versions_of(db: &Connection, uris: &[&str]) -> Result<Vec<(String, String, String)>> {
    let sql = format!("SELECT rowid FROM records WHERE {}", one_of("uri", uris));
    let mut found = Vec::new();
    for stretch in near("rowid", column::<i64>(db, &sql, [])?) {
        let sql = format!("SELECT uri, cid, value::VARCHAR FROM records WHERE {stretch} AND value IS NOT NULL");
        found.extend(rows(db, &sql, [], |row| <(String, String, String)>::try_from(row))?);
    }
    Ok(found)
}

/// Stores those of the contents that are posts. Each comes with whether it replaces a stored version.
pub fn replace_posts(db: &Connection, contents: &[(&Content, bool)]) -> Result<()> {
    let posts: Vec<(&Content, &RecordRow, &PostRow, bool)> = (contents.iter())
        .filter_map(|&(content, is_edit)| Some((content, content.record.as_ref()?, content.post.as_ref()?, is_edit)))
        .collect();
    let edited: Vec<&str> = posts.iter().filter(|post| post.3).map(|(_, record, ..)| record.uri.as_str()).collect();
    if !edited.is_empty() {
        db.execute_batch(&format!("DELETE FROM posts WHERE {}", one_of("uri", edited)))?;
    }
    Append::new(&posts)
        .column("uri", |(_, record, ..)| record.uri.as_str())
        .column("did", |(content, ..)| content.did.as_str())
        .column("cid", |(content, ..)| content.cid())
        .column("fetched_at", |(content, ..)| content.fetched_at)
        .column("origin", |(content, ..)| content.origin.as_str())
        .column("text", |(.., post, _)| post.text.as_deref())
        .column("facets", |(.., post, _)| post.facets.as_deref())
        .column("embeds", |(.., post, _)| post.embeds.as_deref())
        .column("langs", |(.., post, _)| post.langs.as_deref())
        .column("tags", |(.., post, _)| post.tags.as_deref())
        .column("created_at", |(.., post, _)| post.created_at)
        .column("is_reply", |(.., post, _)| post.is_reply)
        .column("reply_parent", |(.., post, _)| post.reply_parent.as_deref())
        .column("reply_root", |(.., post, _)| post.reply_root.as_deref())
        .to(db, "posts")
}

/// Those of the accounts whose stored profile has any content.
pub fn with_profile_record(db: &Connection, dids: Vec<&str>) -> Result<Vec<String>> {
    if dids.is_empty() {
        return Ok(Vec::new());
    }
    let has_content = "coalesce(cid, display_name, description) IS NOT NULL";
    column(db, &format!("SELECT did FROM profiles WHERE {} AND {has_content}", one_of("did", dids)), [])
}

/// Stores those of the contents that are profiles.
pub fn replace_profiles<'a>(db: &Connection, contents: impl Iterator<Item = &'a Content>) -> Result<()> {
    let profiles: Vec<(&Content, &ProfileRow)> =
        contents.filter_map(|content| Some((content, content.profile.as_ref()?))).collect();
    if !profiles.is_empty() {
        let dids = one_of("did", profiles.iter().map(|(content, _)| &content.did));
        db.execute_batch(&format!("DELETE FROM profiles WHERE {dids}"))?;
    }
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
