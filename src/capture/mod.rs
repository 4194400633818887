//! The capture job: follows labelers, stores their labels, and has their subjects fetched.

mod chunk;
mod declarations;
mod feed;
mod intake;
mod keys;
mod listen;
mod progress;
mod recheck;
mod source;
mod sweep;
mod tail;

pub use source::SourceName;

use crate::config::MediaSettings;
use crate::hydrate::purge::Purger;
use crate::hydrate::{Hydrator, Lanes, Scope};
use crate::job::Context;
use crate::net::stream::StreamUrl;
use crate::store::labels::Stored;
use crate::threads::lock;
use anyhow::{Result, bail};
use source::Source;
use std::collections::HashSet;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio_util::sync::CancellationToken;

/// The call fails if no source has been reached by then.
const START_DEADLINE: Duration = Duration::from_secs(13);
/// Once one source is connected, the others get this long before a background call returns.
const STRAGGLERS: Duration = Duration::from_millis(1500);
/// What the last checks may add to a call whose `duration` is up.
const OVERTIME: Duration = Duration::from_secs(3);
const LOG_BYTES_WORTH_A_NOTE: u64 = 256 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Start {
    Resume,
    Live,
    After(i64),
}

/// A capture with none of these runs in the background.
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

pub struct Plan {
    pub sources: Vec<SourceName>,
    /// `None` keeps every value.
    pub values: Option<Vec<String>>,
    pub start: Start,
    pub ends: Ends,
    pub hydrate: bool,
    pub verify: bool,
    pub media: MediaSettings,
}

struct Capture {
    context: Arc<Context>,
    plan: Plan,
    keys: keys::Keys,
    declarations: declarations::Declarations,
    rechecks: recheck::Rechecks,
    lanes: Option<Arc<Lanes>>,
    purger: Arc<Purger>,
    /// Closes the streams. The job then finishes what they brought.
    closing: CancellationToken,
    labels_left: AtomicI64,
    /// How many batches are being gathered. They share the memory for one.
    batches: AtomicUsize,
    followed: Mutex<HashSet<StreamUrl>>,
}

/// `share_lanes` lets other calls add to this job's work and wait for it.
pub async fn run(context: Arc<Context>, plan: Plan, share_lanes: impl FnOnce(&Arc<Lanes>)) -> Result<()> {
    let (job, started) = (&context.job, Instant::now());
    let sources: Vec<Arc<Source>> = plan.sources.iter().map(|name| Source::new(name.clone(), job)).collect();
    let media = MediaSettings { keep_bytes: plan.media.keep_bytes && plan.hydrate, ..plan.media.clone() };
    let Some(storage) = Hydrator::prepare(&context, &media).await? else { return Ok(()) };
    let purger = Purger::start(&context, &plan.media);
    let hydrator = plan.hydrate.then(|| Hydrator::start(&context, &plan.media, storage, &purger, Scope::Everything));
    let lanes = hydrator.as_ref().map(|running| Arc::clone(&running.hydrator.lanes)).inspect(share_lanes);
    let capture = Arc::new(Capture {
        context: Arc::clone(&context),
        keys: keys::Keys::default(),
        declarations: declarations::Declarations::default(),
        rechecks: recheck::Rechecks::default(),
        lanes,
        purger,
        closing: job.stop.child_token(),
        labels_left: AtomicI64::new(plan.ends.max_labels.unwrap_or(i64::MAX)),
        batches: AtomicUsize::new(0),
        followed: Mutex::default(),
        plan,
    });
    if capture.plan.verify {
        job.spawn(Arc::clone(&capture).recheck_forever());
    }
    let followers: Vec<_> =
        sources.iter().map(|source| job.spawn(feed::follow(Arc::clone(&capture), Arc::clone(source)))).collect();

    match capture.wait_for_connection(&sources, started).await {
        Ok(()) => job.mark_under_way(),
        Err(error) => job.fail(&error),
    }
    let _timer = capture
        .plan
        .ends
        .duration
        .map(|duration| job.spawn(Arc::clone(&capture).end_after(duration.saturating_sub(started.elapsed()))));
    capture.wait_for_end(&sources).await;
    capture.closing.cancel();
    for follower in followers {
        follower.await?;
    }
    job.stop.run_until_cancelled(capture.finish(started)).await.transpose()?;
    if let Some(hydrator) = hydrator {
        hydrator.end().await;
    }
    job.stop.run_until_cancelled(capture.purger.catch_up()).await.transpose()?;
    Ok(())
}

