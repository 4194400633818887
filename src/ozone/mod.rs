//! The job that copies Ozone's moderation events.
//!
//! Ozone pages by the time at which an event was made, and a slow transaction commits an event behind a
//! page that was already read. So beside following the end, the job keeps reading the recent past again.

mod pages;

use crate::atproto::datetime::Time;
use crate::config::{MediaSettings, RuleSettings};
use crate::hydrate::{Duty, Fetching, Scope, SharedLanes};
use crate::job::{Context, Ends, Following, Source, State};
use crate::locks::lock;
use crate::net::ozone::Access;
use crate::rules::{Automod, Kind, OutboxTurn};
use crate::store::cursors::{self, Cursor};
use crate::store::queue::{Priority, Queued};
use crate::store::subjects::{self, Target, Wish};
use crate::store::{Turn, sql};
use anyhow::Result;
use pages::Place;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::{Duration, Instant};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

/// Its name in `cursors`, whichever way it is reached.
const CURSOR: &str = "ozone";
const POLL_EVERY: Duration = Duration::from_secs(1);
/// How late an event may commit and still be found.
const LATEST: Duration = Duration::from_secs(3600);
/// How far back to read again, and how often at most.
const SWEEPS: [(Duration, Duration); 2] =
    [(Duration::from_secs(60), Duration::from_secs(2)), (LATEST, Duration::from_secs(15))];

pub struct Plan {
    pub access: Access,
    pub from_start: bool,
    pub ends: Ends,
    pub hydrate: bool,
    pub media: MediaSettings,
    pub rules: RuleSettings,
}

struct OzoneSync {
    context: Arc<Context>,
    access: Access,
    source: Arc<Source>,
    fetching: Arc<Fetching>,
    automod: Arc<Automod>,
    /// When the newest event that was seen was made.
    newest: AtomicI64,
    /// Every event up to `LATEST` before this is stored. It follows `newest`, up to the start of the last long sweep.
    swept_at: AtomicI64,
    has_caught_up: AtomicBool,
}

pub async fn run(context: Arc<Context>, plan: Plan, shared: SharedLanes, outbox: OutboxTurn) -> Result<()> {
    let (job, following) = (&context.job, Following::new(&context, plan.ends));
    let source = Source::new(plan.access.to_string(), job);
    if matches!(plan.access, Access::ThroughPds(_)) {
        context.log_in().await?;
    }
    let duty = if plan.hydrate { Duty::Standby(Scope::Everything) } else { Duty::Off };
    let Some(fetching) = Fetching::start(&context, &plan.media, duty, shared).await? else { return Ok(()) };
    let stored = context.store.read(|db| cursors::load(db, CURSOR)).await?.filter(|_| !plan.from_start);
    let settled = stored.as_ref().and_then(|cursor| Some(cursor.since?.0));
    lock(&source.status).cursor = stored.map(|cursor| cursor.seq);
    let sync = Arc::new(OzoneSync {
        context: Arc::clone(&context),
        access: plan.access,
        source: Arc::clone(&source),
        fetching,
        automod: Automod::start(&context, plan.rules, outbox, Some(Kind::Ozone)).await?,
        newest: AtomicI64::new(settled.unwrap_or(0)),
        swept_at: AtomicI64::new(job.started_at.0),
        has_caught_up: AtomicBool::new(false),
    });
    sync.queue_earlier_subjects().await?;

    let poll_every = plan.ends.until_idle.map_or(POLL_EVERY, |idle| (idle / 4).clamp(POLL_EVERY / 10, POLL_EVERY));
    let start = settled.map_or(Place::Since(None), |settled| Place::Resuming(Time(settled).minus(LATEST)));
    let mut readers = vec![job.spawn(Arc::clone(&sync).follow(start, poll_every, following.closing.clone()))];
    readers.extend(SWEEPS.map(|sweep| job.spawn(Arc::clone(&sync).keep_sweeping(sweep, following.closing.clone()))));
    following.attend(std::slice::from_ref(&source), || sync.is_done()).await;
    for reader in readers {
        reader.await?;
    }
    source.set_state(State::Finishing);
    if source.is_connected() && sync.has_caught_up.load(SeqCst) {
        sync.sweep(sync.settled(), LATEST, &job.stop).await?;
    }
    following.finish(|| sync.is_done()).await;
    tokio::join!(sync.fetching.end(), sync.automod.end()).0
}

