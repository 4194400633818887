//! The tables behind `blobs` and `profile_blobs`: a reference for each blob of each record, and each blob's content once.

use super::append::Append;
use super::sql::{among, column, key_of, near, rows};
use crate::atproto::blob_ref::{BlobKind, BlobRef};
use crate::atproto::cid::Cid;
use crate::atproto::datetime::Time;
use crate::media::ImageHashes;
use anyhow::Result;
use duckdb::{Connection, Row};

/// The `error` of a refused blob. It tells a later call, which may allow more, what the limit was.
pub fn too_large(limit: u64) -> String {
    format!("the blob is over the limit of {limit} bytes")
}

/// The words of `blobs.state`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum BlobState {
    /// Whatever the content's state is. Until it has one, that is `Pending`.
    Inherited,
    Pending,
    /// The settings ask for no download.
    #[default]
    Skipped,
    /// Downloaded and checked, but not kept.
    Hashed,
    Stored,
    /// It would be kept, but for a takedown.
    Withheld,
    /// One of the states of `hydration` that mean a fault.
    Fault(&'static str),
}

impl BlobState {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Inherited => "inherited",
            Self::Pending => "pending",
            Self::Skipped => "skipped",
            Self::Hashed => "hashed",
            Self::Stored => "stored",
            Self::Withheld => "withheld",
            Self::Fault(state) => state,
        }
    }

    /// Whether the bytes were downloaded and matched their CID.
    pub fn is_checked(self) -> bool {
        matches!(self, Self::Hashed | Self::Stored)
    }

    fn from_stored(text: Option<&str>) -> Option<Self> {
        let faults = ["not_found", "account_inactive", "unsupported", "refused", "failed"].map(Self::Fault);
        let others = [Self::Inherited, Self::Pending, Self::Skipped, Self::Hashed, Self::Stored, Self::Withheld];
        others.into_iter().chain(faults).find(|state| Some(state.as_str()) == text)
    }
}

/// What is known of a blob's bytes, whoever refers to them.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Facts {
    pub state: BlobState,
    pub error: Option<String>,
    pub size: Option<i64>,
    pub storage_path: Option<String>,
    pub hashes: Option<ImageHashes>,
}

/// A row of `blob_contents`. Its state is `Pending` unless it is checked.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BlobContent {
    pub cid: String,
    pub key: i64,
    pub facts: Facts,
    /// skywatch-tail's, until the image has been hashed here.
    pub ahash: Option<String>,
}

/// A row of `blob_references`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reference {
    /// The URI of the record that refers to the blob.
    pub owner: String,
    pub did: String,
    /// `avatar` or `banner`, in a profile.
    pub slot: Option<String>,
    pub cid: String,
    pub kind: BlobKind,
    pub sha256: Option<String>,
    pub mime_type: Option<String>,
    pub alt: Option<String>,
    pub captured_at: Option<Time>,
    pub state: BlobState,
    pub error: Option<String>,
    pub size: Option<i64>,
    pub content_key: i64,
}

/// A row with its `rowid`, which holds within one of the writer's transactions.
pub type Located<T> = (i64, T);

impl BlobContent {
    pub fn new(cid: &str) -> Self {
        let facts = Facts { state: BlobState::Pending, ..Facts::default() };
        Self { cid: cid.to_owned(), key: key_of(cid), facts, ahash: None }
    }
}

impl Reference {
    pub fn new(owner: &str, did: &str, slot: Option<&str>, blob: BlobRef) -> Self {
        let BlobRef { cid, kind, mime_type, alt, size } = blob;
        let sha256 = Cid::parse(&cid).ok().and_then(|cid| cid.sha256()).map(hex::encode);
        Self {
            owner: owner.to_owned(),
            did: did.to_owned(),
            slot: slot.map(str::to_owned),
            state: if sha256.is_some() { BlobState::Skipped } else { BlobState::Fault("refused") },
            error: sha256.is_none().then(|| "the blob's reference is not a SHA-256 CID".into()),
            captured_at: Some(Time::now()),
            content_key: key_of(&cid),
            cid,
            kind,
            sha256,
            mime_type,
            alt,
            size,
        }
    }
}

/// Finds the rows of some blobs by their keys and a `narrow` condition, and only then reads their texts.
fn load<'a, T>(
    db: &Connection,
    (table, columns): (&str, &str),
    cids: impl Iterator<Item = &'a str>,
    [narrow, wide]: [&str; 2],
    read: impl Fn(&Row) -> duckdb::Result<T>,
) -> Result<Vec<Located<T>>> {
    let (keys, mut found) = (cids.map(key_of).collect::<Vec<_>>(), Vec::new());
    if !keys.is_empty() {
        let sql = format!("SELECT rowid FROM {table} WHERE {} AND {narrow}", among("blob_key", keys));
        for stretch in near("rowid", column(db, &sql, [])?) {
            let sql = format!("SELECT rowid, {columns} FROM {table} WHERE {stretch} AND {wide}");
            found.extend(rows(db, &sql, [], |row| Ok((row.get(0)?, read(row)?)))?);
        }
    }
    Ok(found)
}

