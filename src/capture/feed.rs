//! Follows one labeler's stream from its cursor, and reconnects for as long as the job runs.

use super::chunk::{Chunk, Event, MOST_MESSAGES};
use super::intake::{self, Intake};
use super::progress::Progress;
use super::source::{Source, SourceName};
use super::{Capture, Start};
use crate::atproto::datetime::Time;
use crate::atproto::syntax::Did;
use crate::job::State;
use crate::net::Fault;
use crate::net::stream::{Socket, StreamUrl};
use crate::store::Turn;
use crate::store::cursors::{self, Cursor};
use crate::threads::lock;
use anyhow::Result;
use bytes::Bytes;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

/// Nothing says "caught up". A silence of this length is taken to.
const SILENCE: Duration = Duration::from_millis(500);
/// A replay that goes on for longer gets a second connection for the live labels.
const LONG_REPLAY: Duration = Duration::from_millis(300);
/// A connection that lasted this long was no failure, even if it brought nothing.
const LASTING: Duration = Duration::from_secs(30);

/// One stream, from one starting point.
pub(super) struct Feed {
    pub capture: Arc<Capture>,
    pub source: Arc<Source>,
    pub url: StreamUrl,
    /// As stored. Only the writer changes it.
    pub cursor: Mutex<Cursor>,
    pub progress: Mutex<Progress>,
    pub wants_tail: watch::Sender<bool>,
    pub ending: CancellationToken,
}

enum End {
    Closed,
    /// The labeler's history is not the one that the cursor belongs to.
    Rebuilt,
    Moved,
}

