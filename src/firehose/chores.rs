//! What a watch does now and then, since it scans whole tables.

use super::Watch;
use crate::atproto::datetime::Time;
use crate::store::blob_queue::BlobPolicy;
use crate::store::queue::{Priority, Queued};
use crate::store::{Turn, remembered, sample, subjects, unasked};
use anyhow::Result;
use duckdb::Connection;
use std::sync::Arc;
use std::time::{Duration, Instant};

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
/// How far the firehose may lag behind a label and still supply its post.
const LONGEST_LAG: Duration = Duration::from_secs(600);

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

    pub(super) async fn do_chores(&self, since: Time) -> Result<()> {
        let (policy, remembers) = (BlobPolicy::of(&self.plan.media), self.plan.remember.is_some());
        let write = move |db: &Connection| {
            let mut queued = Queued::default();
            if remembers {
                supply_missed(db, since.minus(LONGEST_LAG), policy, &mut queued)?;
            }
            remembered::expire(db)?;
            Ok((sample::erase_deleted(db)?, queued))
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
