//! What a watch does now and then, since it scans whole tables.

use super::Watch;
use crate::atproto::datetime::Time;
use crate::hydrate::OptOuts;
use crate::store::blob_queue::BlobPolicy;
use crate::store::queue::{Priority, Queued};
use crate::store::{Turn, firehose_deletions, remembered, subjects, unasked};
use anyhow::Result;
use duckdb::Connection;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
/// How far the firehose may lag behind a label and still supply its post.
const LONGEST_LAG: Duration = Duration::from_secs(600);
const RETRY_OPT_OUTS: Duration = Duration::from_secs(61);

impl Watch {
    pub(super) async fn keep_up_chores(self: Arc<Self>) -> Result<()> {
        let mut pause = SHORTEST_PAUSE;
        while self.closing.run_until_cancelled(tokio::time::sleep(pause)).await.is_some() {
            let started = Instant::now();
            self.do_chores(Time::now()).await?;
            pause = SHORTEST_PAUSE.max(started.elapsed() * 20);
        }
        Ok(())
    }

    /// Pauses between passes, so that each finds enough authors to fill its requests.
    pub(super) async fn keep_learning_opt_outs(self: Arc<Self>) -> Result<()> {
        let mut opt_outs = OptOuts::default();
        loop {
            let retry_after = if opt_outs.has_failures() { RETRY_OPT_OUTS } else { Duration::MAX };
            let serving = tokio::time::timeout(retry_after, self.new_authors.next()).await;
            let search_time = opt_outs.learn(&self.context).await?;
            drop(serving);
            let pause = tokio::time::sleep((SHORTEST_PAUSE / 4).max(search_time * 20));
            self.closing.run_until_cancelled(pause).await;
        }
    }

    pub(super) async fn do_chores(&self, since: Time) -> Result<()> {
        let (policy, remembers) = (BlobPolicy::of(&self.plan.media), self.plan.remember.is_some());
        let has_deletions = self.has_deletions.swap(false, SeqCst);
        let write = move |db: &Connection| {
            let mut queued = Queued::default();
            if remembers {
                supply_missed(db, since.minus(LONGEST_LAG), policy, &mut queued)?;
            }
            remembered::expire(db)?;
            Ok((has_deletions && firehose_deletions::apply(db)?, queued))
        };
        let (has_erased, queued) = self.context.store.write(Turn::InOrder, 0, write).await?;
        self.fetching.add(queued);
        if has_erased {
            self.fetching.purger.request();
        }
        Ok(())
    }
}

/// Stores what was labeled, and found to be gone, before the firehose brought it.
fn supply_missed(db: &Connection, since: Time, policy: BlobPolicy, queued: &mut Queued) -> Result<()> {
    let missed = subjects::missed_since(db, since)?;
    let found = missed.iter().zip(remembered::find(db, &missed)?);
    let items: Vec<_> = found
        .filter_map(|(row, record)| Some((row.subject.clone(), remembered::content(&row.subject, &record?)?)))
        .collect();
    unasked::store(db, &items, Priority::Recent, policy, queued).map(drop)
}
