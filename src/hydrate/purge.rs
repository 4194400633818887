//! Removes stored media once its subject is taken down or erased. Each pass works from the tables alone, so one that
//! a crash cuts short is completed by the next.

use super::hydrator::Hydrator;
use super::takedowns;
use crate::config::MediaSettings;
use crate::engine::Context;
use crate::media::storage::Storage;
use crate::net::retry;
use crate::store::Turn;
use crate::store::sql::{has_rows, rows, texts};
use anyhow::Result;
use futures_util::{StreamExt, stream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};
use tokio::sync::{Mutex, Notify};

const REMOVALS_AT_ONCE: usize = 16;
const TIMEOUT_WHEN_STOPPED: Duration = Duration::from_millis(500);

pub struct Purger {
    context: Arc<Context>,
    hydrator: Arc<Hydrator>,
    media: MediaSettings,
    is_requested: AtomicBool,
    wake: Notify,
    passing: Mutex<()>,
}

impl Purger {
    pub fn start(context: &Arc<Context>, media: &MediaSettings) -> Arc<Self> {
        let purger = Arc::new(Self {
            context: Arc::clone(context),
            hydrator: context.engine.shared(),
            media: media.clone(),
            is_requested: AtomicBool::new(true),
            wake: Notify::new(),
            passing: Mutex::new(()),
        });
        context.job.spawn(Arc::clone(&purger).run());
        purger
    }

    pub fn request(&self) {
        self.is_requested.store(true, SeqCst);
        self.wake.notify_one();
    }

    async fn run(self: Arc<Self>) -> Result<()> {
        let mut failures = 0u32;
        loop {
            let started = Instant::now();
            failures = if self.catch_up().await? { 0 } else { failures.saturating_add(1) };
            let retry_after = if failures == 0 { Duration::MAX } else { retry::LOOKUP.after(failures) };
            // A pass scans the blob tables, so it gets a tenth of the time at most.
            tokio::time::sleep((started.elapsed() * 9).min(retry_after)).await;
            let _ = tokio::time::timeout(retry_after, self.wake.notified()).await;
        }
    }

    /// For the end of a job, whose last commit may have left a removal owed. A stop allows it only a moment.
    pub async fn finish(&self) -> Result<()> {
        let job = &self.context.job;
        let outcome = job.with_grace(TIMEOUT_WHEN_STOPPED, self.catch_up()).await;
        // What a stopped job cannot do stays in the tables for the next.
        outcome.filter(|_| !job.stop.is_cancelled()).transpose().map(drop)
    }

    /// Does the removals that are owed, and says whether all of them worked.
    pub async fn catch_up(&self) -> Result<bool> {
        let _passing = self.passing.lock().await;
        if !self.is_requested.swap(false, SeqCst) {
            return Ok(true);
        }
        let is_done = self.remove_erased().await? & (self.media.keep_taken_down || self.remove_taken_down().await?);
        self.is_requested.fetch_or(!is_done, SeqCst);
        Ok(is_done)
    }

    async fn remove_taken_down(&self) -> Result<bool> {
        loop {
            let owed = self.context.store.read(takedowns::to_remove).await?;
            let (is_done, removed) = (owed.is_empty(), self.remove_all(owed).await);
            if removed.is_empty() {
                return Ok(is_done);
            }
            tracing::info!("removed {} stored blobs of taken-down subjects", removed.len());
            self.context.job.note("stored media of subjects labeled !takedown or !suspend was removed".into());
            self.context.store.write(Turn::InOrder, 0, move |db| takedowns::mark_removed(db, &removed)).await?;
        }
    }

    async fn remove_erased(&self) -> Result<bool> {
        let (store, keep_taken_down) = (&self.context.store, self.media.keep_taken_down);
        while store.read(|db| has_rows(db, "blob_removals")).await? {
            let mut owed = store.write(Turn::InOrder, 0, move |db| erased_to_remove(db, keep_taken_down)).await?;
            // The commit of an upload's outcome asks for another pass.
            owed.retain(|(_, path)| !self.hydrator.uploads.is_under_way(path));
            let (is_done, removed) = (owed.is_empty(), self.remove_all(owed).await);
            if removed.is_empty() {
                return Ok(is_done);
            }
            let sql = format!("DELETE FROM blob_removals WHERE storage_path IN {}", texts(removed));
            store.write(Turn::InOrder, 0, move |db| Ok(db.execute_batch(&sql)?)).await?;
        }
        Ok(true)
    }

    /// Returns the paths that are gone.
    async fn remove_all(&self, owed: Vec<(String, String)>) -> Vec<String> {
        if !owed.is_empty() {
            self.hydrator.uploads.count_removal();
        }
        let removals = stream::iter(owed).map(|(cid, path)| self.remove(cid, path)).buffer_unordered(REMOVALS_AT_ONCE);
        removals.filter_map(std::future::ready).collect().await
    }

    async fn remove(&self, cid: String, path: String) -> Option<String> {
        // The table may have been edited, and nothing but a blob is ours to delete.
        let is_blob = !cid.is_empty() && path.rsplit(['/', '\\']).next().is_some_and(|name| name.starts_with(&cid));
        let outcome = if is_blob {
            Storage::remove(&path, &self.media.s3).await
        } else {
            Err(anyhow::anyhow!("it is not named by its CID"))
        };
        outcome
            .map_err(|why| self.context.job.note(format!("the blob at {path} could not be removed: {why:#}")))
            .ok()?;
        Some(path)
    }
}

/// Forgets the removals of blobs whose path some content holds, and returns the CID and path of some of the rest.
/// A blob that has a reference but not its path could not have it removed later, so that removal stays owed
/// until the reference goes too, or a takedown covers it.
fn erased_to_remove(db: &duckdb::Connection, keep_taken_down: bool) -> Result<Vec<(String, String)>> {
    db.execute_batch("DELETE FROM blob_removals WHERE storage_path IN (SELECT storage_path FROM blob_contents)")?;
    let mut due = "blob_cid NOT IN (SELECT blob_cid FROM blob_references)".to_owned();
    if !keep_taken_down {
        due += &format!(" OR blob_cid IN ({})", takedowns::withheld_cids());
    }
    rows(db, &format!("SELECT DISTINCT * FROM blob_removals WHERE {due} ORDER BY random() LIMIT 5000"), [], |row| {
        row.try_into()
    })
}
