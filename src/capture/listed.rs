//! Follows every labeler that the relay lists, and looks for new ones from time to time.

use super::LabelerName;
use super::allowance::Allowance;
use super::declarations::MOST_LABELERS;
use super::feed::Untrusted;
use super::follower::follow;
use super::state::Capture;
use crate::atproto::declaration::COLLECTION;
use crate::atproto::syntax::{Actor, Did};
use crate::engine::Health;
use crate::locks::lock;
use crate::net::retry;
use crate::store::{Turn, labelers};
use anyhow::Result;
use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::task::JoinHandle;

/// How long the labelers that were named get to claim their streams, which the list has too.
const HEAD_START: Duration = Duration::from_secs(5);

/// Returns once the capture is closing and every follower has ended. `relay` stands for the labelers in the job's
/// status, until they have been listed.
pub async fn follow_all(capture: Arc<Capture>, relay: Arc<Health>, named: Vec<Arc<Health>>) -> Result<()> {
    let (context, began) = (&capture.context, Instant::now());
    let (mut known, mut followers, mut failures) = (HashSet::<Did>::new(), Vec::<JoinHandle<()>>::new(), 0);
    if capture.plan.media.keep_bytes && capture.plan.labelers.is_empty() {
        context.job.note(
            "only the takedowns of labelers that you have named keep media from being stored; \
             name one beside 'all', such as moderation.bsky.app"
                .into(),
        );
    }
    context.job.until(|| named.iter().all(|health| health.has_been_tried()) || began.elapsed() > HEAD_START).await;
    loop {
        let listing = context.net.relay.accounts_with(COLLECTION, MOST_LABELERS);
        let Some(listed) = capture.closing.run_until_cancelled(listing).await else { break };
        let wait = match listed {
            Ok(mut dids) => {
                dids.retain(|did| known.len() < MOST_LABELERS && known.insert(did.clone()));
                followers.extend(start(&capture, dids).await?);
                if known.len() == MOST_LABELERS {
                    context
                        .job
                        .note(format!("only the first {MOST_LABELERS} labelers on the relay's list are followed"));
                }
                if !relay.has_connected() {
                    relay.connected();
                    relay.retire();
                }
                failures = 0;
                context.settings.find_every
            }
            Err(fault) if relay.has_connected() => {
                failures += 1;
                tracing::warn!("cannot look for new labelers: {fault}");
                retry::FETCH.after_fault(failures, &fault).min(context.settings.find_every)
            }
            Err(fault) => relay.failed(fault),
        };
        capture.closing.run_until_cancelled(tokio::time::sleep(wait)).await;
    }
    for follower in followers {
        follower.await?;
    }
    Ok(())
}

/// Whom not to trust is committed before any of their labels.
async fn start(capture: &Arc<Capture>, dids: Vec<Did>) -> Result<Vec<JoinHandle<()>>> {
    if dids.is_empty() {
        return Ok(Vec::new());
    }
    let (context, names) = (&capture.context, Vec::from_iter(dids.iter().map(Did::to_string)));
    let distrusted = context.store.write(Turn::InOrder, 0, move |db| labelers::distrust_unknown(db, &names)).await?;
    tracing::info!("following {} more labelers that {} lists", dids.len(), context.net.relay.url);
    let mut followers = Vec::new();
    for did in dids {
        let health = Health::of_listed(did.to_string(), &context.job);
        let allowance = Mutex::new(Allowance::new(context.settings.untrusted_labels_a_day));
        let untrusted = distrusted.contains(did.as_str()).then(|| Arc::new(Untrusted { did: did.clone(), allowance }));
        lock(&capture.listed).push(Arc::clone(&health));
        let name = LabelerName::Account(Actor::Did(did));
        followers.push(context.job.spawn(follow(Arc::clone(capture), health, name, untrusted)));
    }
    Ok(followers)
}
