//! Takes one connection's chunks through the signature check and into the database, in order.

use super::chunk::Chunk;
use super::feed::Feed;
use crate::atproto::label::SigStatus;
use crate::cpu::CORES;
use crate::locks::lock;
use crate::store::{Turn, labels, rejects};
use anyhow::Result;
use futures_util::future::{Fuse, FusedFuture};
use futures_util::{FutureExt, StreamExt, stream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until};

/// Of messages in a batch, shared among the streams that are filling one. About 60,000 labels.
const BATCH_BYTES: usize = 20 << 20;
const LONGEST_GATHERING: Duration = Duration::from_secs(1);
/// A batch is stored once nothing has been added to it for this long.
const PAUSE: Duration = Duration::from_millis(50);

/// When this is dropped, what it holds is stored and the storing ends.
pub(super) struct Intake {
    feed: Arc<Feed>,
    chunks: mpsc::Sender<JoinHandle<Result<Chunk>>>,
}

pub(super) fn open(feed: &Arc<Feed>) -> (Intake, impl Future<Output = Result<()>> + use<>) {
    let (chunks, to_store) = mpsc::channel(*CORES * 4);
    (Intake { feed: Arc::clone(feed), chunks }, store_all(Arc::clone(feed), to_store))
}

impl Intake {
    /// Waits while the stages after it are behind.
    pub async fn send(&self, mut chunk: Chunk) {
        if chunk.labels.is_empty() && chunk.rejects.is_empty() && chunk.advance.is_none() {
            return;
        }
        self.feed.source.hold();
        let capture = Arc::clone(&self.feed.capture);
        let check = tokio::spawn(async move {
            if capture.plan.verify {
                chunk.labels = capture.verify(chunk.labels, chunk.is_live).await?;
            }
            Ok(chunk)
        });
        // If the storing has failed, so has the job.
        let _ = self.chunks.send(check).await;
    }
}

#[derive(Default)]
struct Batch {
    merged: Chunk,
    chunks: usize,
    started: Option<Instant>,
    due: Option<Instant>,
}

impl Batch {
    fn add(&mut self, mut chunk: Chunk) {
        let (merged, now) = (&mut self.merged, Instant::now());
        merged.labels.append(&mut chunk.labels);
        merged.rejects.append(&mut chunk.rejects);
        merged.advance = chunk.advance.or(merged.advance);
        merged.is_live |= chunk.is_live;
        merged.bytes += chunk.bytes;
        self.chunks += 1;
        self.due = Some(if merged.is_live {
            now
        } else {
            (now + PAUSE).min(*self.started.get_or_insert(now) + LONGEST_GATHERING)
        });
    }
}

/// Gathers the next batch while the last one is being committed.
async fn store_all(feed: Arc<Feed>, mut checks: mpsc::Receiver<JoinHandle<Result<Chunk>>>) -> Result<()> {
    let mut chunks = stream::poll_fn(move |context| checks.poll_recv(context)).then(|check| check);
    let (mut batch, mut is_open) = (Batch::default(), true);
    let mut committing = std::pin::pin!(Fuse::terminated());
    let batches = &feed.capture.batches;
    loop {
        let is_full = batch.merged.bytes * batches.load(SeqCst) >= BATCH_BYTES;
        if committing.is_terminated() && batch.due.is_some_and(|due| is_full || !is_open || due <= Instant::now()) {
            committing.set(commit(&feed, std::mem::take(&mut batch)).fuse());
            continue;
        }
        tokio::select! {
            stored = &mut committing, if !committing.is_terminated() => stored?,
            chunk = chunks.next(), if is_open && !is_full => match chunk {
                Some(chunk) => {
                    batches.fetch_add(usize::from(batch.chunks == 0), SeqCst);
                    batch.add(chunk??);
                }
                None => is_open = false,
            },
            () = sleep_until(batch.due.unwrap_or_else(Instant::now)), if batch.due.is_some() && committing.is_terminated() => {}
            else => return Ok(()),
        }
    }
}

/// The labels, the cursor and the work that they imply go in one transaction.
async fn commit(feed: &Arc<Feed>, batch: Batch) -> Result<()> {
    let (capture, Batch { merged, chunks, .. }) = (&feed.capture, batch);
    capture.batches.fetch_sub(1, SeqCst);
    let mut last_src = "";
    for item in merged.labels.iter().filter(|item| item.status != SigStatus::Invalid) {
        if std::mem::replace(&mut last_src, &item.label.src) != item.label.src {
            capture.notice_labeler(&item.label.src);
        }
    }
    let (turn, bytes, advance) =
        (if merged.is_live { Turn::Next } else { Turn::InOrder }, merged.bytes, merged.advance);
    let (writing, started_at) = (Arc::clone(feed), capture.context.job.started_at);
    // Shared, so that it is freed here and not on the writer's time.
    let held = Arc::new(merged);
    let merged = Arc::clone(&held);
    let write = move |db: &duckdb::Connection| {
        let stored = labels::store(db, &merged.labels, started_at)?;
        let rejected = rejects::store(db, &writing.url.to_string(), &merged.rejects)?;
        if let Some(advance) = advance {
            writing.save_in(db, |cursor| advance.apply(cursor))?;
        }
        Ok((stored, rejected))
    };
    let (stored, rejected) = capture.context.store.write(turn, bytes, write).await?;
    drop(held);
    feed.source.rejected(rejected);
    {
        let mut status = lock(&feed.source.status);
        status.stored += stored.new as u64;
        if let Some(advance) = advance {
            let mut cursor = lock(&feed.cursor);
            advance.apply(&mut cursor);
            status.cursor = Some(cursor.seq);
        }
    }
    capture.follow_up(stored);
    feed.source.release(chunks);
    Ok(())
}
