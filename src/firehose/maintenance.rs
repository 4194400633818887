//! What a watch does now and then, since it scans whole tables.

use super::deletions;
use super::state::Watch;
use crate::atproto::datetime::Time;
use crate::hydrate::{BlobPolicy, OptOuts, remembered_content};
use crate::store::queue::{Priority, Queued};
use crate::store::sql::timestamp;
use crate::store::{Origin, Turn, remembered, subjects};
use anyhow::Result;
use duckdb::Connection;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
/// How far the firehose may lag behind a label and still supply its post.
const LONGEST_LAG: Duration = Duration::from_secs(600);

pub async fn repeat(watch: Arc<Watch>) -> Result<()> {
    let mut pause = SHORTEST_PAUSE;
    while watch.closing.run_until_cancelled(tokio::time::sleep(pause)).await.is_some() {
        let started = Instant::now();
        run(&watch, Time::now()).await?;
        pause = SHORTEST_PAUSE.max(started.elapsed() * 20);
    }
    Ok(())
}

/// Pauses between passes, so that each finds enough authors to fill its requests.
pub async fn keep_learning_opt_outs(watch: Arc<Watch>) -> Result<()> {
    let mut opt_outs = OptOuts::of(Origin::Sample);
    loop {
        let retry_after = opt_outs.retry_after().unwrap_or(Duration::MAX);
        let serving = tokio::time::timeout(retry_after, watch.new_authors.next()).await;
        let search_time = opt_outs.learn(&watch.context).await?;
        drop(serving);
        let pause = tokio::time::sleep((SHORTEST_PAUSE / 4).max(search_time * 20));
        watch.closing.run_until_cancelled(pause).await;
    }
}

pub async fn run(watch: &Arc<Watch>, since: Time) -> Result<()> {
    let writing = Arc::clone(watch);
    let has_deletions = watch.has_deletions.swap(false, SeqCst);
    let write = move |db: &Connection| {
        let mut queued = Queued::default();
        if writing.plan.remember.is_some() {
            supply_missed(db, &writing, since.minus(LONGEST_LAG), &mut queued)?;
        }
        remembered::expire(db)?;
        Ok((has_deletions && deletions::apply(db)?, queued))
    };
    let (has_erased, queued) = watch.context.store.write(Turn::InOrder, 0, write).await?;
    watch.fetching.add(queued);
    if has_erased {
        watch.fetching.purger.request();
    }
    Ok(())
}

/// Stores what was labeled, and found to be gone, before the firehose brought it.
fn supply_missed(db: &Connection, watch: &Watch, since: Time, queued: &mut Queued) -> Result<()> {
    let is_gone = "state IN ('not_found', 'account_inactive') AND stored_cid_key IS NULL";
    let is_labeled = format!("priority < {}", Priority::Last as i64);
    let missed =
        subjects::matching(db, &format!("attempted_at >= {} AND {is_gone} AND {is_labeled}", timestamp(since)))?;
    let wanted: Vec<_> = missed.iter().map(|row| (row.subject.as_str(), row.labeled_cid_key)).collect();
    let found = missed.iter().zip(remembered::find(db, &wanted)?);
    let items: Vec<_> = found
        .filter_map(|(row, record)| Some((row.subject.clone(), remembered_content(&row.subject, &record?)?)))
        .collect();
    watch
        .fetching
        .hydrator
        .store_direct(db, &items, (Priority::Recent, BlobPolicy::of(&watch.plan.media)), queued)
        .map(drop)
}
