//! What a sync was asked to do, how far it has got, and how it stores events.

use crate::atproto::datetime::Time;
use crate::atproto::moderation::ModerationEvent;
use crate::config::{MediaSettings, RuleSettings};
use crate::engine::{Context, Ends, Health};
use crate::hydrate::{Fetching, Request};
use crate::locks::lock;
use crate::net::ozone::Ozone;
use crate::rules::Automod;
use crate::store::cursors::{self, Cursor};
use crate::store::queue::{Priority, Queued};
use crate::store::rejects::{self, Reject};
use crate::store::subjects::{self, Target};
use crate::store::{Turn, ozone_events, sql};
use anyhow::Result;
use duckdb::Connection;
use serde_json::Value;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::Duration;

/// Its name in `cursors`, whichever way it is reached.
pub const CURSOR: &str = "ozone";

/// The arguments and settings of a sync.
pub struct Plan {
    pub from_start: bool,
    pub ends: Ends,
    pub hydrate: bool,
    pub media: MediaSettings,
    pub rules: RuleSettings,
}

pub struct OzoneSync {
    pub context: Arc<Context>,
    pub ozone: Ozone,
    pub health: Arc<Health>,
    pub fetching: Arc<Fetching>,
    pub automod: Arc<Automod>,
    pub poll_every: Duration,
    /// When the newest event that was seen was made.
    pub newest: AtomicI64,
    /// Every event up to an hour before this is stored. It follows `newest`, up to the start of the last long sweep.
    pub swept_at: AtomicI64,
    pub has_caught_up: AtomicBool,
}

impl OzoneSync {
    pub fn settled(&self) -> Time {
        Time(self.newest.load(SeqCst).min(self.swept_at.load(SeqCst)))
    }

    /// The events, the cursor and the work that they imply go in one transaction.
    pub async fn commit(self: &Arc<Self>, views: Vec<Value>) -> Result<()> {
        let (mut events, mut unreadable) = (Vec::new(), Vec::new());
        for view in views {
            match ModerationEvent::read(view) {
                Ok(event) => events.push(event),
                Err((view, why)) => {
                    unreadable.push(Reject { seq: view["id"].as_i64(), reason: why.0, bytes: view.to_string().into() })
                }
            }
        }
        if events.is_empty() && unreadable.is_empty() {
            return Ok(());
        }
        let newest = events.iter().map(|event| event.created_at).max().unwrap_or_default();
        let (sync, bytes) = (Arc::clone(self), 1000 * events.len());
        let write = move |db: &Connection| {
            let rejected = rejects::store(db, &sync.ozone.to_string(), &unreadable)?;
            let new = ozone_events::unknown(db, &events)?;
            if new.is_empty() {
                return Ok((rejected, None));
            }
            ozone_events::append(db, &new)?;
            let fetched =
                new.iter().filter(|event| sync.fetching.is_on() && matches!(event.subject_type, "account" | "record"));
            let subjects = fetched.map(|event| (event.subject.as_str(), event.text("/subject/cid"), event.created_at));
            let queued = sync.enqueue(db, subjects, sync.context.job.started_at)?;
            Ok((rejected, Some((new.len(), queued, sync.save_cursor(db, newest)?))))
        };
        let (rejected, news) = self.context.store.write(Turn::InOrder, bytes, write).await?;
        self.newest.fetch_max(newest.0, SeqCst);
        self.health.rejected(rejected);
        if let Some((count, queued, cursor)) = news {
            self.health.active();
            self.automod.notice_rows();
            self.fetching.add(queued);
            let mut status = lock(&self.health.status);
            status.count_received(count);
            (status.stored, status.cursor, status.reached) = (status.stored + count as u64, Some(cursor), Some(newest));
        }
        Ok(())
    }

    fn save_cursor(&self, db: &Connection, newest: Time) -> Result<i64> {
        let seq = sql::value(db, "SELECT coalesce(max(id), 0) FROM ozone_events", [])?;
        let since = Some(Time(newest.0.max(self.newest.load(SeqCst)).min(self.swept_at.load(SeqCst))));
        cursors::save(db, CURSOR, &Cursor { since, ..Cursor::at(seq) })?;
        Ok(seq)
    }

    /// For events that were copied without `hydrate`.
    pub async fn queue_earlier_subjects(self: &Arc<Self>) -> Result<()> {
        while self.fetching.is_on() && !self.context.job.stop.is_cancelled() {
            let sql = format!(
                "SELECT subject, arg_max(subject_cid, id), max(created_at) FROM ozone_events ANTI JOIN hydration USING (subject)
                 WHERE subject_type IN ('account', 'record') AND subject NOT IN ({}) GROUP BY subject LIMIT 100000",
                subjects::NAMES_OF_PROFILES
            );
            let sync = Arc::clone(self);
            let queue = move |db: &Connection| {
                let lacking: Vec<(String, Option<String>, Time)> = sql::rows(db, &sql, [], |row| row.try_into())?;
                let subjects = lacking.iter().map(|(subject, cid, at)| (subject.as_str(), cid.as_deref(), *at));
                (!lacking.is_empty()).then(|| sync.enqueue(db, subjects, Time::now())).transpose()
            };
            let Some(queued) = self.context.store.write(Turn::InOrder, 0, queue).await? else { break };
            self.fetching.add(queued);
        }
        Ok(())
    }

    /// Queues subjects, each with the version that an event names and the event's time.
    fn enqueue<'a>(
        &self,
        db: &Connection,
        subjects: impl Iterator<Item = (&'a str, Option<&'a str>, Time)>,
        fetched_since: Time,
    ) -> Result<Queued> {
        let now = Time::now();
        let request = |(subject, cid, at)| Request {
            subject,
            target: Target::new(subject, cid),
            at,
            priority: Priority::by_age(at, now),
        };
        self.fetching.hydrator.enqueue_unstored(db, subjects.map(request).collect(), fetched_since)
    }
}
