//! The capture job: follows labelers, stores their labels, and has their subjects fetched.

mod caught_up;
mod chunk;
mod declarations;
mod feed;
mod filter;
mod intake;
mod keys;
mod listen;
mod probe;
mod progress;
mod settle;
mod source;
mod sweep;
mod tail;

pub use source::SourceName;

use crate::config::{MediaSettings, RuleSettings, Shard};
use crate::hydrate::{Duty, Fetching, SharedLanes};
use crate::job::{Context, Ends, Following, Source, Start};
use crate::locks::lock;
use crate::net::stream::StreamUrl;
use crate::rules::{Automod, Kind, OutboxTurn};
use crate::store::labels::Stored;
use anyhow::Result;
use std::collections::HashSet;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use tokio_util::sync::CancellationToken;

pub struct Plan {
    pub sources: Vec<SourceName>,
    /// `None` keeps every value.
    pub values: Option<Vec<String>>,
    pub shard: Shard,
    pub start: Start,
    pub ends: Ends,
    pub hydrate: bool,
    pub verify: bool,
    pub media: MediaSettings,
    pub rules: RuleSettings,
}

struct Capture {
    context: Arc<Context>,
    plan: Plan,
    keys: keys::Keys,
    declarations: declarations::Declarations,
    settling: settle::Settling,
    fetching: Arc<Fetching>,
    automod: Arc<Automod>,
    closing: CancellationToken,
    labels_wanted: AtomicI64,
    /// How many batches are being gathered. They share the memory for one.
    batches: AtomicUsize,
    followed: Mutex<HashSet<StreamUrl>>,
}

pub async fn run(context: Arc<Context>, plan: Plan, shared: SharedLanes, outbox: OutboxTurn) -> Result<()> {
    let (job, following) = (&context.job, Following::new(&context, plan.ends));
    let sources: Vec<Arc<Source>> = plan.sources.iter().map(|name| Source::new(name.to_string(), job)).collect();
    if !plan.hydrate {
        // For the labelers' own records.
        context.log_in().await?;
    }
    let duty = if plan.hydrate { Duty::Lead } else { Duty::Off };
    let Some(fetching) = Fetching::start(&context, &plan.media, duty, shared).await? else { return Ok(()) };
    let automod = Automod::start(&context, plan.rules, outbox, Some(Kind::Label)).await?;
    let capture = Arc::new(Capture {
        context: Arc::clone(&context),
        keys: keys::Keys::default(),
        declarations: declarations::Declarations::default(),
        settling: settle::Settling::default(),
        fetching,
        automod,
        closing: following.closing.clone(),
        labels_wanted: AtomicI64::new(0),
        batches: AtomicUsize::new(0),
        followed: Mutex::default(),
        plan,
    });
    if capture.plan.verify {
        job.spawn(Arc::clone(&capture).keep_settling());
    }
    let followers: Vec<_> = sources
        .iter()
        .zip(&capture.plan.sources)
        .map(|(source, name)| job.spawn(feed::follow(Arc::clone(&capture), Arc::clone(source), name.clone())))
        .collect();

    if capture.plan.values.is_some() && !capture.plan.ends.any() {
        job.spawn(Arc::clone(&capture).check_filter_when_caught_up(sources.clone()));
    }

    following.attend(&sources, || capture.is_done()).await;
    for follower in followers {
        follower.await?;
    }
    job.stop.run_until_cancelled(capture.finish(&following, &sources)).await.transpose()?;
    tokio::join!(capture.fetching.end(), capture.automod.end()).0
}

impl Capture {
    fn is_done(&self) -> bool {
        self.fetching.is_idle() && self.automod.is_idle()
    }

    /// What a waiting call still does once its streams are closed.
    async fn finish(&self, following: &Following, sources: &[Arc<Source>]) -> Result<()> {
        self.check_filter(sources).await?;
        if self.plan.verify {
            self.settle_signatures(true).await?;
        }
        self.declarations.wait_for_first_tries(&self.context.job).await;
        following.finish(|| self.is_done()).await;
        Ok(())
    }

    /// Sets going whatever a commit of labels implies.
    fn follow_up(&self, stored: Stored) {
        if stored.new + stored.revived > 0 {
            self.automod.notice_rows();
        }
        if stored.has_takedowns {
            self.fetching.purger.request();
        }
        if stored.has_checks {
            self.settling.request();
        }
        self.fetching.add(stored.queued);
    }

    /// Counts labels against `max_labels`, and says whether they were within it.
    fn count_labels(&self, count: usize) -> bool {
        let left = self.plan.ends.max_labels.unwrap_or(i64::MAX) - self.labels_wanted.fetch_add(count as i64, SeqCst);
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
