//! Keeps uploads and removals of blobs from undoing each other.
//!
//! Each blob is noted in `blob_removals` before it is uploaded, since a kill between the upload and its commit would
//! leave a file that no row knows of. The note is dropped once a row holds the path.

use crate::engine::Context;
use crate::locks::lock;
use crate::store::{Turn, blobs};
use anyhow::Result;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

#[derive(Default)]
pub struct Uploads {
    /// The paths that are being written. Removing one now would drop its note too early.
    under_way: Mutex<Vec<String>>,
    /// CIDs and paths. Those that gather during one commit share the next.
    unnoted: Mutex<Vec<(String, String)>>,
    committing: tokio::sync::Mutex<()>,
    removals: AtomicU64,
}

/// To be held until the upload has ended.
pub struct Noted<'a>(&'a Uploads, String);

impl Uploads {
    pub async fn note(&self, context: &Context, cid: String, path: String) -> Result<Noted<'_>> {
        lock(&self.under_way).push(path.clone());
        let noted = Noted(self, path.clone());
        lock(&self.unnoted).push((cid, path));
        let _committing = self.committing.lock().await;
        // They stay listed until they are committed, in case this task is cut off.
        let batch = lock(&self.unnoted).clone();
        if batch.iter().any(|(_, path)| *path == noted.1) {
            let count = batch.len();
            context.store.write(Turn::Next, 0, move |db| blobs::note_removals(db, &batch)).await?;
            lock(&self.unnoted).drain(..count);
        }
        Ok(noted)
    }

    pub fn is_under_way(&self, path: &str) -> bool {
        lock(&self.under_way).iter().any(|other| other == path)
    }

    /// Counts the times that blobs were removed from storage, which outdates what a job remembers of it.
    pub fn removals(&self) -> u64 {
        self.removals.load(SeqCst)
    }

    pub fn count_removal(&self) {
        self.removals.fetch_add(1, SeqCst);
    }
}

impl Drop for Noted<'_> {
    fn drop(&mut self) {
        let mut under_way = lock(&self.0.under_way);
        if let Some(index) = under_way.iter().position(|path| *path == self.1) {
            under_way.swap_remove(index);
        }
    }
}