impl Capture {
    async fn wait_for_connection(&self, sources: &[Arc<Source>], started: Instant) -> Result<()> {
        let job = &self.context.job;
        let any_connected = || sources.iter().any(|source| source.has_connected());
        job.until(|| {
            any_connected()
                || sources.iter().all(|source| source.seems_hopeless())
                || started.elapsed() > START_DEADLINE
        })
        .await;
        if !any_connected() && !job.stop.is_cancelled() {
            bail!("cannot reach {}", sources.iter().map(|source| source.trouble()).collect::<Vec<_>>().join("; nor "));
        }
        let first = Instant::now();
        job.until(|| sources.iter().all(|source| source.has_been_tried()) || first.elapsed() > STRAGGLERS).await;
        Ok(())
    }

    async fn end_after(self: Arc<Self>, duration: Duration) -> Result<()> {
        tokio::time::sleep(duration).await;
        self.closing.cancel();
        tokio::time::sleep(OVERTIME).await;
        self.context.job.stop.cancel();
        Ok(())
    }

    async fn wait_for_end(&self, sources: &[Arc<Source>]) {
        let (store, until_idle) = (&self.context.store, self.plan.ends.until_idle);
        let is_idle = |span| sources.iter().all(|source| source.is_quiet_for(span)) && self.is_fetching_done();
        for poll in 0u64.. {
            let pause = if until_idle.is_some() { crate::job::POLL * 2 } else { Duration::from_secs(1) };
            if self.closing.run_until_cancelled(tokio::time::sleep(pause)).await.is_none()
                || until_idle.is_some_and(is_idle)
            {
                return;
            }
            if poll % 50 == 0 && store.database.log_bytes() > LOG_BYTES_WORTH_A_NOTE {
                self.context.job.note(
                    "an open transaction is holding off checkpoints, so the write-ahead log is growing; \
                     if this call created the tables, calling skywatch_init() beforehand avoids that"
                        .into(),
                );
            }
        }
    }

    fn is_fetching_done(&self) -> bool {
        self.lanes.as_ref().is_none_or(|lanes| lanes.is_idle())
    }

    /// What a waiting call still does once its streams are closed.
    async fn finish(&self, started: Instant) -> Result<()> {
        if self.plan.verify {
            self.recheck(true).await?;
        }
        self.declarations.wait_for_first_tries(&self.context.job).await;
        let is_time_up = || self.plan.ends.duration.is_some_and(|duration| started.elapsed() >= duration);
        self.context.job.until(|| self.is_fetching_done() || is_time_up()).await;
        Ok(())
    }

    /// Sets going whatever a commit of labels implies.
    fn follow_up(&self, stored: Stored) {
        if stored.has_takedowns {
            self.purger.request();
        }
        if stored.has_checks {
            self.rechecks.request();
        }
        if let Some(lanes) = &self.lanes {
            lanes.add(stored.queued);
        }
    }

    /// Counts labels against `max_labels`, and says whether they were within it.
    fn count_labels(&self, count: usize) -> bool {
        let left = self.labels_left.fetch_sub(count as i64, SeqCst);
        if left <= count as i64 {
            self.closing.cancel();
        }
        left > 0
    }

    /// Says whether no other source follows this stream.
    fn claim(&self, url: &StreamUrl) -> bool {
        lock(&self.followed).insert(url.clone())
    }
}
