//! What the connections to one labeler share: its cursor, and how far they have read.

use super::allowance::Allowance;
use super::caught_up::{Evidence, Tail};
use super::chunk::{CatchUp, Chunk, Filter};
use super::progress::Progress;
use super::state::Capture;
use crate::atproto::datetime::Time;
use crate::atproto::syntax::Did;
use crate::config::Shard;
use crate::engine::{Health, Start};
use crate::locks::lock;
use crate::net::stream::StreamUrl;
use crate::store::Turn;
use crate::store::cursors::{self, Cursor};
use anyhow::Result;
use std::sync::{Arc, Mutex};
use std::time::Instant;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio_util::sync::CancellationToken;

/// One stream, from one starting point.
pub struct Feed {
    pub capture: Arc<Capture>,
    pub health: Arc<Health>,
    pub url: StreamUrl,
    pub untrusted: Option<Arc<Untrusted>>,
    /// Its `source` in `cursors`.
    pub cursor_name: String,
    /// As stored.
    pub cursor: Mutex<Cursor>,
    pub progress: Mutex<Progress>,
    pub evidence: Mutex<Evidence>,
    pub tail: Mutex<Tail>,
    pub wants_tail: watch::Sender<bool>,
    pub ending: CancellationToken,
    pub catch_up: Mutex<Option<CatchUp>>,
    pub replaying_since: Mutex<Option<Instant>>,
}

/// A labeler that only the relay has named. Its stream speaks for no other labeler.
pub struct Untrusted {
    pub did: Did,
    pub allowance: Mutex<Allowance>,
}

pub enum End {
    Closed,
    /// The labeler's history is not the one that the cursor belongs to.
    Rebuilt,
    Moved,
}

impl Feed {
    /// Anyone can put another labeler's URL in a DID document, and must not move that labeler's cursor by it.
    pub fn name_of_cursor(url: &StreamUrl, untrusted: Option<&Untrusted>) -> String {
        untrusted.map_or_else(|| url.to_string(), |untrusted| format!("{} {url}", untrusted.did))
    }

    pub async fn open(
        capture: &Arc<Capture>,
        health: &Arc<Health>,
        url: StreamUrl,
        start: Start,
        untrusted: Option<Arc<Untrusted>>,
    ) -> Result<Arc<Self>> {
        let cursor_name = Self::name_of_cursor(&url, untrusted.as_deref());
        let name = cursor_name.clone();
        let stored = capture.context.store.read(move |db| cursors::load(db, &name)).await?;
        let (values, shard) = (capture.plan.values.clone(), capture.plan.shard);
        let earlier = stored.as_ref().filter(|_| start != Start::After(0)).and_then(|stored| stored.shard.clone());
        if let Some(earlier) = earlier.as_ref().filter(|earlier| **earlier != shard.to_string()) {
            health.note(format!(
                "earlier captures kept only the shard {earlier}; to get the earlier labels of {shard}, capture once with cursor := 'start'"
            ));
        }
        let shard = earlier.or_else(|| (shard != Shard::WHOLE).then(|| shard.to_string()));
        let complete_for = match stored.as_ref().filter(|_| start != Start::After(0)).map(|stored| &stored.complete_for)
        {
            Some(Some(before)) => {
                if values.as_ref().is_none_or(|values| values.iter().any(|value| !before.contains(value))) {
                    health.note(format!(
                        "earlier captures kept only some label values ({}); to get the earlier labels of the others, \
                         capture once with cursor := 'start', which adds no duplicates",
                        before.join(", ")
                    ));
                }
                Some(
                    before
                        .iter()
                        .filter(|value| values.as_ref().is_none_or(|values| values.contains(value)))
                        .cloned()
                        .collect(),
                )
            }
            _ => values,
        };
        let cursor = match start {
            Start::Resume => Some(stored.unwrap_or_default()),
            Start::After(seq) => Some(Cursor { seq, settled_seq: seq, ..Cursor::default() }),
            Start::Live => None,
        };
        lock(&health.status).cursor = cursor.as_ref().map(|cursor| cursor.seq);
        let timeout = capture.context.net.streams.timeout;
        Ok(Arc::new(Self {
            capture: Arc::clone(capture),
            health: Arc::clone(health),
            url,
            untrusted,
            cursor_name,
            progress: Mutex::new(Progress::new(cursor.as_ref(), Time::now())),
            cursor: Mutex::new(Cursor { complete_for, shard, ..cursor.unwrap_or_default() }),
            evidence: Mutex::new(Evidence::new(timeout, capture.plan.ends.until_idle.is_some())),
            tail: Mutex::default(),
            wants_tail: watch::Sender::new(false),
            ending: capture.closing.child_token(),
            catch_up: Mutex::default(),
            replaying_since: Mutex::default(),
        }))
    }

    /// Writes a changed cursor. The one in memory must not change before the commit, or another write could store it.
    pub fn save_in(&self, db: &duckdb::Connection, change: impl FnOnce(&mut Cursor)) -> Result<()> {
        let mut cursor = lock(&self.cursor).clone();
        change(&mut cursor);
        cursors::save(db, &self.cursor_name, &cursor)
    }

    pub async fn save(self: &Arc<Self>, change: impl Fn(&mut Cursor) + Copy + Send + 'static) -> Result<()> {
        let feed = Arc::clone(self);
        self.capture.context.store.write(Turn::InOrder, 0, move |db| feed.save_in(db, change)).await?;
        change(&mut lock(&self.cursor));
        Ok(())
    }

    pub fn filter(&self) -> Filter<'_> {
        Filter {
            values: self.capture.plan.values.as_deref(),
            shard: self.capture.plan.shard,
            src: self.untrusted.as_ref().map(|untrusted| untrusted.did.as_str()),
            catch_up: *lock(&self.catch_up),
        }
    }

    /// Waits for a part of what the listed labelers share. One that was named needs none.
    pub fn permit(&self, share: &Arc<Semaphore>) -> impl Future<Output = Option<OwnedSemaphorePermit>> + Send + use<> {
        let share = self.health.is_listed.then(|| Arc::clone(share));
        async move { share?.acquire_owned().await.ok() }
    }

    /// Counts a chunk against an untrusted labeler's allowance, and ends the feed once that is spent.
    pub fn count_against_allowance(&self, chunk: &Chunk) {
        let Some(untrusted) = self.untrusted.as_ref().filter(|_| chunk.frames > 0) else { return };
        let (mut allowance, now) = (lock(&untrusted.allowance), Instant::now());
        allowance.spend(chunk.frames, chunk.labels.len() + chunk.rejects.len(), chunk.bytes, now);
        if allowance.wait(now).is_some() {
            self.ending.cancel();
        }
    }

    pub fn is_over_allowance(&self) -> bool {
        self.untrusted.as_ref().is_some_and(|untrusted| lock(&untrusted.allowance).wait(Instant::now()).is_some())
    }

    /// Asks for the second connection, which brings live labels during a replay.
    pub fn open_tail(&self) {
        self.wants_tail.send_if_modified(|wants| !std::mem::replace(wants, true));
    }
}
