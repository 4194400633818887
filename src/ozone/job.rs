//! The life of a sync, and its sweeps of the recent past.

use super::pages::Position;
use super::state::{CURSOR, OzoneSync, Plan};
use crate::atproto::datetime::Time;
use crate::engine::{Context, Following, Health, State, source};
use crate::hydrate::{Fetching, Scope};
use crate::locks::lock;
use crate::net::ozone::Ozone;
use crate::rules::{Automod, Kind};
use crate::store::cursors;
use anyhow::Result;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use tokio_util::sync::CancellationToken;

const POLL_EVERY: Duration = Duration::from_secs(1);
/// How late an event may commit and still be found.
const LATEST: Duration = Duration::from_secs(3600);
/// How far back to read again, and how often at most.
const SWEEPS: [(Duration, Duration); 2] =
    [(Duration::from_secs(60), Duration::from_secs(2)), (LATEST, Duration::from_secs(15))];

/// Returns when the plan's end has come, or the job is stopped.
pub async fn run(context: Arc<Context>, ozone: Ozone, plan: Plan) -> Result<()> {
    let (job, following) = (&context.job, Following::new(&context, plan.ends));
    let health = Health::new(ozone.to_string(), job);
    if ozone.needs_login() {
        context.log_in().await?;
    }
    let scope = plan.hydrate.then_some(Scope::Everything);
    let Some(fetching) = Fetching::start(&context, &plan.media, scope).await? else { return Ok(()) };
    let stored = context.store.read(|db| cursors::load(db, CURSOR)).await?.filter(|_| !plan.from_start);
    let settled = stored.as_ref().and_then(|cursor| cursor.since);
    lock(&health.status).cursor = stored.map(|cursor| cursor.seq);
    let sync = Arc::new(OzoneSync {
        context: Arc::clone(&context),
        ozone,
        health: Arc::clone(&health),
        fetching,
        automod: Automod::start(&context, plan.rules, Some(Kind::Ozone)).await?,
        poll_every: plan.ends.until_idle.map_or(POLL_EVERY, |idle| (idle / 4).clamp(POLL_EVERY / 10, POLL_EVERY)),
        newest: settled.unwrap_or_default().0.into(),
        swept_at: job.started_at.0.into(),
        has_caught_up: false.into(),
    });
    sync.queue_earlier_subjects().await?;

    let mut position = settled.map_or(Position::Since(None), |settled| Position::Resuming(settled.minus(LATEST)));
    let (followed, closing) = (Arc::clone(&sync), following.closing.clone());
    let mut readers = vec![job.spawn(async move { source::follow(&followed, &mut position, &closing).await })];
    readers.extend(SWEEPS.map(|sweep| job.spawn(keep_sweeping(Arc::clone(&sync), sweep, following.closing.clone()))));
    let is_done = || sync.fetching.is_own_work_done() && sync.automod.is_idle();
    following.run_until_end(std::slice::from_ref(&health), is_done).await;
    futures_util::future::try_join_all(readers).await?;
    health.set_state(State::Finishing);
    if health.is_connected() && sync.has_caught_up.load(SeqCst) {
        sweep(&sync, sync.settled(), LATEST, &job.stop).await?;
    }
    following.finish(is_done).await;
    tokio::join!(sync.fetching.end(), sync.automod.end()).0
}

async fn keep_sweeping(
    sync: Arc<OzoneSync>,
    (back, every): (Duration, Duration),
    closing: CancellationToken,
) -> Result<()> {
    let (mut wait, mut last) = (every, None);
    while closing.run_until_cancelled(tokio::time::sleep(wait)).await.is_some() {
        if sync.has_caught_up.load(SeqCst) && sync.health.is_connected() {
            let (started, reached) = (Instant::now(), Time(sync.newest.load(SeqCst)).min(Time::now()));
            if sweep(&sync, last.unwrap_or(sync.settled()), back, &closing).await? {
                last = Some(reached);
            }
            // On a busy Ozone, an hour is hundreds of pages.
            wait = every.max(started.elapsed() * 10);
        }
    }
    Ok(())
}

/// Says whether it got to the end.
async fn sweep(sync: &Arc<OzoneSync>, from: Time, back: Duration, end: &CancellationToken) -> Result<bool> {
    let (started, (pages, storing)) = (Time::now(), source::open(sync, end));
    let reading = async move { Ok(sync.read_to_end(&mut Position::Since(Some(from.minus(back))), &pages).await) };
    let is_complete = tokio::try_join!(reading, storing)?.0.unwrap_or(false);
    if is_complete && back == LATEST {
        sync.swept_at.store(started.0, SeqCst);
    }
    Ok(is_complete)
}
