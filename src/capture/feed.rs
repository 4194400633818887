//! Follows one labeler's stream from its cursor, and reconnects for as long as the job runs.

use super::caught_up::{Evidence, Tail};
use super::chunk::{CatchUp, Filter};
use super::intake::{self, Intake};
use super::progress::Progress;
use super::{Capture, SourceName};
use crate::atproto::datetime::Time;
use crate::atproto::syntax::Did;
use crate::config::Shard;
use crate::job::{Source, Start, State};
use crate::locks::lock;
use crate::net::stream::StreamUrl;
use crate::store::Turn;
use crate::store::cursors::{self, Cursor};
use anyhow::Result;
use std::sync::{Arc, Mutex};
use std::time::Instant;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

/// One stream, from one starting point.
pub(super) struct Feed {
    pub capture: Arc<Capture>,
    pub source: Arc<Source>,
    pub url: StreamUrl,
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

pub(super) enum End {
    Closed,
    /// The labeler's history is not the one that the cursor belongs to.
    Rebuilt,
    Moved,
}

pub(super) async fn follow(capture: Arc<Capture>, source: Arc<Source>, name: SourceName) -> Result<()> {
    let (mut start, mut did, mut is_rebuilt) = (capture.plan.start, None, false);
    while let Some(url) = capture.closing.run_until_cancelled(locate(&capture, &source, &name, &mut did)).await {
        if !capture.claim(&url) {
            source.retire(&capture.context.job);
            break;
        }
        lock(&source.status).source = url.to_string();
        let feed = Feed::open(&capture, &source, url, start).await?;
        if is_rebuilt {
            feed.save(|_| {}).await?;
        }
        let (intake, storing) = intake::open(&feed);
        let reading = async {
            let end = feed.read(intake, &name, &mut did).await;
            feed.ending.cancel();
            Ok(end)
        };
        let (end, ..) = tokio::try_join!(reading, storing, feed.tail_when_behind(), feed.sweep_when_due())?;
        (start, is_rebuilt) = match end {
            End::Closed => {
                source.set_state(State::Finishing);
                return feed.sweep_at_end().await;
            }
            End::Rebuilt => (Start::After(0), true),
            End::Moved => (Start::Resume, false),
        };
        lock(&capture.followed).remove(&feed.url);
    }
    Ok(())
}

async fn locate(capture: &Arc<Capture>, source: &Source, name: &SourceName, did: &mut Option<Did>) -> StreamUrl {
    loop {
        match name.locate(&capture.context.net, did).await {
            Ok(url) => {
                did.iter().for_each(|did| capture.notice_labeler(did.as_str()));
                return url;
            }
            Err(fault) => tokio::time::sleep(source.failed(fault)).await,
        }
    }
}

impl Feed {
    async fn open(capture: &Arc<Capture>, source: &Arc<Source>, url: StreamUrl, start: Start) -> Result<Arc<Self>> {
        let name = url.to_string();
        let stored = capture.context.store.read(move |db| cursors::load(db, &name)).await?;
        let (values, shard) = (capture.plan.values.clone(), capture.plan.shard);
        let earlier = stored.as_ref().filter(|_| start != Start::After(0)).and_then(|stored| stored.shard.clone());
        if let Some(earlier) = earlier.as_ref().filter(|earlier| **earlier != shard.to_string()) {
            source.note(format!(
                "earlier captures kept only the shard {earlier}; to get the earlier labels of {shard}, capture once with cursor := 'start'"
            ));
        }
        let shard = earlier.or_else(|| (shard != Shard::WHOLE).then(|| shard.to_string()));
        let complete_for = match stored.as_ref().filter(|_| start != Start::After(0)).map(|stored| &stored.complete_for)
        {
            Some(Some(before)) => {
                if values.as_ref().is_none_or(|values| values.iter().any(|value| !before.contains(value))) {
                    source.note(format!(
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
        lock(&source.status).cursor = cursor.as_ref().map(|cursor| cursor.seq);
        let timeout = capture.context.net.settings.stream_timeout;
        Ok(Arc::new(Self {
            capture: Arc::clone(capture),
            source: Arc::clone(source),
            url,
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
        cursors::save(db, &self.url.to_string(), &cursor)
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
            catch_up: *lock(&self.catch_up),
        }
    }

    async fn read(&self, intake: Intake, name: &SourceName, did: &mut Option<Did>) -> End {
        let net = &self.capture.context.net;
        // The first connection also reads what the last call left unsettled. A sweep for that would make some
        // labelers load all of the backlog behind it once more.
        let mut settled = Some(lock(&self.cursor).settled_seq);
        loop {
            // The frame at the cursor is read again, to see that it is still the same one.
            let (seq, anchor) = {
                let mut progress = lock(&self.progress);
                if progress.seq.is_none() && self.source.has_connected() {
                    *lock(&self.catch_up) =
                        Some(CatchUp { made_since: self.capture.context.job.started_at, until: None });
                    *progress = Progress::new(Some(&Cursor::default()), Time::now());
                }
                (progress.seq, progress.anchor)
            };
            let from = seq.map(|seq| if anchor.is_some() { (seq - 1).min(settled.unwrap_or(seq)).max(0) } else { seq });
            let outcome = match self.ending.run_until_cancelled(net.subscribe(&self.url, from)).await {
                None => Ok(Some(End::Closed)),
                Some(Ok(socket)) => {
                    lock(&self.progress).connect(settled.take().is_some(), Time::now());
                    self.listen(socket, &intake, from, seq.zip(anchor)).await
                }
                Some(Err(fault)) => Err(fault),
            };
            let wait = match outcome {
                Ok(Some(end)) => return end,
                Ok(None) => continue,
                Err(fault) => self.source.failed(fault),
            };
            let has_moved = async {
                tokio::time::sleep(wait).await;
                let is_named = matches!(name, SourceName::Account(_));
                is_named && !wait.is_zero() && name.locate(net, did).await.is_ok_and(|url| url != self.url)
            };
            match self.ending.run_until_cancelled(has_moved).await {
                None => return End::Closed,
                Some(true) => return End::Moved,
                Some(false) => {}
            }
        }
    }
}
