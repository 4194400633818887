//! The table of blobs that are still to be downloaded.

use super::append::Append;
use super::queue::{self, HostQueue, Position, Queue, Queued};
use crate::atproto::blob_ref::BlobKind;
use anyhow::Result;
use duckdb::Connection;

/// A row of `blob_queue`.
#[derive(Debug, Clone)]
pub struct QueuedBlob {
    pub position: Position,
    pub cid: String,
    pub did: String,
    /// The URI of the record that refers to it.
    pub owner: String,
    pub kind: BlobKind,
}

pub fn append(db: &Connection, blobs: &[&QueuedBlob], queued: &mut Queued) -> Result<()> {
    queued.note(Queue::Blobs, blobs.iter().map(|blob| &blob.position));
    Position::columns(Append::new(blobs.iter().copied()), |blob| &blob.position)
        .column("blob_cid", |blob| blob.cid.as_str())
        .column("did", |blob| blob.did.as_str())
        .column("owner", |blob| blob.owner.as_str())
        .column("kind", |blob| blob.kind.as_str())
        .to(db, "blob_queue")
}

/// The next rows of a host's queue after the id `after`.
pub fn next_in(db: &Connection, queue: &HostQueue, after: i64, most: usize) -> Result<Vec<QueuedBlob>> {
    queue::next_in(db, queue, after, most, "blob_cid, did, owner, kind", |row| {
        let kind = BlobKind::from_stored(row.get_ref(8)?.as_str()?);
        Ok(QueuedBlob { position: Position::read(row)?, cid: row.get(5)?, did: row.get(6)?, owner: row.get(7)?, kind })
    })
}

pub fn remove(db: &Connection, cid: &str, owner: &str) -> Result<()> {
    Ok(db.execute("DELETE FROM blob_queue WHERE blob_cid = ? AND owner = ?", [cid, owner]).map(drop)?)
}
