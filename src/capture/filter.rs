//! Warns of a filter that matches nothing. A misspelt value would otherwise pass in silence, while the cursor moves on.

use super::state::Capture;
use crate::engine::{Health, State};
use crate::locks::lock;
use crate::store::sql::{has_rows, texts};
use anyhow::Result;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// With no history to judge by, a few labels of other values prove nothing.
const TELLING_LIVE_LABELS: u64 = 100;

fn received_by(sources: &[Arc<Health>]) -> u64 {
    sources.iter().map(|source| lock(&source.status).received).sum()
}

pub async fn check_when_caught_up(capture: Arc<Capture>, sources: Vec<Arc<Health>>) -> Result<()> {
    let is_replaying = |source: &Arc<Health>| {
        let state = lock(&source.status).state;
        state == State::Replaying || source.is_storing()
    };
    let mut enough = 1;
    while capture.closing.run_until_cancelled(tokio::time::sleep(LOOK_EVERY)).await.is_some() {
        if sources.iter().any(is_replaying) {
            continue;
        }
        if received_by(&sources) >= enough {
            return check(&capture, &sources).await;
        }
        enough = TELLING_LIVE_LABELS;
    }
    Ok(())
}

pub async fn check(capture: &Capture, sources: &[Arc<Health>]) -> Result<()> {
    let received = received_by(sources);
    let kept_none = received > 0 && capture.labels_wanted.load(SeqCst) == 0;
    let Some(values) = capture.plan.values.as_ref().filter(|_| kept_none) else { return Ok(()) };
    // A value that an earlier run has stored is spelt right.
    let matching = format!("labels WHERE val IN {}", texts(values));
    if !capture.context.store.read(move |db| has_rows(db, &matching)).await? {
        capture.context.job.note(format!(
            "the filter ({}) kept none of {received} labels; case matters, and cursor := 'start' reads them again",
            values.join(", ")
        ));
    }
    Ok(())
}
