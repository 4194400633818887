//! Settles the signatures that were stored before their labeler's keys could be had.

use super::keys::Want;
use super::state::Capture;
use super::store;
use crate::store::{Turn, signature_checks};
use anyhow::Result;
use futures_util::{StreamExt, stream};
use std::sync::Arc;
use std::time::{Duration, Instant};

const PAUSE: Duration = Duration::from_secs(2);
const LOOKUPS_AT_ONCE: usize = 16;
/// The end of a call does not wait for more labelers than this.
const LABELERS_AT_END: usize = 32;

pub async fn keep_settling(capture: Arc<Capture>) -> Result<()> {
    loop {
        let started = Instant::now();
        if settle_signatures(&capture, false).await? {
            capture.unsettled.notified().await;
        }
        tokio::time::sleep(PAUSE.max(started.elapsed().min(PAUSE * 30) / 10)).await;
    }
}

/// Says whether nothing is left waiting. The last pass of a call looks keys up whatever the rate.
pub async fn settle_signatures(capture: &Capture, is_last: bool) -> Result<bool> {
    let (store, started_at) = (&capture.context.store, capture.context.job.started_at);
    let _passing = capture.settling.lock().await;
    let waiting = store.read(signature_checks::waiting).await?;
    let listed = Instant::now();
    let (want, most) =
        if is_last { (Want::AllKeysNow(listed), LABELERS_AT_END) } else { (Want::AllKeys(listed), usize::MAX) };
    let lookups = waiting
        .into_iter()
        .take(most)
        .map(|(src, last)| async move { (capture.keys.keyring(&src, want).await, src, last) });
    let rings: Vec<_> = stream::iter(lookups).buffer_unordered(LOOKUPS_AT_ONCE).collect().await;
    let is_all = rings.iter().all(|(ring, ..)| ring.is_conclusive_for(listed));
    for (ring, src, last) in rings.into_iter().filter(|(ring, ..)| ring.is_conclusive_for(listed)) {
        let src: Arc<str> = src.into();
        let next_page = || {
            let src = Arc::clone(&src);
            store.read(move |db| signature_checks::page(db, &src, last))
        };
        while let Some((page, reached)) = next_page().await? {
            let (page, src, hydrator) =
                (ring.check(page).await?, Arc::clone(&src), Arc::clone(&capture.fetching.hydrator));
            let write = move |db: &duckdb::Connection| {
                signature_checks::remove(db, &src, reached)?;
                store::store(db, &hydrator, &page, started_at)
            };
            capture.follow_up(store.write(Turn::InOrder, 0, write).await?);
        }
    }
    Ok(is_all)
}
