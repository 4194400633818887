//! A labeler as a source: where a connection starts, what its messages mean for the cursor, and when it must end.

use super::chunk::{CatchUp, Chunk, Event};
use super::feed::{End, Feed};
use super::probe::{Replay, Verdict};
use super::progress::Progress;
use super::{LabelerName, intake};
use crate::atproto::datetime::Time;
use crate::atproto::syntax::{Actor, Did};
use crate::engine::batch::Limits;
use crate::engine::source::{Sender, Source};
use crate::engine::{Health, State};
use crate::locks::lock;
use crate::net::Fault;
use crate::net::stream::{MOST_MESSAGES, SILENCE, Socket};
use crate::store::cursors::Cursor;
use bytes::Bytes;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How often the evidence is weighed during a silence in a replay.
const JUDGE_EVERY: Duration = Duration::from_millis(25);
const FUTURE_CURSOR: &str = "the labeler answered FutureCursor: its seq is lower than ours";
const NO_SOCKET: &str = "there are too few file descriptors for so many labelers; raise the limit with ulimit -n";
/// A replay that goes on for longer gets a second connection for the live labels.
const LONG_REPLAY: Duration = Duration::from_millis(300);

pub struct Position {
    /// `None` for a labeler that was named by its URL, and so cannot move.
    did: Option<Did>,
    /// The first connection also reads what the last call left unsettled. A sweep for that would make some labelers
    /// load all of the backlog behind it once more.
    settled: Option<i64>,
    pub end: End,
}

impl Position {
    pub fn new(feed: &Feed, did: Option<Did>) -> Self {
        Self { did, settled: Some(lock(&feed.cursor).settled_seq), end: End::Closed }
    }
}

impl Source for Feed {
    type Position = Position;
    type Chunk = Chunk;

    fn health(&self) -> &Arc<Health> {
        &self.health
    }

    async fn read(&self, position: &mut Position, chunks: &Sender<Chunk>) -> Result<(), Fault> {
        let has_moved = self.ending.run_until_cancelled(self.has_moved(position)).await == Some(true);
        if let Some(end) = if has_moved { Some(End::Moved) } else { self.connect(position, chunks).await? } {
            position.end = end;
            self.ending.cancel();
        }
        Ok(())
    }

    fn limits(&self) -> Limits {
        intake::LIMITS
    }

    async fn store(self: Arc<Self>, chunks: Vec<Chunk>) -> anyhow::Result<()> {
        intake::commit(self, chunks).await
    }
}

impl Feed {
    async fn has_moved(&self, position: &Position) -> bool {
        let Some(did) = position.did.clone().filter(|_| self.health.take_has_waited()) else { return false };
        let found = LabelerName::Account(Actor::Did(did)).locate(&self.capture.context.net.directory, &mut None).await;
        found.is_ok_and(|url| url != self.url)
    }

    async fn connect(&self, position: &mut Position, chunks: &Sender<Chunk>) -> Result<Option<End>, Fault> {
        let context = &self.capture.context;
        let permit = self.health.is_listed.then(|| Arc::clone(&self.capture.shares.feeds).try_acquire_owned());
        let _permit = permit.transpose().map_err(|_| Fault::Shortage(NO_SOCKET.into()))?;
        let is_catching_up = lock(&self.progress).seq.is_none() && self.health.has_connected();
        lock(&self.evidence).is_decisive |= is_catching_up;
        let (seq, anchor) = {
            let mut progress = lock(&self.progress);
            if is_catching_up {
                *lock(&self.catch_up) = Some(CatchUp { made_since: context.job.started_at, until: None });
                *progress = Progress::new(Some(&Cursor::default()), Time::now());
            }
            (progress.seq, progress.anchor)
        };
        // The frame at the cursor is read again, to see that it is still the same one.
        let before = |seq: i64| (seq - 1).min(position.settled.unwrap_or(seq)).max(0);
        let from = if anchor.is_some() { seq.map(before) } else { seq };
        let connecting = self.ending.run_until_cancelled(context.net.streams.subscribe(&self.url, from));
        let Some(socket) = connecting.await.transpose()? else { return Ok(Some(End::Closed)) };
        lock(&self.progress).connect(position.settled.take().is_some(), Time::now());
        self.listen(socket, chunks, from, seq.zip(anchor)).await
    }

