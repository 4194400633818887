//! The `subscribeRepos` firehose of a relay or a PDS: reads its frames, and works out what they mean for the cursor.

use super::chunk::{Chunk, Position};
use super::protocol::{Decoder, Protocol, RECENT, SURELY_KEPT};
use super::state::Watch;
use crate::atproto::datetime::Time;
use crate::atproto::frame::{Frame, describe_notice};
use crate::atproto::repo_event::RepoEvent;
use crate::net::Fault;
use crate::net::stream::{SILENCE, Socket};
use crate::store::rejects::Reject;
use bytes::Bytes;
use std::collections::VecDeque;
use std::hash::BuildHasher;

/// A frame that comes again within this many is known for a repeat.
const RECALLED_FRAMES: usize = 4096;
/// Small gaps in `seq` are normal.
const WIDEST_GAP: i64 = 10_000;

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

pub enum Message {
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

pub struct Relay {
    position: Position,
    reading: Reading,
}

impl Relay {
    pub fn new(position: Position) -> Self {
        Self { position, reading: Reading::new(position.seq, Time::now()) }
    }
}

impl Protocol for Relay {
    type Message = Message;

    async fn connect(&mut self, watch: &Watch) -> Result<Socket, Fault> {
        self.reading = Reading::new(self.position.seq, Time::now());
        watch.context.net.streams.subscribe(&watch.plan.urls[0], self.position.seq).await
    }

    fn position(&self) -> Position {
        self.position
    }

    fn resume_from(&mut self, time: Time) {
        self.position = Position { since: Some(time), ..Position::START };
    }

    fn decoder(&self) -> Decoder<Message> {
        Box::new(|frames: Vec<Bytes>| frames.iter().map(decode).collect())
    }

    fn digest(&mut self, watch: &Watch, messages: Vec<Message>) -> (Chunk, Result<(), Fault>) {
        let Self { position, reading } = self;
        let (mut events, mut rejects, mut end, mut is_reset) = (Vec::new(), Vec::new(), Ok(()), false);
        for message in messages {
            match message {
                Message::Event(seq, hash, event, reject) => {
                    let time = event.as_ref().map(|event| event.time);
                    match seq.and_then(|seq| Some((seq, reading.jump_at(seq, time)?))) {
                        Some((_, Jump::Rebuilt { first_seq })) => {
                            watch.health.note(format!("the host is at seq {first_seq}, before ours, so it seems to have been rebuilt; following it from there"));
                            (*position, is_reset) = (Position { seq: Some(first_seq.max(1) - 1), since: None }, true);
                            // A new connection brings the frames that were passed over as repeats.
                            end = Err(Fault::Failed("the host has started its numbers anew".into()));
                            break;
                        }
                        Some((seq, Jump::Gap { asked })) => watch.health.note(format!(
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
                    watch.health.note(format!("the host no longer has its oldest events, so some were missed: {text}"));
                }
                Message::Info { text, .. } => tracing::debug!("{} says {text}", watch.plan.urls[0]),
                Message::Error { name, text } => {
                    if name == "FutureCursor" && position.seq > Some(0) {
                        watch.health.note("the host answered FutureCursor, so it seems to have been rebuilt; replaying it from the start".into());
                        (*position, is_reset) = (Position::START, true);
                    }
                    end = Err(Fault::Failed(format!("the host sent the error {text}")));
                    break;
                }
            }
        }
        (Chunk { events, rejects, is_reset, ..Chunk::empty(*position) }, end)
    }
}
