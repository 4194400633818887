//! Fetching that a caller asks for, and waits for.

use super::enqueue::Request;
use super::fetching::Fetching;
use super::opt_outs::OptOuts;
use super::scheduler::Scope;
use crate::atproto::datetime::Time;
use crate::atproto::syntax::Actor;
use crate::config::MediaSettings;
use crate::engine::Context;
use crate::net::{Fault, Urgency};
use crate::store::queue::{self, Priority};
use crate::store::subjects::Target;
use crate::store::{Origin, Turn};
use anyhow::Result;
use futures_util::{StreamExt, stream};
use std::sync::Arc;
use std::time::Duration;

const HANDLES_AT_ONCE: usize = 16;
/// After every retry that can be planned.
const END_OF_TIME: Time = Time(i64::MAX / 2);

/// A subject by its DID, or as it was typed with the reason why it has none.
pub type Named = Result<String, (String, Fault)>;

pub async fn resolve_names(context: &Context, typed: Vec<(Actor, String)>) -> Vec<Named> {
    let name = |(actor, path): (Actor, String)| async move {
        let subject = |actor: &str| if path.is_empty() { actor.to_owned() } else { format!("at://{actor}{path}") };
        match actor {
            Actor::Did(did) => Ok(subject(did.as_str())),
            Actor::Handle(handle) => match context.net.directory.did_of(&handle, Urgency::Now).await {
                Ok(did) => Ok(subject(did.as_str())),
                Err(fault) => Err((subject(handle.as_str()), fault)),
            },
        }
    };
    let names = stream::iter(typed).map(name).buffered(HANDLES_AT_ONCE).collect::<Vec<Named>>();
    context.job.stop.run_until_cancelled(names).await.unwrap_or_default()
}

/// Fetches the given accounts, or records in them, whether they are stored or not.
pub async fn fetch_named(
    context: &Arc<Context>,
    media: &MediaSettings,
    typed: Vec<(Actor, String)>,
) -> Result<Vec<Named>> {
    let names = resolve_names(context, typed).await;
    let Some(fetching) = Fetching::start(context, media, Some(Scope::Requested)).await? else { return Ok(names) };
    let (subjects, hydrator) = (Vec::from_iter(names.iter().flatten().cloned()), Arc::clone(&fetching.hydrator));
    let enqueue = move |db: &duckdb::Connection| {
        let (at, priority) = (Time::now(), Priority::Requested);
        let requests =
            subjects.iter().map(|subject| Request { subject, target: Target::new(subject, None), at, priority });
        hydrator.enqueue(db, requests, at)
    };
    fetching.add(context.store.write(Turn::Next, 0, enqueue).await?);
    context.job.until(|| fetching.is_drained()).await;
    fetching.end().await?;
    Ok(names)
}

/// Fetches all that is pending or has failed.
pub async fn fetch_everything(context: &Arc<Context>, media: &MediaSettings) -> Result<()> {
    let Context { job, store, .. } = &**context;
    let Some(fetching) = Fetching::start(context, media, Some(Scope::Queued)).await? else { return Ok(()) };
    fetching.surveyed().await;
    let release = |db: &duckdb::Connection| Ok((queue::release_retries(db, END_OF_TIME)?, queue::last_id(db)?));
    let (released, last) = store.write(Turn::InOrder, 0, release).await?;
    fetching.add(released);
    job.stop.run_until_cancelled(OptOuts::of(Origin::Sample).learn(context)).await.transpose()?;
    // Beside a capture, live labels may keep the queue from ever being empty.
    while !fetching.is_drained() && !job.stop.is_cancelled() {
        if fetching.has_company() && !store.read(move |db| queue::has_work_up_to(db, last)).await? {
            break;
        }
        let _ = tokio::time::timeout(Duration::from_millis(200), job.until(|| fetching.is_drained())).await;
    }
    fetching.end().await
}
