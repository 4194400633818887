//! Upgrades a database that skywatch-tail wrote to version 1, from where the usual migrations take it.

use super::accounts;
use super::append::Append;
use super::blobs::Reference;
use super::queue::{Position, Priority};
use super::sql::{columns_of, has_table, key_of, rows, value};
use super::subjects::{self, SubjectRow, Target};
use crate::atproto::blob_ref::{BlobKind, BlobRef};
use crate::atproto::subject::profile_uri;
use anyhow::Result;
use duckdb::{Connection, Row};

/// In the order that their foreign keys let them be dropped, with the columns of those that early versions lacked.
const TABLES: [(&str, &str); 5] = [
    ("blobs", "post_uri TEXT, blob_cid TEXT, sha256 TEXT, phash TEXT, storage_path TEXT, mimetype TEXT"),
    (
        "profile_blobs",
        "did TEXT, blob_type TEXT, blob_cid TEXT, sha256 TEXT, phash TEXT, storage_path TEXT, mimetype TEXT, captured_at TIMESTAMP",
    ),
    ("posts", "uri TEXT, did TEXT"),
    ("profiles", "did TEXT"),
    ("labels", "id INTEGER"),
];
const PAGE_ROWS: i64 = 50_000;

pub fn is_present(db: &Connection) -> Result<bool> {
    let columns = columns_of(db, "labels")?;
    Ok(["id", "uri", "cid", "val", "neg", "cts", "exp", "src"]
        .iter()
        .all(|name| columns.iter().any(|column| column == name))
        && has_table(db, "posts")?)
}

pub fn upgrade(db: &Connection, create_tables: impl FnOnce() -> Result<()>) -> Result<()> {
    let next_id: i64 = value(db, "SELECT coalesce(max(id), 0)::BIGINT + 1 FROM labels", [])?;
    for (table, columns) in TABLES {
        db.execute_batch(&if has_table(db, table)? {
            format!("CREATE TABLE skywatch_tail_{table} AS FROM {table}; DROP TABLE {table}")
        } else {
            format!("CREATE TABLE skywatch_tail_{table} ({columns})")
        })?;
    }
    db.execute_batch(&format!("DROP SEQUENCE IF EXISTS labels_id_seq; CREATE SEQUENCE labels_id_seq START {next_id}"))?;
    create_tables()?;
    db.execute_batch(include_str!("../../sql/legacy_copy.sql"))?;
    queue_subjects(db)?;
    in_pages(
        db,
        "authors",
        "did",
        |row| row.get::<_, String>(0),
        |page| accounts::learn(db, page.iter().map(|did| accounts::News { did, ..Default::default() })),
    )?;
    copy_blobs(db)?;
    for table in TABLES.map(|(table, _)| table).iter().chain(&["subjects", "authors", "embeds"]) {
        db.execute_batch(&format!("DROP TABLE skywatch_tail_{table}"))?;
    }
    Ok(())
}

/// Hands a table to `store` a page at a time, so that a large one fits in memory.
fn in_pages<T>(
    db: &Connection,
    table: &str,
    columns: &str,
    read: impl Fn(&Row) -> duckdb::Result<T>,
    store: impl Fn(Vec<T>) -> Result<()>,
) -> Result<()> {
    let count: i64 = value(db, &format!("SELECT count(*) FROM skywatch_tail_{table}"), [])?;
    for offset in (0..count).step_by(PAGE_ROWS as usize) {
        let sql =
            format!("SELECT {columns} FROM skywatch_tail_{table} ORDER BY rowid ASC LIMIT {PAGE_ROWS} OFFSET {offset}");
        store(rows(db, &sql, [], &read)?)?;
    }
    Ok(())
}