    /// `None` asks for a new connection at once.
    async fn listen(
        &self,
        mut socket: Socket,
        chunks: &Sender<Chunk>,
        from: Option<i64>,
        mut expected: Option<(i64, i64)>,
    ) -> Result<Option<End>, Fault> {
        self.health.subscribed(from);
        socket.ping().await;
        let (mut replay, mut silences) = (Some(Replay::new(self)), 0u32);
        // The longest silence since the replay was taken to have ended.
        let (mut heard_at, mut longest_pause, mut is_end_assumed) = (Instant::now(), Duration::ZERO, false);
        loop {
            let (listening_since, was_answered) = (Time::now(), socket.is_answered());
            let timeout = match (&replay, silences) {
                (Some(_), _) => JUDGE_EVERY,
                (_, ..4) => SILENCE,
                _ => SILENCE * 10,
            };
            let Some(messages) = self.ending.run_until_cancelled(socket.receive(timeout, MOST_MESSAGES)).await else {
                return Ok(Some(End::Closed));
            };
            let messages = messages?;
            if messages.is_empty() {
                if let Some(undecided) = &mut replay {
                    match undecided.judge(&mut socket, expected.is_some()).await {
                        Verdict::Undecided => continue,
                        Verdict::Rebuilt => return self.start_over(FUTURE_CURSOR).map(Some),
                        Verdict::CaughtUp => self.end_replay(None),
                        Verdict::Assumed(why) => {
                            self.end_replay(Some(why));
                            is_end_assumed = true;
                        }
                    }
                }
                (replay, silences) = (None, silences.saturating_add(1));
                self.note_silence(listening_since);
                self.wants_tail.send_if_modified(|wants| silences >= 4 && std::mem::take(wants));
                continue;
            }
            replay.iter_mut().for_each(|replay| replay.frames(messages.len(), was_answered));
            let (chunk, end) = self.digest(&messages, from, &mut expected);
            silences = 0;
            let pause = std::mem::replace(&mut heard_at, Instant::now()).elapsed();
            if replay.is_none() {
                longest_pause = longest_pause.max(pause);
            }
            if chunk.is_live {
                *lock(&self.replaying_since) = None;
            } else if lock(&self.replaying_since).get_or_insert_with(Instant::now).elapsed() > LONG_REPLAY
                && self.capture.plan.ends.max_labels.is_none()
            {
                self.open_tail();
            }
            intake::send(self, chunks, chunk).await;
            if end.is_some() || lock(&self.progress).is_ambiguous() {
                if end.is_none() {
                    lock(&self.evidence).was_only_slow(longest_pause, is_end_assumed);
                }
                return end.transpose();
            }
            replay.iter_mut().for_each(Replay::listen_again);
        }
    }

    fn end_replay(&self, doubt: Option<String>) {
        let tail = *lock(&self.tail);
        if doubt.is_none() && tail.is_connected && tail.newest.is_none() {
            lock(&self.progress).settle_replay(Time::now());
        }
        lock(&self.evidence).restart();
        self.health.caught_up(doubt);
    }

    fn note_silence(&self, since: Time) {
        let seq = {
            let mut progress = lock(&self.progress);
            progress.silence(since);
            progress.seq
        };
        if let Some(catch_up) = lock(&self.catch_up).as_mut() {
            catch_up.until = catch_up.until.or(seq);
        }
        self.health.set_state(State::Live);
        *lock(&self.replaying_since) = None;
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
                    let passed = expected.take_if(|(at, _)| seq >= *at);
                    passed.and(from).inspect(|from| progress.read_again_from(*from));
                    match passed.filter(|(at, _)| seq == *at) {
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
                    self.health.note(format!("the labeler no longer has its oldest labels: {text}"))
                }
                Event::Info { text, .. } => {
                    tracing::debug!("{} says {text}", self.url)
                }
                Event::Labels { seq: None, .. } | Event::Other => {}
            }
            if end.is_some() {
                break;
            }
        }
        progress.newest_made_at = progress.newest_made_at.max(chunk.newest_made_at);
        let (is_live, advance) =
            if has_advanced { progress.chunk(chunk.frames, chunk.made_at, Time::now()) } else { (false, None) };
        drop(progress);
        chunk.advance = advance;
        chunk.set_priorities(is_live);
        if has_advanced || is_news {
            self.health.active();
        }
        if has_advanced {
            self.health.reset_backoff();
            let mut status = lock(&self.health.status);
            status.count_received(received);
            (status.state, status.reached) =
                (if is_live { State::Live } else { State::Replaying }, chunk.made_at.or(status.reached));
        }
        (chunk, end)
    }

    fn start_over(&self, why: &str) -> Result<End, Fault> {
        self.health.note(format!("{why}, so it seems to have been rebuilt; replaying it from the start"));
        self.health.active();
        Ok(End::Rebuilt)
    }
}
