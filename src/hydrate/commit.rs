//! Gathers the outcomes of tasks into transactions.

use super::Hydrator;
use crate::store::Turn;
use crate::store::blob_queue::{self, BlobOutcome};
use crate::store::blobs::BlobState;
use crate::store::content::{self, SubjectOutcome};
use crate::store::queue::Queued;
use anyhow::Result;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout, timeout_at};

pub const MOST_OUTCOMES_PER_COMMIT: usize = 2000;
/// Outcomes that nobody waits for gather this long, since a commit costs far more than a row.
const LINGER: Duration = Duration::from_millis(250);
const LINGER_WHEN_QUIET: Duration = Duration::from_millis(30);

pub enum Outcome {
    Subject(Box<SubjectOutcome>),
    Blob(Box<BlobOutcome>),
}

impl Outcome {
    fn is_urgent(&self) -> bool {
        match self {
            Self::Subject(outcome) => outcome.row.place.priority.is_urgent(),
            Self::Blob(outcome) => outcome.task.place.priority.is_urgent(),
        }
    }
}

impl Hydrator {
    pub(super) async fn hand_in(&self, outcome: Outcome) -> Result<()> {
        // The committer is gone only when the job is ending.
        let _ = self.outcomes.send(outcome).await;
        Ok(())
    }

    pub(super) async fn commit(self: Arc<Self>, mut outcomes: mpsc::Receiver<Outcome>) -> Result<()> {
        let _ended = self.ended.clone().drop_guard();
        loop {
            let mut batch = Vec::new();
            let gather = async {
                outcomes.recv_many(&mut batch, MOST_OUTCOMES_PER_COMMIT).await;
                let deadline = Instant::now() + LINGER;
                while batch.len() < MOST_OUTCOMES_PER_COMMIT
                    && !batch.iter().any(Outcome::is_urgent)
                    && !self.lanes.is_all_in(batch.len())
                {
                    let more = timeout(LINGER_WHEN_QUIET, outcomes.recv_many(&mut batch, MOST_OUTCOMES_PER_COMMIT));
                    if timeout_at(deadline, more).await.is_err() || Instant::now() >= deadline {
                        break;
                    }
                }
            };
            let is_last = self.ending.run_until_cancelled(gather).await.is_none();
            if is_last {
                batch.extend(std::iter::from_fn(|| outcomes.try_recv().ok()));
            }
            if !batch.is_empty() {
                self.store_outcomes(batch).await?;
            }
            if is_last {
                return Ok(());
            }
        }
    }

    async fn store_outcomes(&self, batch: Vec<Outcome>) -> Result<()> {
        let (count, policy) = (batch.len(), self.policy);
        let turn = if batch.iter().any(Outcome::is_urgent) { Turn::Next } else { Turn::InOrder };
        let (mut subjects, mut blobs) = (Vec::new(), Vec::new());
        for outcome in batch {
            match outcome {
                Outcome::Subject(outcome) => subjects.push(*outcome),
                Outcome::Blob(outcome) => blobs.push(*outcome),
            }
        }
        // A takedown may have come since the task began, or concern another post with the same bytes.
        let may_need_purge = blobs
            .iter()
            .filter_map(|outcome| outcome.facts.as_ref())
            .any(|facts| facts.storage_path.is_some() || facts.state == BlobState::Withheld);
        let contents = || subjects.iter().filter_map(|outcome| outcome.content.as_ref());
        let (fetched, bytes) =
            (contents().count(), contents().map(content::Content::size).sum::<usize>() + 500 * count);
        let write = move |db: &duckdb::Connection| {
            let mut queued = Queued::default();
            // Blobs first: they look rows up by position, which new rows do not yet have.
            blob_queue::store(db, &blobs, &mut queued)?;
            content::store(db, &subjects, policy, &mut queued)?;
            Ok(queued)
        };
        let queued = self.context.store.write(turn, bytes, write).await?;
        let may_need_purge = may_need_purge || queued.needs_purge;
        self.lanes.add(queued);
        self.context.job.subjects_fetched.fetch_add(fetched as u64, Ordering::Relaxed);
        if may_need_purge {
            self.purger.request();
        }
        self.lanes.finish(count);
        Ok(())
    }
}
