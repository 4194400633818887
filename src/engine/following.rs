//! What the jobs that follow sources share: how they start, and when they end.

use super::health::START_DEADLINE;
use super::{Context, Health, POLL};
use anyhow::{Result, anyhow};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use tokio_util::sync::CancellationToken;

/// The sources get this long, however slow the job was to get ready.
const SHORTEST_CONNECT_TIME: Duration = Duration::from_secs(9);
/// Once one source is connected, the others get this long before a background call returns.
const WAIT_FOR_OTHERS: Duration = Duration::from_millis(1500);
/// How long a job that retries at the start waits to hear how its first attempts went.
const FIRST_TRY_TIMEOUT: Duration = Duration::from_secs(5);
/// What the last checks may add to a call whose `duration` is up.
const OVERTIME: Duration = Duration::from_secs(3);
const LOG_BYTES_WORTH_A_NOTE: u64 = 256 << 20;

/// Where a stream is read from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Start {
    Resume,
    Live,
    After(i64),
}

/// A job with none of these runs in the background.
#[derive(Debug, Clone, Copy, Default)]
pub struct Ends {
    pub until_idle: Option<Duration>,
    pub duration: Option<Duration>,
    pub max_labels: Option<i64>,
}

impl Ends {
    pub fn any(&self) -> bool {
        self.until_idle.is_some() || self.duration.is_some() || self.max_labels.is_some()
    }
}

/// Decides when a job's sources are closed.
pub struct Following {
    context: Arc<Context>,
    ends: Ends,
    started: Instant,
    /// Closes the sources. The job then finishes what they brought.
    pub closing: CancellationToken,
}

impl Following {
    pub fn new(context: &Arc<Context>, ends: Ends) -> Self {
        Self { context: Arc::clone(context), ends, started: Instant::now(), closing: context.job.stop.child_token() }
    }

    /// Returns once the sources are to be closed, and has asked for that. `is_done` says that no other work is due.
    pub async fn run_until_end(&self, sources: &[Arc<Health>], is_done: impl Fn() -> bool) {
        let job = &self.context.job;
        match self.wait_for_connection(sources).await {
            Ok(()) => job.mark_under_way(),
            Err(error) => job.fail(&error),
        }
        if let Some(duration) = self.ends.duration {
            let (left, closing, stop) =
                (duration.saturating_sub(self.started.elapsed()), self.closing.clone(), job.stop.clone());
            job.spawn(async move {
                tokio::time::sleep(left).await;
                closing.cancel();
                tokio::time::sleep(OVERTIME).await;
                stop.cancel();
                Ok(())
            });
        }
        self.wait_for_end(sources, is_done).await;
        self.closing.cancel();
    }

    /// Waits for the work that the closed sources have left, unless the call's time is up.
    pub async fn finish(&self, is_done: impl Fn() -> bool) {
        let is_time_up = || self.ends.duration.is_some_and(|duration| self.started.elapsed() >= duration);
        self.context.job.until(|| is_done() || is_time_up()).await;
    }

    async fn wait_for_connection(&self, sources: &[Arc<Health>]) -> Result<()> {
        let (job, began) = (&self.context.job, Instant::now());
        if job.retries_at_start.load(SeqCst) {
            job.until(|| sources.iter().all(|source| source.has_been_tried()) || began.elapsed() > FIRST_TRY_TIMEOUT)
                .await;
            return Ok(());
        }
        let any_connected = || sources.iter().any(|source| source.has_connected());
        job.until(|| {
            any_connected()
                || sources.iter().all(|source| source.is_unreachable())
                || (self.started.elapsed() > START_DEADLINE && began.elapsed() > SHORTEST_CONNECT_TIME)
        })
        .await;
        if !any_connected() && !job.stop.is_cancelled() {
            let failures: Vec<String> = sources.iter().map(|source| source.describe_failure()).collect();
            return Err(anyhow!("cannot reach {}", failures.join("; nor ")));
        }
        let first = Instant::now();
        job.until(|| sources.iter().all(|source| source.has_been_tried()) || first.elapsed() > WAIT_FOR_OTHERS).await;
        Ok(())
    }

    async fn wait_for_end(&self, sources: &[Arc<Health>], is_done: impl Fn() -> bool) {
        let until_idle = self.ends.until_idle;
        let is_quiet = |span| sources.iter().all(|source| source.is_quiet_for(span));
        for poll in 0u64.. {
            let pause = if until_idle.is_some() { POLL * 2 } else { Duration::from_secs(1) };
            if self.closing.run_until_cancelled(tokio::time::sleep(pause)).await.is_none() {
                return;
            }
            if until_idle.is_some_and(is_quiet) && is_done() {
                return sources.iter().for_each(|source| source.note_doubt());
            }
            if poll % 50 == 0 && self.context.store.database.log_bytes() > LOG_BYTES_WORTH_A_NOTE {
                self.context.job.note(
                    "an open transaction is holding off checkpoints, so the write-ahead log is growing; \
                     if this call created the tables, calling skywatch_init() beforehand avoids that"
                        .into(),
                );
            }
        }
    }
}
