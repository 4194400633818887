//! Rows of `blobs` and `profile_blobs`, which differ only in how they name their owner.

use super::append::Append;
use super::key_of;
use super::sql::{among, near, rows};
use crate::atproto::blob_ref::{BlobKind, BlobRef};
use crate::atproto::cid::Cid;
use crate::atproto::datetime::Time;
use crate::atproto::subject::profile_uri;
use crate::media::ImageHashes;
use anyhow::Result;
use duckdb::Connection;

/// Both tables as one, for queries.
pub const ALL_BLOBS: &str = "(
    SELECT post_uri AS owner, * FROM blobs
    UNION ALL BY NAME
    SELECT 'at://' || did || '/app.bsky.actor.profile/self' AS owner, 'image' AS kind, * FROM profile_blobs)";

const TABLES: [&str; 2] = ["blobs", "profile_blobs"];

/// The `error` of a refused blob. It tells a later call, which may allow more, what the limit was.
pub fn too_large(limit: u64) -> String {
    format!("the blob is over the limit of {limit} bytes")
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum BlobState {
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
            Self::Pending => "pending",
            Self::Skipped => "skipped",
            Self::Hashed => "hashed",
            Self::Stored => "stored",
            Self::Withheld => "withheld",
            Self::Fault(state) => state,
        }
    }

    fn from_stored(text: Option<&str>) -> Self {
        let faults = ["not_found", "account_inactive", "unsupported", "refused", "failed"].map(Self::Fault);
        let mut all = [Self::Pending, Self::Hashed, Self::Stored, Self::Withheld].into_iter().chain(faults);
        all.find(|state| Some(state.as_str()) == text).unwrap_or(Self::Skipped)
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
    /// skywatch-tail's, until the image has been hashed here.
    pub ahash: Option<String>,
}

impl Facts {
    /// Takes on what was learnt, and forgets nothing that it does not mention.
    pub fn learn(&mut self, news: &Self) {
        (self.state, self.error) = (news.state, news.error.clone());
        self.size = news.size.or(self.size);
        self.storage_path = news.storage_path.clone().or(self.storage_path.take());
        self.hashes = news.hashes.clone().or(self.hashes.take());
        if self.storage_path.is_some() && self.hashes.is_some() && news.state != BlobState::Withheld {
            self.state = BlobState::Stored;
        }
    }
}

#[derive(Debug, Clone)]
pub struct BlobRow {
    /// The URI of the record that refers to it.
    pub owner: String,
    pub did: String,
    /// `avatar` or `banner`, for a row of `profile_blobs`.
    pub slot: Option<String>,
    pub cid: String,
    pub kind: BlobKind,
    pub sha256: Option<String>,
    pub mime_type: Option<String>,
    pub alt: Option<String>,
    pub captured_at: Option<Time>,
    pub facts: Facts,
}

impl BlobRow {
    pub fn new(owner: &str, did: &str, slot: Option<&str>, blob: BlobRef) -> Self {
        let sha256 = Cid::parse(&blob.cid).ok().and_then(|cid| cid.sha256()).map(hex::encode);
        let mut facts = Facts { size: blob.size, ..Facts::default() };
        if sha256.is_none() {
            (facts.state, facts.error) =
                (BlobState::Fault("refused"), Some("the blob's reference is not a SHA-256 CID".into()));
        }
        let BlobRef { cid, kind, mime_type, alt, .. } = blob;
        let (owner, did, slot) = (owner.to_owned(), did.to_owned(), slot.map(str::to_owned));
        Self { owner, did, slot, cid, kind, sha256, mime_type, alt, captured_at: Some(Time::now()), facts }
    }
}

/// Where a row is, within one transaction.
#[derive(Debug, Clone, Copy)]
pub(super) struct Spot {
    table: usize,
    row: i64,
    pub key: i64,
    pub state: BlobState,
}

/// Finds the rows of some blobs, oldest first, without reading their text.
pub(super) fn locate<'a>(db: &Connection, cids: impl Iterator<Item = &'a str>) -> Result<Vec<Spot>> {
    let keys: Vec<i64> = cids.map(key_of).collect();
    let mut spots = Vec::new();
    for (table, name) in TABLES.iter().enumerate().filter(|_| !keys.is_empty()) {
        let sql = format!(
            "SELECT rowid, blob_key, state FROM {name} WHERE {} ORDER BY rowid ASC",
            among("blob_key", keys.iter().copied())
        );
        spots.extend(rows(db, &sql, [], |row| {
            Ok(Spot {
                table,
                row: row.get(0)?,
                key: row.get(1)?,
                state: BlobState::from_stored(row.get_ref(2)?.as_str().ok()),
            })
        })?);
    }
    Ok(spots)
}