fn queue_subjects(db: &Connection) -> Result<()> {
    let read = |row: &Row| {
        let uri = row.get_ref(0)?.as_str()?;
        let mut subject = SubjectRow::new(uri, Target::new(uri, None), Priority::Backlog);
        // It kept no CIDs, so no label's CID will match.
        subject.stored_cid_key = row.get::<_, bool>(1)?.then_some(0);
        if row.get(2)? {
            (subject.state, subject.reason, subject.position.host) = ("ok".into(), None, None);
        }
        Ok(subject)
    };
    in_pages(db, "subjects", "subject, is_stored, is_whole", read, |page| {
        Position::columns(subjects::shared_columns(Append::new(&page)), |row| &row.position).to(db, "hydration")
    })
}

/// With its average hash, which skywatch-tail called a pHash, and its storage path.
type OldBlob = (Reference, Option<String>, Option<String>);

fn append_blobs(db: &Connection, blobs: &[OldBlob]) -> Result<()> {
    let columns = |is_profile: bool| {
        Append::new(blobs.iter().filter(|(blob, ..)| blob.slot.is_some() == is_profile))
            .column("did", |(blob, ..)| blob.did.as_str())
            .column("blob_cid", |(blob, ..)| blob.cid.as_str())
            .column("blob_key", |(blob, ..)| key_of(&blob.cid))
            .column("sha256", |(blob, ..)| blob.sha256.as_deref())
            .column("mimetype", |(blob, ..)| blob.mime_type.as_deref())
            .column("captured_at", |(blob, ..)| blob.captured_at)
            .column("state", |(blob, ..)| blob.state.as_str())
            .column("error", |(blob, ..)| blob.error.as_deref())
            .column("size", |(blob, ..)| blob.size)
            .column("ahash", |(_, ahash, _)| ahash.as_deref())
            .column("storage_path", |(.., path)| path.as_deref())
    };
    columns(true).column("blob_type", |(blob, ..)| blob.slot.as_deref()).to(db, "profile_blobs")?;
    columns(false)
        .column("post_uri", |(blob, ..)| blob.owner.as_str())
        .column("kind", |(blob, ..)| blob.kind.as_str())
        .column("alt", |(blob, ..)| blob.alt.as_deref())
        .to(db, "blobs")
}

fn copy_blobs(db: &Connection) -> Result<()> {
    let read = |row: &Row| {
        let (did, slot, mime_type): (String, Option<String>, Option<String>) = (row.get(1)?, row.get(2)?, row.get(7)?);
        let is_video = mime_type.as_ref().is_some_and(|mime_type| mime_type.starts_with("video/"));
        let kind = if is_video && slot.is_none() { BlobKind::Video } else { BlobKind::Image };
        let owner = row.get::<_, Option<String>>(0)?.unwrap_or_else(|| profile_uri(&did));
        let blob = BlobRef { cid: row.get(3)?, kind, mime_type, size: None, alt: None };
        let blob = Reference::new(&owner, &did, slot.as_deref(), blob);
        let blob = Reference { sha256: row.get(4)?, captured_at: row.get(8)?, state: Default::default(), ..blob };
        Ok((blob, row.get(5)?, row.get(6)?))
    };
    let shared = "blob_cid, sha256, phash, storage_path, mimetype";
    let store = |page: Vec<OldBlob>| append_blobs(db, &page);
    let of_posts = format!("post_uri, split_part(post_uri, '/', 3), NULL::TEXT, {shared}, NULL::TIMESTAMP");
    in_pages(db, "blobs", &of_posts, read, store)?;
    in_pages(db, "profile_blobs", &format!("NULL::TEXT, did, blob_type, {shared}, captured_at"), read, store)?;

    let unhashed = |row: &Row| {
        let (uri, did, embeds): (String, String, String) = (row.get(0)?, row.get(1)?, row.get(2)?);
        let found = BlobRef::find_all(&serde_json::from_str(&embeds).unwrap_or_default());
        Ok(found.into_iter().map(|blob| (Reference::new(&uri, &did, None, blob), None, None)).collect::<Vec<_>>())
    };
    in_pages(db, "embeds", "uri, did, embeds", unhashed, |page| store(page.concat()))?;
    Ok(db.execute_batch(include_str!("../../sql/legacy_blobs.sql"))?)
}
