//! The watch job: follows the `subscribeRepos` firehose of a relay or a PDS.

mod batch;
mod chores;
mod listen;

use crate::config::{MediaSettings, RuleSettings};
use crate::cpu::CORES;
use crate::hydrate::{Duty, Fetching, Scope, SharedLanes};
use crate::job::{Context, Ends, Following, Prompt, Source, Start, State};
use crate::locks::lock;
use crate::net::stream::StreamUrl;
use crate::rules::{Automod, OutboxTurn};
use crate::store::{cursors, sample};
use anyhow::Result;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

pub const METHOD: &str = "com.atproto.sync.subscribeRepos";

pub struct Plan {
    pub url: StreamUrl,
    pub start: Start,
    pub ends: Ends,
    /// The share of posts to store.
    pub sample: f64,
    pub remember: Option<Duration>,
    pub remember_bytes: u64,
    pub media: MediaSettings,
    pub rules: RuleSettings,
}

struct Watch {
    context: Arc<Context>,
    plan: Plan,
    source: Arc<Source>,
    closing: CancellationToken,
    /// For the images of sampled and remembered posts.
    fetching: Arc<Fetching>,
    automod: Arc<Automod>,
    /// Some are noted and not yet applied.
    has_deletions: AtomicBool,
    /// Posts have been sampled, whose authors' opt-outs may be unknown.
    new_authors: Prompt,
}

pub async fn run(context: Arc<Context>, plan: Plan, shared: SharedLanes, outbox: OutboxTurn) -> Result<()> {
    let (job, following) = (&context.job, Following::new(&context, plan.ends));
    let (source, name) = (Source::new(plan.url.to_string(), job), plan.url.to_string());
    let (stored, had_sample) =
        context.store.read(move |db| Ok((cursors::load(db, &name)?, sample::exists(db)?))).await?;
    let place = listen::Place::at(plan.start, stored.as_ref());
    lock(&source.status).cursor = place.seq;
    let duty = if plan.sample > 0.0 || plan.remember.is_some() { Duty::Standby(Scope::Blobs) } else { Duty::Off };
    let Some(fetching) = Fetching::start(&context, &plan.media, duty, shared).await? else { return Ok(()) };
    let watch = Arc::new(Watch {
        context: Arc::clone(&context),
        source: Arc::clone(&source),
        closing: following.closing.clone(),
        fetching,
        automod: Automod::start(&context, plan.rules, outbox, None).await?,
        has_deletions: AtomicBool::new(true),
        new_authors: Prompt::default(),
        plan,
    });
    let (chunks, to_store) = mpsc::channel(*CORES * 32);
    let parts =
        [job.spawn(Arc::clone(&watch).follow(place, chunks)), job.spawn(Arc::clone(&watch).store_all(to_store))];
    let chores = job.spawn(Arc::clone(&watch).keep_up_chores());
    if had_sample {
        watch.new_authors.raise();
    }
    job.spawn(Arc::clone(&watch).keep_learning_opt_outs());
    following.attend(std::slice::from_ref(&source), || watch.is_done()).await;
    for part in parts.into_iter().chain([chores]) {
        part.await?;
    }
    source.set_state(State::Finishing);
    watch.do_chores(job.started_at).await?;
    job.until(|| watch.new_authors.is_served()).await;
    following.finish(|| watch.is_done()).await;
    tokio::join!(watch.fetching.end(), watch.automod.end()).0
}

impl Watch {
    fn is_done(&self) -> bool {
        self.fetching.is_idle() && self.automod.is_idle() && self.new_authors.is_served()
    }
}