pub(super) async fn follow(capture: Arc<Capture>, source: Arc<Source>) -> Result<()> {
    let (mut start, mut did, mut is_rebuilt) = (capture.plan.start, None, false);
    while let Some(url) = capture.closing.run_until_cancelled(locate(&capture, &source, &mut did)).await {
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
            let end = feed.read(intake, &mut did).await;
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

async fn locate(capture: &Arc<Capture>, source: &Source, did: &mut Option<Did>) -> StreamUrl {
    loop {
        match source.name.locate(&capture.context.net, did).await {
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
        let values = capture.plan.values.clone();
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
        Ok(Arc::new(Self {
            capture: Arc::clone(capture),
            source: Arc::clone(source),
            url,
            progress: Mutex::new(Progress::new(cursor.as_ref(), Time::now())),
            cursor: Mutex::new(Cursor { complete_for, ..cursor.unwrap_or_default() }),
            wants_tail: watch::Sender::new(false),
            ending: capture.closing.child_token(),
        }))
    }

    /// Changes the cursor within the writer's transaction.
    pub fn save_in(&self, db: &duckdb::Connection, change: impl FnOnce(&mut Cursor)) -> Result<()> {
        let mut cursor = lock(&self.cursor).clone();
        change(&mut cursor);
        cursors::save(db, &self.url.to_string(), &cursor)?;
        *lock(&self.cursor) = cursor;
        Ok(())
    }

    pub async fn save(self: &Arc<Self>, change: impl Fn(&mut Cursor) + Send + 'static) -> Result<()> {
        let feed = Arc::clone(self);
        self.capture.context.store.write(Turn::InOrder, 0, move |db| feed.save_in(db, &change)).await
    }

    pub fn values(&self) -> Option<&[String]> {
        self.capture.plan.values.as_deref()
    }

    async fn read(&self, intake: Intake, did: &mut Option<Did>) -> End {
        let net = &self.capture.context.net;
        loop {
            // The frame at the cursor is read again, to see that it is still the same one.
            let (seq, anchor) = {
                let progress = lock(&self.progress);
                (progress.seq, progress.anchor)
            };
            let from = seq.map(|seq| if anchor.is_some() { (seq - 1).max(0) } else { seq });
            let outcome = match self.ending.run_until_cancelled(net.subscribe(&self.url, from)).await {
                None => Ok(End::Closed),
                Some(Ok(socket)) => self.listen(socket, &intake, from, seq.zip(anchor)).await,
                Some(Err(fault)) => Err(fault),
            };
            let wait = match outcome {
                Ok(end) => return end,
                Err(fault) => self.source.failed(fault),
            };
            let has_moved = async {
                tokio::time::sleep(wait).await;
                let is_named = matches!(self.source.name, SourceName::Account(_));
                is_named && !wait.is_zero() && self.source.name.locate(net, did).await.is_ok_and(|url| url != self.url)
            };
            match self.ending.run_until_cancelled(has_moved).await {
                None => return End::Closed,
                Some(true) => return End::Moved,
                Some(false) => {}
            }
        }
    }

    async fn listen(
        &self,
        mut socket: Socket,
        intake: &Intake,
        from: Option<i64>,
        mut expected: Option<(i64, i64)>,
    ) -> Result<End, Fault> {
        let (connected_at, log) = (Instant::now(), self.capture.context.job.log);
        if self.source.has_connected() {
            log.debug(format_args!("reconnected to {}", self.url));
        } else {
            log.info(format_args!(
                "following {} from {}",
                self.url,
                from.map_or("now".into(), |seq| format!("seq {seq}"))
            ));
        }
        lock(&self.progress).reconnect(Time::now());
        self.source.connected();
        self.source.set_state(if from.is_some() { State::Replaying } else { State::Live });
        let (mut replaying_since, mut silences) = (None, 0u32);
        loop {
            let listening_since = Time::now();
            let Some(messages) = self.ending.run_until_cancelled(socket.receive(SILENCE, MOST_MESSAGES)).await else {
                return Ok(End::Closed);
            };
            if connected_at.elapsed() > LASTING {
                self.source.forgive();
            }
            let messages = messages?;
            if messages.is_empty() {
                lock(&self.progress).silence(listening_since);
                self.source.set_state(State::Live);
                (replaying_since, silences) = (None, silences.saturating_add(1));
                self.wants_tail.send_if_modified(|wants| silences >= 4 && std::mem::take(wants));
                continue;
            }
            let (chunk, end) = self.digest(&messages, from, &mut expected);
            silences = 0;
            if chunk.is_live {
                replaying_since = None;
            } else if replaying_since.get_or_insert_with(Instant::now).elapsed() > LONG_REPLAY {
                self.wants_tail.send_if_modified(|wants| !std::mem::replace(wants, true));
            }
            intake.send(chunk).await;
            if let Some(end) = end {
                return end;
            }
        }
    }

    /// Returns the messages as a chunk, and how they end the connection, if they do.
    fn digest(
        &self,
        messages: &[Bytes],
        from: Option<i64>,
        expected: &mut Option<(i64, i64)>,
    ) -> (Chunk, Option<Result<End, Fault>>) {
        let (mut chunk, mut end, mut received, mut has_advanced, mut is_news) =
            (Chunk::default(), None, 0, false, false);
        let mut progress = lock(&self.progress);
        for message in messages {
            let mark = chunk.mark();
            match chunk.add(message, self.values()) {
                Event::Labels { seq: Some(seq), anchor, all, wanted } => {
                    match expected.take_if(|(at, _)| seq >= *at).filter(|(at, _)| seq == *at) {
                        Some((_, known)) if anchor.is_some_and(|anchor| anchor != known) => {
                            end = Some(
                                self.start_over(&format!("the labeler has other labels at seq {seq} than before")),
                            );
                        }
                        Some(_) => chunk.made_at = None,
                        None if progress.seq.is_some_and(|highest| seq <= highest) => is_news |= Some(seq) != from,
                        None if self.capture.count_labels(wanted) => {
                            has_advanced |= progress.frame(seq, anchor);
                            received += all;
                        }
                        None => {
                            chunk.undo(mark);
                            end = Some(Ok(End::Closed));
                        }
                    }
                }
                Event::Error { name, .. } if name == "FutureCursor" && from.is_some_and(|from| from > 0) => {
                    end = Some(self.start_over("the labeler answered FutureCursor: its seq is lower than ours"));
                }
                Event::Error { text, .. } => {
                    end = Some(Err(Fault::Failed(format!("the labeler sent the error {text}"))))
                }
                Event::Info { name, text } if name == "OutdatedCursor" => {
                    self.source.note(format!("the labeler no longer has its oldest labels: {text}"))
                }
                Event::Info { text, .. } => {
                    self.capture.context.job.log.debug(format_args!("{} says {text}", self.url))
                }
                Event::Labels { seq: None, .. } | Event::Other => {}
            }
            if end.is_some() {
                break;
            }
        }
        let (is_live, advance) =
            if has_advanced { progress.chunk(chunk.frames, chunk.made_at, Time::now()) } else { (false, None) };
        drop(progress);
        chunk.advance = advance;
        chunk.set_priorities(is_live);
        if has_advanced || is_news {
            self.source.active();
        }
        if has_advanced {
            self.source.forgive();
            let mut status = lock(&self.source.status);
            status.count_received(received);
            (status.state, status.reached) =
                (if is_live { State::Live } else { State::Replaying }, chunk.made_at.or(status.reached));
        }
        (chunk, end)
    }

    fn start_over(&self, why: &str) -> Result<End, Fault> {
        self.source.note(format!("{why}, so it seems to have been rebuilt; replaying it from the start"));
        self.source.active();
        Ok(End::Rebuilt)
    }
}