impl OzoneSync {
    fn is_done(&self) -> bool {
        self.fetching.is_idle() && self.automod.is_idle()
    }

    fn settled(&self) -> Time {
        Time(self.newest.load(SeqCst).min(self.swept_at.load(SeqCst)))
    }

    async fn follow(self: Arc<Self>, mut place: Place, every: Duration, closing: CancellationToken) -> Result<()> {
        while !closing.is_cancelled() {
            let wait = match self.read_to_end(&mut place, &closing).await? {
                Ok(is_at_end) => {
                    self.has_caught_up.fetch_or(is_at_end, SeqCst);
                    self.source.set_state(State::Live);
                    every
                }
                Err(fault) => self.source.failed(fault),
            };
            closing.run_until_cancelled(sleep(wait)).await;
        }
        Ok(())
    }

    async fn keep_sweeping(
        self: Arc<Self>,
        (back, every): (Duration, Duration),
        closing: CancellationToken,
    ) -> Result<()> {
        let (mut wait, mut last) = (every, None);
        while closing.run_until_cancelled(sleep(wait)).await.is_some() {
            if self.has_caught_up.load(SeqCst) && self.source.is_connected() {
                let (started, reached) = (Instant::now(), Time(self.newest.load(SeqCst)).min(Time::now()));
                if self.sweep(last.unwrap_or(self.settled()), back, &closing).await? {
                    last = Some(reached);
                }
                // On a busy Ozone, an hour is hundreds of pages.
                wait = every.max(started.elapsed() * 10);
            }
        }
        Ok(())
    }

    /// Says whether it got to the end.
    async fn sweep(self: &Arc<Self>, from: Time, back: Duration, end: &CancellationToken) -> Result<bool> {
        let started = Time::now();
        let is_complete = self.read_to_end(&mut Place::Since(Some(from.minus(back))), end).await?.unwrap_or(false);
        if is_complete && back == LATEST {
            self.swept_at.store(started.0, SeqCst);
        }
        Ok(is_complete)
    }

    fn save_cursor(&self, db: &duckdb::Connection, newest: Time) -> Result<i64> {
        let seq = sql::value(db, "SELECT coalesce(max(id), 0) FROM ozone_events", [])?;
        let since = Some(Time(newest.0.max(self.newest.load(SeqCst)).min(self.swept_at.load(SeqCst))));
        cursors::save(db, CURSOR, &Cursor { since, ..Cursor::at(seq) })?;
        Ok(seq)
    }

    /// For events that were copied without `hydrate`.
    async fn queue_earlier_subjects(&self) -> Result<()> {
        while self.fetching.is_on() && !self.context.job.stop.is_cancelled() {
            let sql = format!(
                "SELECT subject, arg_max(subject_cid, id), max(created_at) FROM ozone_events ANTI JOIN hydration USING (subject)
                 WHERE subject_type IN ('account', 'record') AND subject NOT IN ({}) GROUP BY subject LIMIT 100000",
                subjects::NAMES_OF_PROFILES
            );
            let queue = move |db: &duckdb::Connection| {
                let lacking: Vec<(String, Option<String>, Time)> = sql::rows(db, &sql, [], |row| row.try_into())?;
                let subjects = lacking.iter().map(|(subject, cid, at)| (subject.as_str(), cid.as_deref(), *at));
                (!lacking.is_empty()).then(|| enqueue(db, subjects, Time::now())).transpose()
            };
            let Some(queued) = self.context.store.write(Turn::InOrder, 0, queue).await? else { break };
            self.fetching.add(queued);
        }
        Ok(())
    }
}

/// Queues subjects, each with the version that an event names and the event's time.
fn enqueue<'a>(
    db: &duckdb::Connection,
    subjects: impl Iterator<Item = (&'a str, Option<&'a str>, Time)>,
    fetched_since: Time,
) -> Result<Queued> {
    let now = Time::now();
    let wish = |(subject, cid, at)| Wish {
        subject,
        target: Target::new(subject, cid),
        at,
        priority: Priority::by_age(at, now),
    };
    subjects::enqueue_unstored(db, subjects.map(wish).collect(), fetched_since)
}
