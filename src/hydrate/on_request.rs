//! Fetching that a caller asks for, and waits for.

use super::purge::Purger;
use super::{Hydrator, Lanes, OptOuts, Scope};
use crate::atproto::datetime::Time;
use crate::atproto::syntax::Actor;
use crate::config::MediaSettings;
use crate::job::Context;
use crate::net::{Fault, Urgency};
use crate::store::Turn;
use crate::store::queue::{self, Priority};
use crate::store::subjects::{self, Target, Wish};
use anyhow::Result;
use futures_util::{StreamExt, stream};
use std::sync::{Arc, Weak};
use std::time::Duration;

const HANDLES_AT_ONCE: usize = 16;
/// After every retry that can be planned.
const END_OF_TIME: Time = Time(i64::MAX / 2);

/// A subject by its DID, or as it was typed with the reason why it has none.
pub type Named = Result<String, (String, Fault)>;

pub async fn resolve(context: &Context, typed: Vec<(Actor, String)>) -> Vec<Named> {
    let name = |(actor, path): (Actor, String)| async move {
        let subject = |actor: &str| if path.is_empty() { actor.to_owned() } else { format!("at://{actor}{path}") };
        match actor {
            Actor::Did(did) => Ok(subject(did.as_str())),
            Actor::Handle(handle) => match context.net.did_of(&handle, Urgency::Now).await {
                Ok(did) => Ok(subject(did.as_str())),
                Err(fault) => Err((subject(handle.as_str()), fault)),
            },
        }
    };
    let names = stream::iter(typed).map(name).buffered(HANDLES_AT_ONCE).collect::<Vec<Named>>();
    context.job.stop.run_until_cancelled(names).await.unwrap_or_default()
}

/// Fetches the given accounts, or records in them, whether they are stored or not.
pub async fn named(
    context: &Arc<Context>,
    media: &MediaSettings,
    typed: Vec<(Actor, String)>,
    running: Weak<Lanes>,
) -> Result<Vec<Named>> {
    let names = resolve(context, typed).await;
    let subjects: Vec<String> = names.iter().flatten().cloned().collect();
    let awaited = subjects.clone();
    let enqueue = move |db: &duckdb::Connection| {
        let at = Time::now();
        subjects::enqueue(
            db,
            subjects.iter().map(|subject| Wish {
                subject,
                target: Target::new(subject, None),
                at,
                priority: Priority::Requested,
            }),
            at,
        )
        .map(drop)
    };
    work_off(context, media, Scope::Requested, awaited, enqueue).await?;
    tell(context, &running).await?;
    Ok(names)
}

/// Fetches all that is pending or has failed. A capture that is `running` on the same queues does the work itself.
pub async fn everything(context: &Arc<Context>, media: &MediaSettings, running: Weak<Lanes>) -> Result<()> {
    context.job.stop.run_until_cancelled(OptOuts::default().learn(context)).await.transpose()?;
    let release = |db: &duckdb::Connection| queue::release_retries(db, END_OF_TIME);
    if running.strong_count() == 0 {
        return work_off(context, media, Scope::Queued, Vec::new(), move |db| release(db).map(drop)).await;
    }
    let last = context.store.write(Turn::InOrder, 0, move |db| release(db).and_then(|_| queue::last_id(db))).await?;
    tell(context, &running).await?;
    let is_waiting = || running.upgrade().is_some_and(|lanes| !lanes.is_idle()) && !context.job.stop.is_cancelled();
    while is_waiting() && context.store.read(move |db| queue::has_work_up_to(db, last)).await? {
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    // The capture may have ended, or keep fewer bytes than this call wants.
    if (running.strong_count() == 0 || media.keep_bytes) && !context.job.stop.is_cancelled() {
        work_off(context, media, Scope::Queued, Vec::new(), |_| Ok(())).await?;
    }
    Ok(())
}

/// Lets a running capture know of work and retries that it did not queue itself.
async fn tell(context: &Context, running: &Weak<Lanes>) -> Result<()> {
    if let Some(lanes) = running.upgrade() {
        lanes.add(context.store.read(queue::survey).await?);
    }
    Ok(())
}

async fn work_off(
    context: &Arc<Context>,
    media: &MediaSettings,
    scope: Scope,
    awaited: Vec<String>,
    enqueue: impl FnMut(&duckdb::Connection) -> Result<()> + Send + 'static,
) -> Result<()> {
    let Some(storage) = Hydrator::prepare(context, media).await? else { return Ok(()) };
    context.store.write(Turn::Next, 0, enqueue).await?;
    let purger = Purger::start(context, media);
    let hydrator = Hydrator::start(context, media, storage, &purger, scope);
    let awaited = Arc::new(awaited);
    loop {
        context.job.until(|| hydrator.lanes.is_idle()).await;
        // Another job may have stored an outcome first, and with it queued more that only that job has heard of.
        let awaited = Arc::clone(&awaited);
        let rest = move |db: &duckdb::Connection| {
            subjects::is_any_requested(db, &awaited)?.then(|| queue::survey(db)).transpose()
        };
        match context.store.read(rest).await?.filter(|_| !context.job.stop.is_cancelled()) {
            Some(queued) => hydrator.lanes.add(queued),
            None => break,
        }
    }
    hydrator.end().await;
    purger.finish().await
}
