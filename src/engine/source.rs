//! Follows a source of events. Reconnecting, backing off, batching and idleness are the same for all of them.

use super::Health;
use super::batch::{self, Limits};
use crate::cpu::CORES;
use crate::net::Fault;
use anyhow::Result;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

/// Knows a wire format and a cursor.
pub trait Source: Send + Sync + 'static {
    /// How far it has been read. That is ahead of the stored cursor, and lasts from one connection to the next.
    type Position: Send;
    /// What arrived together, with the cursor that it leads to.
    type Chunk: batch::Item + Send + 'static;

    /// Where its state and its counts are kept.
    fn health(&self) -> &Arc<Health>;

    /// Reads one connection, and sends its chunks on. It must return soon after `chunks.closing` is cancelled. Until
    /// then it is called again: at once, or after a backoff if it has failed.
    fn read(
        &self,
        position: &mut Self::Position,
        chunks: &Sender<Self::Chunk>,
    ) -> impl Future<Output = Result<(), Fault>> + Send;

    /// When a batch of chunks is stored. A job's sources share `most`.
    fn limits(&self) -> Limits;

    /// Commits the chunks, their cursor and the work that they imply in one transaction. An error fails the job.
    fn store(self: Arc<Self>, chunks: Vec<Self::Chunk>) -> impl Future<Output = Result<()>> + Send;
}

/// Takes chunks to the database in order. Sending waits while the storing is behind.
pub struct Sender<C> {
    pub closing: CancellationToken,
    health: Arc<Health>,
    chunks: mpsc::Sender<BoxFuture<'static, Result<C>>>,
}

impl<C: Send + 'static> Sender<C> {
    /// Sends a chunk that is ready to be stored.
    pub async fn send(&self, chunk: C) {
        self.enqueue(std::future::ready(Ok(chunk)).boxed()).await;
    }

    /// Sends the chunk that `work` makes. Several are made at once.
    pub async fn send_when_done(&self, work: impl Future<Output = Result<C>> + Send + 'static) {
        let (done, chunk) = oneshot::channel();
        self.health.job.spawn(work.map(|outcome| done.send(outcome).or(Ok(()))));
        self.enqueue(chunk.map(|outcome| outcome?).boxed()).await;
    }

    async fn enqueue(&self, chunk: BoxFuture<'static, Result<C>>) {
        self.health.hold();
        // If the storing has failed, so has the job.
        let _ = self.chunks.send(chunk).await;
    }
}

/// Reads and stores until `closing` is cancelled, and all that was read is stored.
pub async fn follow<S: Source>(source: &Arc<S>, position: &mut S::Position, closing: &CancellationToken) -> Result<()> {
    let (chunks, storing) = open(source, closing);
    let reading = async move {
        while !closing.is_cancelled() {
            if let Err(fault) = source.read(position, &chunks).await {
                closing.run_until_cancelled(tokio::time::sleep(source.health().failed(fault))).await;
            }
        }
        Ok(())
    };
    tokio::try_join!(reading, storing).map(drop)
}

/// For a reader beside the one that `follow` runs. The future stores what is sent, until the sender is dropped.
pub fn open<S: Source>(
    source: &Arc<S>,
    closing: &CancellationToken,
) -> (Sender<S::Chunk>, impl Future<Output = Result<()>> + Send + use<S>) {
    let ((chunks, mut received), source) = (mpsc::channel(*CORES * 4), Arc::clone(source));
    let sender = Sender { closing: closing.clone(), health: source.health().clone(), chunks };
    let storing = async move {
        let health = source.health();
        let limits = || {
            let limits = source.limits();
            Limits { most: limits.most / health.job.storing_sources.load(SeqCst).max(1), ..limits }
        };
        let store = |chunks: Vec<S::Chunk>| {
            let count = chunks.len();
            Arc::clone(&source).store(chunks).map(move |outcome| outcome.map(|()| health.release(count)))
        };
        let chunks = stream::poll_fn(move |context| received.poll_recv(context)).then(std::convert::identity);
        batch::gather(chunks, limits, store).await
    };
    (sender, storing)
}