fn conditions(spots: &[Spot]) -> impl Iterator<Item = (usize, String)> {
    (0..TABLES.len()).flat_map(|table| {
        near("rowid", spots.iter().filter(|spot| spot.table == table).map(|spot| spot.row))
            .into_iter()
            .map(move |condition| (table, condition))
    })
}

pub(super) fn load(db: &Connection, spots: &[Spot]) -> Result<Vec<(Spot, BlobRow)>> {
    let mut found = Vec::new();
    for (table, condition) in conditions(spots) {
        let own = ["post_uri, NULL::TEXT, kind, alt", "NULL::TEXT, blob_type, 'image', NULL::TEXT"][table];
        let sql = format!(
            "SELECT rowid, blob_key, {own}, did, blob_cid, sha256, mimetype, captured_at, state, error, size, storage_path,
                    ahash, phash, pdq, pdq_quality, width, height
             FROM {} WHERE {condition}",
            TABLES[table]
        );
        found.extend(rows(db, &sql, [], |row| {
            let blob = read(row)?;
            Ok((Spot { table, row: row.get(0)?, key: row.get(1)?, state: blob.facts.state }, blob))
        })?);
    }
    Ok(found)
}

fn read(row: &duckdb::Row) -> duckdb::Result<BlobRow> {
    let hashes = || {
        let (ahash, phash, pdq) = (row.get(15).ok()?, row.get(16).ok()?, row.get(17).ok()?);
        Some(ImageHashes {
            ahash,
            phash,
            pdq,
            pdq_quality: row.get(18).ok()?,
            width: row.get(19).ok()?,
            height: row.get(20).ok()?,
        })
    };
    let did: String = row.get(6)?;
    Ok(BlobRow {
        owner: row.get::<_, Option<String>>(2)?.unwrap_or_else(|| profile_uri(&did)),
        slot: row.get(3)?,
        kind: BlobKind::from_stored(row.get_ref(4)?.as_str().unwrap_or_default()),
        alt: row.get(5)?,
        did,
        cid: row.get(7)?,
        sha256: row.get(8)?,
        mime_type: row.get(9)?,
        captured_at: row.get(10)?,
        facts: Facts {
            state: BlobState::from_stored(row.get_ref(11)?.as_str().ok()),
            error: row.get(12)?,
            size: row.get(13)?,
            storage_path: row.get(14)?,
            ahash: row.get(15)?,
            hashes: hashes(),
        },
    })
}

pub(super) fn delete(db: &Connection, spots: &[Spot]) -> Result<()> {
    conditions(spots).try_for_each(|(table, condition)| {
        Ok(db.execute_batch(&format!("DELETE FROM {} WHERE {condition}", TABLES[table]))?)
    })
}

pub(super) fn append(db: &Connection, blobs: &[BlobRow]) -> Result<()> {
    shared_columns(Append::new(blobs.iter().filter(|blob| blob.slot.is_none())))
        .column("post_uri", |blob| blob.owner.as_str())
        .column("kind", |blob| blob.kind.as_str())
        .column("alt", |blob| blob.alt.as_deref())
        .to(db, "blobs")?;
    shared_columns(Append::new(blobs.iter().filter(|blob| blob.slot.is_some())))
        .column("blob_type", |blob| blob.slot.as_deref())
        .to(db, "profile_blobs")
}

fn shared_columns<'a>(append: Append<'a, BlobRow>) -> Append<'a, BlobRow> {
    let hashes = |blob: &'a BlobRow| blob.facts.hashes.as_ref();
    append
        .column("did", |blob| blob.did.as_str())
        .column("blob_cid", |blob| blob.cid.as_str())
        .column("blob_key", |blob| key_of(&blob.cid))
        .column("sha256", |blob| blob.sha256.as_deref())
        .column("mimetype", |blob| blob.mime_type.as_deref())
        .column("captured_at", |blob| blob.captured_at)
        .column("state", |blob| blob.facts.state.as_str())
        .column("error", |blob| blob.facts.error.as_deref())
        .column("size", |blob| blob.facts.size)
        .column("storage_path", |blob| blob.facts.storage_path.as_deref())
        .column("ahash", |blob| hashes(blob).map(|hashes| hashes.ahash.as_str()).or(blob.facts.ahash.as_deref()))
        .column("phash", |blob| hashes(blob).map(|hashes| hashes.phash.as_str()))
        .column("pdq", |blob| hashes(blob).map(|hashes| hashes.pdq.as_str()))
        .column("pdq_quality", |blob| hashes(blob).map(|hashes| hashes.pdq_quality))
        .column("width", |blob| hashes(blob).map(|hashes| hashes.width))
        .column("height", |blob| hashes(blob).map(|hashes| hashes.height))
}
