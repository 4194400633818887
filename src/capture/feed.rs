//! Follows one labeler's stream from its cursor, and reconnects for as long as the job runs.

use super::chunk::{CatchUp, Chunk, Event, Filter, MOST_MESSAGES};
use super::intake::{self, Intake};
use super::progress::Progress;
use super::source::{Source, SourceName};
use super::{Capture, Start};
use crate::atproto::datetime::Time;
use crate::atproto::frame::Frame;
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
/// How long the frame at the cursor gets to come, before the labeler is asked whether it has got that far.
const ANCHOR_PATIENCE: Duration = Duration::from_millis(200);
const FUTURE_CURSOR: &str = "the labeler answered FutureCursor: its seq is lower than ours";
/// A replay that goes on for longer gets a second connection for the live labels.
const LONG_REPLAY: Duration = Duration::from_millis(300);
/// A connection that lasted this long was no failure, even if it brought nothing.
const LASTING: Duration = Duration::from_secs(30);

/// One stream, from one starting point.
pub(super) struct Feed {
    pub capture: Arc<Capture>,
    pub source: Arc<Source>,
    pub url: StreamUrl,
    /// As stored.
    pub cursor: Mutex<Cursor>,
    pub progress: Mutex<Progress>,
    pub wants_tail: watch::Sender<bool>,
    pub ending: CancellationToken,
    catch_up: Mutex<Option<CatchUp>>,
    replaying_since: Mutex<Option<Instant>>,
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
        Filter { values: self.capture.plan.values.as_deref(), catch_up: *lock(&self.catch_up) }
    }

    async fn read(&self, intake: Intake, did: &mut Option<Did>) -> End {
        let net = &self.capture.context.net;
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
            let from = seq.map(|seq| if anchor.is_some() { (seq - 1).max(0) } else { seq });
            let outcome = match self.ending.run_until_cancelled(net.subscribe(&self.url, from)).await {
                None => Ok(Some(End::Closed)),
                Some(Ok(socket)) => self.listen(socket, &intake, from, seq.zip(anchor)).await,
                Some(Err(fault)) => Err(fault),
            };
            let wait = match outcome {
                Ok(Some(end)) => return end,
                Ok(None) => continue,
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

    /// `None` asks for a new connection at once.
    async fn listen(
        &self,
        mut socket: Socket,
        intake: &Intake,
        from: Option<i64>,
        mut expected: Option<(i64, i64)>,
    ) -> Result<Option<End>, Fault> {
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
        let (mut silences, mut to_probe) = (0u32, expected.map(|(seq, _)| seq));
        loop {
            let listening_since = Time::now();
            let patience = if to_probe.is_some() { ANCHOR_PATIENCE } else { SILENCE };
            let Some(messages) = self.ending.run_until_cancelled(socket.receive(patience, MOST_MESSAGES)).await else {
                return Ok(Some(End::Closed));
            };
            if connected_at.elapsed() > LASTING {
                self.source.forgive();
            }
            let messages = messages?;
            if let Some(seq) = to_probe.take().filter(|_| messages.is_empty()) {
                if self.is_beyond_head(seq).await {
                    return self.start_over(FUTURE_CURSOR).map(Some);
                }
                continue;
            }
            if messages.is_empty() {
                let seq = {
                    let mut progress = lock(&self.progress);
                    progress.silence(listening_since);
                    progress.seq
                };
                if let Some(catch_up) = lock(&self.catch_up).as_mut() {
                    catch_up.until = catch_up.until.or(seq);
                }
                self.source.set_state(State::Live);
                (*lock(&self.replaying_since), silences) = (None, silences.saturating_add(1));
                self.wants_tail.send_if_modified(|wants| silences >= 4 && std::mem::take(wants));
                continue;
            }
            let (chunk, end) = self.digest(&messages, from, &mut expected);
            silences = 0;
            if chunk.is_live {
                *lock(&self.replaying_since) = None;
            } else if lock(&self.replaying_since).get_or_insert_with(Instant::now).elapsed() > LONG_REPLAY {
                self.wants_tail.send_if_modified(|wants| !std::mem::replace(wants, true));
            }
            intake.send(chunk).await;
            if end.is_some() || lock(&self.progress).is_ambiguous() {
                return end.transpose();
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
            match chunk.add(message, self.filter()) {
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
                    end = Some(self.start_over(FUTURE_CURSOR));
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

    /// Reading from one before the cursor hides a labeler whose newest `seq` is just that one.
    async fn is_beyond_head(&self, seq: i64) -> bool {
        self.source.hold();
        let probe = async { self.capture.context.net.subscribe(&self.url, Some(seq)).await?.receive(SILENCE, 1).await };
        let answer = self.ending.run_until_cancelled(probe).await.and_then(Result::ok).unwrap_or_default();
        self.source.release(1);
        answer.iter().any(|message| matches!(Frame::parse(message), Ok(Frame::Error { name: "FutureCursor", .. })))
    }

    fn start_over(&self, why: &str) -> Result<End, Fault> {
        self.source.note(format!("{why}, so it seems to have been rebuilt; replaying it from the start"));
        self.source.active();
        Ok(End::Rebuilt)
    }
}
