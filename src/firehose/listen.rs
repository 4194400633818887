//! The firehose as a source: reads one connection, and works out what its frames mean for the cursor.

use super::batch;
use super::chunk::{Chunk, Position};
use super::state::Watch;
use crate::atproto::datetime::Time;
use crate::atproto::frame::{Frame, describe_notice};
use crate::atproto::repo_event::RepoEvent;
use crate::cpu::{CORES, compute};
use crate::engine::batch::Limits;
use crate::engine::source::{Sender, Source};
use crate::engine::{Health, State};
use crate::locks::lock;
use crate::net::Fault;
use crate::net::stream::{MOST_MESSAGES, SILENCE};
use crate::store::rejects::Reject;
use anyhow::Result;
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

/// An event this recent counts as live.
const RECENT: Duration = Duration::from_secs(10);
/// A frame that comes again within this many is known for a repeat.
const RECALLED_FRAMES: usize = 4096;
/// Small gaps in `seq` are normal.
const WIDEST_GAP: i64 = 10_000;
/// Hosts keep their events for a day or more.
const SURELY_KEPT: Duration = Duration::from_secs(3600);

/// What one connection was asked for, and what it has brought lately.
struct Reading {
    asked: Option<i64>,
    started_at: Time,
    first_seq: Option<i64>,
    has_reached_asked: bool,
    recent: VecDeque<u64>,
}

/// Bluesky's relay says nothing of a cursor that is beyond its head, or too old. Only its frames show it.
enum Jump {
    Rebuilt { first_seq: i64 },
    Gap { asked: i64 },
}

impl Reading {
    fn new(asked: Option<i64>, started_at: Time) -> Self {
        Self { asked, started_at, first_seq: None, has_reached_asked: false, recent: VecDeque::new() }
    }

    fn jump_at(&mut self, seq: i64, time: Option<Time>) -> Option<Jump> {
        let asked = self.asked.filter(|asked| *asked > 0 && !self.has_reached_asked)?;
        let first_seq = *self.first_seq.get_or_insert(seq);
        if seq >= asked {
            self.has_reached_asked = true;
            return (seq - asked > WIDEST_GAP).then_some(Jump::Gap { asked });
        }
        // An old event may be a repeat. The times of a host that lags pass this mark too, only later.
        (time > Some(self.started_at.minus(RECENT))).then_some(Jump::Rebuilt { first_seq })
    }

    /// An event that is merely out of order, or shares its `seq` with another, is no repeat.
    fn is_repeat(&mut self, seq: i64, hash: u64, position: Position) -> bool {
        if Some(seq) <= self.asked || (Some(seq) <= position.seq && self.recent.contains(&hash)) {
            return true;
        }
        self.recent.truncate(RECALLED_FRAMES - 1);
        self.recent.push_front(hash);
        false
    }
}

enum Message {
    /// With its `seq`, and a hash of its frame. A commit may be read in part, and rejected too.
    Event(Option<i64>, u64, Option<RepoEvent>, Option<Reject>),
    Info {
        name: String,
        text: String,
    },
    Error {
        name: String,
        text: String,
    },
}

fn decode(bytes: &Bytes) -> Message {
    let (seq, event) = match Frame::parse(bytes) {
        Ok(Frame::Message { kind, body }) => RepoEvent::decode(kind, body),
        Ok(Frame::Info { name, message }) => {
            return Message::Info { name: name.to_owned(), text: describe_notice(name, message) };
        }
        Ok(Frame::Error { name, message }) => {
            return Message::Error { name: name.to_owned(), text: describe_notice(name, message) };
        }
        Ok(Frame::Unknown) => (None, Ok(None)),
        Err(why) => (None, Err(why)),
    };
    let hash = foldhash::fast::FixedState::default().hash_one(&bytes[..]);
    let (fault, event) = match event {
        Ok(mut event) => (event.as_mut().and_then(|event| event.fault.take()), event),
        Err(why) => (Some(why), None),
    };
    Message::Event(seq, hash, event, fault.map(|why| Reject::of_frame(seq, bytes, why.0)))
}

impl Source for Watch {
    type Position = Position;
    type Chunk = Chunk;

    fn health(&self) -> &Arc<Health> {
        &self.health
    }

    fn limits(&self) -> Limits {
        batch::limits(self)
    }

    async fn store(self: Arc<Self>, chunks: Vec<Chunk>) -> Result<()> {
        batch::store(self, chunks).await
    }

