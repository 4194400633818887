//! Notes each blob in `blob_removals` before it is uploaded. A kill between the upload and its commit would otherwise
//! leave a file that no row knows of. The note is dropped once a row holds the path.

use crate::job::Context;
use crate::locks::lock;
use crate::store::{Turn, deletions};
use anyhow::Result;
use std::sync::Mutex;

/// The paths that any job of the process is writing. Removing one now would drop its note too early.
static UNDER_WAY: Mutex<Vec<String>> = Mutex::new(Vec::new());

pub fn is_under_way(path: &str) -> bool {
    lock(&UNDER_WAY).iter().any(|other| other == path)
}

#[derive(Default)]
pub struct Uploads {
    /// CIDs and paths. Those that gather during one commit share the next.
    unnoted: Mutex<Vec<(String, String)>>,
    committing: tokio::sync::Mutex<()>,
}

/// To be held until the upload has ended.
pub struct Noted(String);

impl Uploads {
    pub async fn note(&self, context: &Context, cid: String, path: String) -> Result<Noted> {
        lock(&UNDER_WAY).push(path.clone());
        let noted = Noted(path.clone());
        lock(&self.unnoted).push((cid, path));
        let _committing = self.committing.lock().await;
        // They stay listed until they are committed, in case this task is cut off.
        let batch = lock(&self.unnoted).clone();
        if batch.iter().any(|(_, path)| *path == noted.0) {
            let count = batch.len();
            context.store.write(Turn::Next, 0, move |db| deletions::note_removals(db, &batch)).await?;
            lock(&self.unnoted).drain(..count);
        }
        Ok(noted)
    }
}

impl Drop for Noted {
    fn drop(&mut self) {
        let mut under_way = lock(&UNDER_WAY);
        if let Some(position) = under_way.iter().position(|path| *path == self.0) {
            under_way.swap_remove(position);
        }
    }
}
