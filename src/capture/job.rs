//! The life of a capture, and of each labeler's stream in it.

use super::declarations::Declarations;
use super::feed::{End, Feed};
use super::keys::Keys;
use super::listen::Position;
use super::state::{Capture, Plan};
use super::{LabelerName, filter, settle};
use crate::atproto::syntax::Did;
use crate::engine::{Context, Following, Health, Start, State, source};
use crate::hydrate::{Fetching, Scope};
use crate::locks::lock;
use crate::net::stream::StreamUrl;
use crate::rules::{Automod, Kind};
use anyhow::Result;
use std::sync::Arc;

/// Returns when the plan's end has come, or the job is stopped.
pub async fn run(context: Arc<Context>, plan: Plan) -> Result<()> {
    let (job, following) = (&context.job, Following::new(&context, plan.ends));
    let sources: Vec<_> = plan.labelers.iter().map(|name| Health::new(name.to_string(), job)).collect();
    if !plan.hydrate {
        // For the labelers' own records.
        context.log_in().await?;
    }
    let scope = plan.hydrate.then_some(Scope::Everything);
    let Some(fetching) = Fetching::start(&context, &plan.media, scope).await? else { return Ok(()) };
    let capture = Arc::new(Capture {
        context: Arc::clone(&context),
        keys: Keys::new(context.net.directory.clone(), job.stop.clone()),
        declarations: Declarations::new(&context),
        fetching,
        automod: Automod::start(&context, plan.rules, Some(Kind::Label)).await?,
        closing: following.closing.clone(),
        unsettled: Default::default(),
        settling: Default::default(),
        labels_wanted: Default::default(),
        followed: Default::default(),
        plan,
    });
    let Capture { plan, fetching, automod, .. } = &*capture;
    if plan.verify {
        job.spawn(settle::keep_settling(Arc::clone(&capture)));
    }
    let start = |(health, name): (&Arc<Health>, &LabelerName)| {
        job.spawn(follow(Arc::clone(&capture), Arc::clone(health), name.clone()))
    };
    let followers: Vec<_> = sources.iter().zip(&plan.labelers).map(start).collect();
    if plan.values.is_some() && !plan.ends.any() {
        job.spawn(filter::check_when_caught_up(Arc::clone(&capture), sources.clone()));
    }

    let is_done = || fetching.is_idle() && automod.is_idle();
    following.run_until_end(&sources, is_done).await;
    for follower in followers {
        follower.await?;
    }
    let finish = async {
        filter::check(&capture, &sources).await?;
        if plan.verify {
            settle::settle_signatures(&capture, true).await?;
        }
        capture.declarations.wait_for_first_tries().await;
        following.finish(is_done).await;
        anyhow::Ok(())
    };
    job.stop.run_until_cancelled(finish).await.transpose()?;
    tokio::join!(fetching.end(), automod.end()).0
}

/// Starts a new feed whenever the labeler has moved or been rebuilt.
async fn follow(capture: Arc<Capture>, health: Arc<Health>, name: LabelerName) -> Result<()> {
    let (mut start, mut did, mut is_rebuilt) = (capture.plan.start, None, false);
    while let Some(url) = capture.closing.run_until_cancelled(locate(&capture, &health, &name, &mut did)).await {
        if !lock(&capture.followed).insert(url.clone()) {
            health.retire();
            break;
        }
        lock(&health.status).source = url.to_string();
        let feed = Feed::open(&capture, &health, url, start).await?;
        if is_rebuilt {
            feed.save(|_| {}).await?;
        }
        let mut position = Position::new(&feed, did.clone());
        tokio::try_join!(
            source::follow(&feed, &mut position, &feed.ending),
            feed.tail_when_behind(),
            feed.sweep_when_due()
        )?;
        (start, is_rebuilt) = match position.end {
            End::Closed => {
                health.set_state(State::Finishing);
                return feed.sweep_at_end().await;
            }
            End::Rebuilt => (Start::After(0), true),
            End::Moved => (Start::Resume, false),
        };
        lock(&capture.followed).remove(&feed.url);
    }
    Ok(())
}

async fn locate(capture: &Capture, health: &Health, name: &LabelerName, did: &mut Option<Did>) -> StreamUrl {
    loop {
        match name.locate(&capture.context.net.directory, did).await {
            Ok(url) => {
                did.iter().for_each(|did| capture.declarations.notice(did.as_str()));
                return url;
            }
            Err(fault) => tokio::time::sleep(health.failed(fault)).await,
        }
    }
}