    /// The blocks of several chunks are checked at once, off the network threads.
    async fn read(&self, position: &mut Position, chunks: &Sender<Chunk>) -> Result<(), Fault> {
        let (url, started_at) = (&self.plan.url, Time::now());
        let Some(socket) =
            self.closing.run_until_cancelled(self.context.net.streams.subscribe(url, position.seq)).await
        else {
            return Ok(());
        };
        let (mut socket, mut decoding) = (socket?, FuturesOrdered::new());
        // A cursor that the caller gave is where the next call resumes, even if nothing comes.
        if !self.health.has_connected() && position.seq.is_some() {
            chunks.send(Chunk::empty(*position)).await;
        }
        self.health.subscribed(position.seq);
        socket.ping().await;
        let (mut reading, mut is_alive) = (Reading::new(position.seq, started_at), false);

        loop {
            let timeout = match (decoding.is_empty(), is_alive) {
                (true, true) => SILENCE,
                (true, false) => SILENCE / 10,
                (false, _) => Duration::from_millis(2),
            };
            let received = self.closing.run_until_cancelled(socket.receive(timeout, MOST_MESSAGES)).await;
            let is_flowing = matches!(&received, Some(Ok(messages)) if !messages.is_empty());
            if !is_alive {
                is_alive = self.shows_life(is_flowing || socket.is_answered(), started_at);
            }
            if let Some(Ok(messages)) = received.clone().filter(|_| is_flowing) {
                self.health.active();
                decoding
                    .push_back(tokio::spawn(compute(false, move || messages.iter().map(decode).collect::<Vec<_>>())));
            } else if decoding.is_empty() && is_alive && timeout == SILENCE {
                self.health.set_state(State::Live);
            }
            while decoding.len() > if is_flowing { *CORES } else { 0 }
                && let Some(decoded) = decoding.next().await
            {
                let (chunk, error) = self.digest(decoded.map_err(anyhow::Error::from)??, &mut reading, position);
                chunks.send(chunk).await;
                error?;
            }
            if position.seq.is_none() && !is_flowing && Time::now().since(started_at) >= SILENCE {
                *position = Position { since: Some(started_at), ..Position::START };
                chunks.send(Chunk::empty(*position)).await;
            }

            if received.transpose()?.is_none() {
                return Ok(());
            }
        }
    }
}

impl Watch {
    /// A host that has sent nothing and answers no ping may be loading its backlog, so it is not idle yet.
    fn shows_life(&self, has_spoken: bool, since: Time) -> bool {
        let timeout = self.context.net.streams.timeout;
        let is_decided = has_spoken || Time::now().since(since) >= timeout;
        if is_decided {
            self.health.caught_up((!has_spoken).then(|| {
                format!("it has sent nothing and answered no ping for {timeout:?} (SKYWATCH_STREAM_TIMEOUT)")
            }));
        }
        is_decided
    }

    /// Also returns the error that ends the connection, if one came.
    fn digest(
        &self,
        messages: Vec<Message>,
        reading: &mut Reading,
        position: &mut Position,
    ) -> (Chunk, Result<(), Fault>) {
        let (mut events, mut rejects, mut end, mut is_reset, before) =
            (Vec::new(), Vec::new(), Ok(()), false, *position);
        for message in messages {
            match message {
                Message::Event(seq, hash, event, reject) => {
                    let time = event.as_ref().map(|event| event.time);
                    match seq.and_then(|seq| Some((seq, reading.jump_at(seq, time)?))) {
                        Some((_, Jump::Rebuilt { first_seq })) => {
                            self.health.note(format!("the host is at seq {first_seq}, before ours, so it seems to have been rebuilt; following it from there"));
                            (*position, is_reset) = (Position { seq: Some(first_seq.max(1) - 1), since: None }, true);
                            // A new connection brings the frames that were passed over as repeats.
                            end = Err(Fault::Failed("the host has started its numbers anew".into()));
                            break;
                        }
                        Some((seq, Jump::Gap { asked })) => self.health.note(format!(
                            "the host went on at seq {seq}, not {asked}, so some events may have been missed"
                        )),
                        None => {}
                    }
                    if seq.is_some_and(|seq| reading.is_repeat(seq, hash, *position)) {
                        continue;
                    }
                    position.seq = position.seq.max(seq);
                    // What comes live is new, whatever the host's clock says.
                    if reading.asked.is_none() && seq.is_some() {
                        position.since = None;
                    }
                    if time.zip(position.since).is_none_or(|(time, since)| time >= since.minus(SILENCE)) {
                        position.since = position.since.filter(|_| event.is_none());
                        events.extend(event);
                        rejects.extend(reject);
                    }
                }
                Message::Info { name, text }
                    if name == "OutdatedCursor"
                        && position.since.is_none_or(|since| Time::now().since(since) > SURELY_KEPT) =>
                {
                    self.health.note(format!("the host no longer has its oldest events, so some were missed: {text}"));
                }
                Message::Info { text, .. } => tracing::debug!("{} says {text}", self.plan.url),
                Message::Error { name, text } => {
                    if name == "FutureCursor" && position.seq > Some(0) {
                        self.health.note("the host answered FutureCursor, so it seems to have been rebuilt; replaying it from the start".into());
                        (*position, is_reset) = (Position::START, true);
                    }
                    end = Err(Fault::Failed(format!("the host sent the error {text}")));
                    break;
                }
            }
        }
        if *position != before {
            self.health.reset_backoff();
        }
        if let Some(last) = events.last().map(|event| event.time) {
            let mut status = lock(&self.health.status);
            status.count_received(events.len());
            (status.state, status.reached) =
                (if Time::now().since(last) < RECENT { State::Live } else { State::Replaying }, Some(last));
        }
        (Chunk { events, rejects, position: *position, is_reset }, end)
    }
}
