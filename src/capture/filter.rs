//! Warns of a filter that matches nothing. A misspelt value would otherwise pass in silence, while the cursor moves on.

use super::Capture;
use crate::job::{Source, State};
use crate::locks::lock;
use crate::store::sql::{has_rows, texts};
use anyhow::Result;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// With no history to judge by, a few labels of other values prove nothing.
const TELLING_LIVE_LABELS: u64 = 100;

fn received_by(sources: &[Arc<Source>]) -> u64 {
    sources.iter().map(|source| lock(&source.status).received).sum()
}

impl Capture {
    pub(super) async fn check_filter_when_caught_up(self: Arc<Self>, sources: Vec<Arc<Source>>) -> Result<()> {
        let is_replaying = |source: &Arc<Source>| {
            let state = lock(&source.status).state;
            state == State::Replaying || source.is_storing()
        };
        let mut enough = 1;
        while self.closing.run_until_cancelled(tokio::time::sleep(LOOK_EVERY)).await.is_some() {
            if sources.iter().any(is_replaying) {
                continue;
            }
            if received_by(&sources) >= enough {
                return self.check_filter(&sources).await;
            }
            enough = TELLING_LIVE_LABELS;
        }
        Ok(())
    }

    pub(super) async fn check_filter(&self, sources: &[Arc<Source>]) -> Result<()> {
        let received = received_by(sources);
        let kept_none = received > 0 && self.labels_wanted.load(SeqCst) == 0;
        let Some(values) = self.plan.values.as_ref().filter(|_| kept_none) else { return Ok(()) };
        // A value that an earlier run has stored is spelt right.
        let matching = format!("labels WHERE val IN {}", texts(values));
        if !self.context.store.read(move |db| has_rows(db, &matching)).await? {
            self.context.job.note(format!(
                "the filter ({}) kept none of {received} labels; case matters, and cursor := 'start' reads them again",
                values.join(", ")
            ));
        }
        Ok(())
    }
}
