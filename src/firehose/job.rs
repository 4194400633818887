//! The life of a watch.

use super::chunk::Position;
use super::filter::Filter;
use super::jetstream::collections;
use super::jetstream::reader::Jetstream;
use super::jetstream::seen::Seen;
use super::listen::Reader;
use super::maintenance;
use super::protocol::Protocol;
use super::relay::Relay;
use super::state::{Plan, Watch};
use crate::engine::{Context, Following, Health, State, source};
use crate::hydrate::{Fetching, Scope};
use crate::locks::lock;
use crate::net::Urgency;
use crate::rules::Automod;
use crate::store::cursors;
use crate::store::sql::has_rows;
use anyhow::{Context as _, Result};
use std::sync::Arc;

/// Returns when the plan's end has come, or the job is stopped.
pub async fn run(context: Arc<Context>, plan: Plan) -> Result<()> {
    let (job, following) = (&context.job, Following::new(&context, plan.ends));
    let (health, name) = (Health::new(plan.urls[0].to_string(), job), plan.cursor_name());
    let load =
        move |db: &duckdb::Connection| Ok((cursors::load(db, &name)?, has_rows(db, "posts WHERE origin = 'sample'")?));
    let (stored, had_sample) = context.store.read(load).await?;
    let Some(filter) = job.stop.run_until_cancelled(filter_of(&context, &plan)).await.transpose()? else {
        return Ok(());
    };
    let scope = plan.keeps_content().then_some(Scope::Blobs);
    let Some(fetching) = Fetching::start(&context, &plan.media, scope).await? else { return Ok(()) };
    let watch = Arc::new(Watch {
        context: Arc::clone(&context),
        health: Arc::clone(&health),
        closing: following.closing.clone(),
        filter,
        collections: Default::default(),
        keys: Default::default(),
        revisions: Default::default(),
        repeats: Default::default(),
        fetching,
        automod: Automod::start(&context, plan.rules, None).await?,
        has_deletions: true.into(),
        new_authors: Default::default(),
        has_dropped_batch: false.into(),
        gathering: Default::default(),
        plan,
    });
    let (cursor, mut position) = if watch.plan.is_jetstream() {
        collections::update(&watch).await?;
        job.spawn(collections::keep_updating(Arc::clone(&watch)));
        let seen = context.store.read(Seen::load).await?;
        let jetstream = Jetstream::new(&watch, stored.as_ref(), seen);
        (jetstream.position().seq, Reader::Jetstream(Box::new(jetstream)))
    } else {
        let position = Position::at(watch.plan.start, stored.as_ref());
        (position.seq, Reader::Relay(Relay::new(position)))
    };
    lock(&health.status).cursor = cursor;
    let followed = Arc::clone(&watch);
    let reader = job.spawn(async move { source::follow(&followed, &mut position, &followed.closing).await });
    let maintainer = job.spawn(maintenance::repeat(Arc::clone(&watch)));
    if had_sample {
        watch.new_authors.raise();
    }
    job.spawn(maintenance::keep_learning_opt_outs(Arc::clone(&watch)));

    let is_done = || watch.fetching.is_own_work_done() && watch.automod.is_idle() && watch.new_authors.is_served();
    following.run_until_end(std::slice::from_ref(&health), is_done).await;
    tokio::try_join!(reader, maintainer)?;
    health.set_state(State::Finishing);
    maintenance::run(&watch, job.started_at).await?;
    job.until(|| watch.new_authors.is_served()).await;
    following.finish(is_done).await;
    tokio::join!(watch.fetching.end(), watch.automod.end()).0
}

async fn filter_of(context: &Context, plan: &Plan) -> Result<Filter> {
    let mut filter = Filter { collections: plan.collections.clone(), ..Filter::default() };
    for actor in &plan.accounts {
        let did = context.net.directory.did_of_actor(actor, Urgency::Now).await;
        filter.accounts.insert(did.context("cannot resolve a handle in accounts")?);
    }
    Ok(filter)
}