/// The references to some blobs. `conditions` are one on `state` and one on any column.
pub fn references<'a>(
    db: &Connection,
    cids: impl Iterator<Item = &'a str>,
    conditions: [&str; 2],
) -> Result<Vec<Located<Reference>>> {
    let columns = "owner, coalesce(did, split_part(owner, '/', 3)), blob_type, blob_cid, kind, sha256, mimetype, alt,
        captured_at, state, error, size, content_key";
    load(db, ("blob_references", columns), cids, conditions, |row| {
        Ok(Reference {
            owner: row.get(1)?,
            did: row.get(2)?,
            slot: row.get(3)?,
            cid: row.get(4)?,
            kind: BlobKind::from_stored(row.get_ref(5)?.as_str().unwrap_or_default()),
            sha256: row.get(6)?,
            mime_type: row.get(7)?,
            alt: row.get(8)?,
            captured_at: row.get(9)?,
            state: BlobState::from_stored(row.get_ref(10)?.as_str().ok()).unwrap_or_default(),
            error: row.get(11)?,
            size: row.get(12)?,
            content_key: row.get(13)?,
        })
    })
}

pub fn contents<'a>(db: &Connection, cids: impl Iterator<Item = &'a str>) -> Result<Vec<Located<BlobContent>>> {
    let columns =
        "blob_cid, content_key, state, error, size, storage_path, ahash, phash, pdq, pdq_quality, width, height";
    load(db, ("blob_contents", columns), cids, ["true"; 2], |row| {
        let hashes = || {
            let (ahash, phash, pdq) = (row.get(7).ok()?, row.get(8).ok()?, row.get(9).ok()?);
            let (pdq_quality, width, height) = (row.get(10).ok()?, row.get(11).ok()?, row.get(12).ok()?);
            Some(ImageHashes { ahash, phash, pdq, pdq_quality, width, height })
        };
        let state = BlobState::from_stored(row.get_ref(3)?.as_str().ok()).unwrap_or(BlobState::Pending);
        let facts = Facts { state, error: row.get(4)?, size: row.get(5)?, storage_path: row.get(6)?, hashes: hashes() };
        Ok(BlobContent { cid: row.get(1)?, key: row.get(2)?, facts, ahash: row.get(7)? })
    })
}

fn delete(db: &Connection, table: &str, rowids: Vec<i64>) -> Result<()> {
    near("rowid", rowids)
        .iter()
        .try_for_each(|rows| Ok(db.execute_batch(&format!("DELETE FROM {table} WHERE {rows}"))?))
}

/// Deletes the `outdated` rows, and appends the new ones.
pub fn replace_references(db: &Connection, outdated: Vec<i64>, new: &[Reference]) -> Result<()> {
    delete(db, "blob_references", outdated)?;
    Append::new(new)
        .column("owner", |blob| blob.owner.as_str())
        .column("did", |blob| blob.did.as_str())
        .column("blob_type", |blob| blob.slot.as_deref())
        .column("blob_cid", |blob| blob.cid.as_str())
        .column("sha256", |blob| blob.sha256.as_deref())
        .column("mimetype", |blob| blob.mime_type.as_deref())
        .column("alt", |blob| blob.alt.as_deref())
        .column("kind", |blob| blob.kind.as_str())
        .column("state", |blob| blob.state.as_str())
        .column("error", |blob| blob.error.as_deref())
        .column("size", |blob| blob.size)
        .column("captured_at", |blob| blob.captured_at)
        .column("blob_key", |blob| key_of(&blob.cid))
        .column("content_key", |blob| blob.content_key)
        .to(db, "blob_references")
}

/// Likewise.
pub fn replace_contents<'a>(db: &Connection, outdated: Vec<i64>, new: &'a [BlobContent]) -> Result<()> {
    delete(db, "blob_contents", outdated)?;
    let hashes = |blob: &'a BlobContent| blob.facts.hashes.as_ref();
    Append::new(new)
        .column("blob_cid", |blob| blob.cid.as_str())
        .column("state", |blob| blob.facts.state.is_checked().then(|| blob.facts.state.as_str()))
        .column("error", |blob| blob.facts.error.as_deref())
        .column("size", |blob| blob.facts.size)
        .column("storage_path", |blob| blob.facts.storage_path.as_deref())
        .column("ahash", |blob| hashes(blob).map(|hashes| hashes.ahash.as_str()).or(blob.ahash.as_deref()))
        .column("phash", |blob| hashes(blob).map(|hashes| hashes.phash.as_str()))
        .column("pdq", |blob| hashes(blob).map(|hashes| hashes.pdq.as_str()))
        .column("pdq_quality", |blob| hashes(blob).map(|hashes| hashes.pdq_quality))
        .column("width", |blob| hashes(blob).map(|hashes| hashes.width))
        .column("height", |blob| hashes(blob).map(|hashes| hashes.height))
        .column("blob_key", |blob| key_of(&blob.cid))
        .column("content_key", |blob| blob.key)
        .to(db, "blob_contents")
}

/// Notes stored bytes, as CIDs with their paths, that are to be removed unless some content holds their path.
pub fn note_removals(db: &Connection, blobs: &[(String, String)]) -> Result<()> {
    Append::new(blobs)
        .column("blob_cid", |(cid, _)| cid.as_str())
        .column("storage_path", |(_, path)| path.as_str())
        .to(db, "blob_removals")
}
