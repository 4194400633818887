//! The life of a capture.

use super::declarations::Declarations;
use super::follower::follow;
use super::keys::Keys;
use super::shares::Shares;
use super::state::{Capture, Plan};
use super::{LabelerName, filter, listed, settle};
use crate::engine::{Context, Following, Health};
use crate::host::descriptors;
use crate::hydrate::{Fetching, Scope};
use crate::locks::lock;
use crate::rules::{Automod, Kind};
use anyhow::Result;
use std::sync::Arc;

/// Returns when the plan's end has come, or the job is stopped.
pub async fn run(context: Arc<Context>, plan: Plan) -> Result<()> {
    let (job, following) = (&context.job, Following::new(&context, plan.ends));
    let named: Vec<_> = plan.labelers.iter().map(|name| Health::new(name.to_string(), job)).collect();
    let relay = plan.follows_all.then(|| Health::new(context.net.relay.url.to_string(), job));
    let mut sources: Vec<_> = named.iter().chain(&relay).cloned().collect();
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
        listed: Default::default(),
        shares: Shares::new(descriptors::limit()),
        plan,
    });
    let Capture { plan, fetching, automod, .. } = &*capture;
    if plan.verify {
        job.spawn(settle::keep_settling(Arc::clone(&capture)));
    }
    let start = |(health, name): (&Arc<Health>, &LabelerName)| {
        job.spawn(follow(Arc::clone(&capture), Arc::clone(health), name.clone(), None))
    };
    let mut followers: Vec<_> = named.iter().zip(&plan.labelers).map(start).collect();
    followers.extend(relay.map(|relay| job.spawn(listed::follow_all(Arc::clone(&capture), relay, named))));
    if plan.values.is_some() && !plan.ends.any() {
        job.spawn(filter::check_when_caught_up(Arc::clone(&capture), sources.clone()));
    }

    let is_done = || fetching.is_idle() && automod.is_idle();
    let is_all_idle = || {
        let is_idle =
            plan.ends.until_idle.is_none_or(|span| lock(&capture.listed).iter().all(|one| one.is_quiet_for(span)))
                && is_done();
        if is_idle {
            lock(&capture.listed).iter().for_each(|one| one.note_doubt());
        }
        is_idle
    };
    following.run_until_end(&sources, is_all_idle).await;
    for follower in followers {
        follower.await?;
    }
    sources.append(&mut lock(&capture.listed));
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
