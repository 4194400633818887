//! Reads Jetstream from one instance after another. An instance's sequence numbers mean nothing to the next, so the
//! position is a time: `seq` is that of the latest event in microseconds, and nothing from before `since` is wanted.

use super::dictionary::Unpacker;
use super::seen::Seen;
use super::server::{Request, Server};
use crate::atproto::datetime::Time;
use crate::atproto::jetstream::Message;
use crate::atproto::repo_event::{Change, RepoEvent};
use crate::atproto::syntax::Did;
use crate::engine::Start;
use crate::firehose::chunk::{Chunk, Position};
use crate::firehose::protocol::{Decoder, Protocol, SURELY_KEPT};
use crate::firehose::state::{EARLIEST_TIME_CURSOR, Watch};
use crate::locks::lock;
use crate::net::Fault;
use crate::net::stream::Socket;
use crate::store::cursors::Cursor;
use crate::store::rejects::Reject;
use bytes::Bytes;
use hashlink::LruCache;
use std::time::Duration;

/// A connection starts this long before the position, since instances see an event at different times.
const OVERLAP: Duration = Duration::from_secs(30);
/// A time further ahead than this does not move the position, or the next connection would skip to the present.
const FURTHEST_AHEAD: Duration = Duration::from_secs(3600);
/// A live event that is older than this says nothing of where the stream is.
const FURTHEST_BEHIND: Duration = Duration::from_secs(600);
const RECALLED_SYNCS: usize = 10_000;
const START: Position = Position { seq: Some(EARLIEST_TIME_CURSOR), since: Some(Time(EARLIEST_TIME_CURSOR)) };

pub enum Decoded {
    /// An event may be read in part, and rejected too.
    Read(Message, Option<Reject>),
    Unreadable(Reject),
    /// It could not be decompressed, and why.
    Packed(String),
}

pub struct Jetstream {
    /// The first is the one in use.
    servers: Vec<Server>,
    position: Position,
    /// The caller's cursor, if it is a number of the instance's own. It holds until the first event.
    after_seq: Option<i64>,
    seen: Seen,
    /// The time of each account's last sync event on this connection.
    syncs: LruCache<Did, Time>,
    /// Counters take an event for a replay unless its `seq` is above where the last watch stopped.
    lowest_seq: i64,
    /// What the last connection asked for. `None` once that connection is to be replaced by one to the same server.
    collections: Option<Vec<String>>,
    /// The time that it asked for, unless it began live or at a sequence number.
    asked: Option<Time>,
    has_brought_events: bool,
}

impl Jetstream {
    /// `stored` and `seen` are what the last watch left.
    pub fn new(watch: &Watch, stored: Option<&Cursor>, seen: Seen) -> Self {
        let plan = &watch.plan;
        let live = Position { seq: None, since: None };
        let (position, after_seq) = match plan.start {
            Start::After(0) => (START, None),
            Start::After(seq) if seq < EARLIEST_TIME_CURSOR => (live, Some(seq)),
            Start::After(time) => (Position { seq: Some(time), since: Some(Time(time.saturating_add(1))) }, None),
            start => (Position::at(start, stored), None),
        };
        Self {
            servers: plan.urls.iter().map(|url| Server::new(url.clone(), plan.dictionary.clone())).collect(),
            position,
            after_seq,
            seen: if plan.start == Start::Resume { seen } else { Seen::default() },
            syncs: LruCache::new(RECALLED_SYNCS),
            lowest_seq: stored.filter(|_| plan.start == Start::Resume).map_or(0, |cursor| cursor.seq.saturating_add(1)),
            collections: None,
            asked: None,
            has_brought_events: false,
        }
    }

    async fn connect_to_first(&mut self, watch: &Watch, collections: &[String]) -> Result<Socket, Fault> {
        let accounts = Vec::from_iter(watch.filter.accounts.iter().map(|did| did.to_string()));
        loop {
            let rewound = self.position.seq.map(|reached| Time(reached).minus(OVERLAP));
            self.asked = rewound.max(self.position.since).filter(|_| self.after_seq.is_none());
            // The server's cursors are inclusive.
            let cursor = self.after_seq.map(|seq| seq + 1).or(self.asked.map(|time| time.0));
            let request = Request { cursor, collections, accounts: &accounts };
            match self.servers[0].connect(&watch.context.net.streams, &request).await {
                Err(fault) if fault.name() == "CursorTooOld" && self.after_seq.is_some() => {
                    watch.health.note(format!("{TOO_OLD}, so some events were missed: CursorTooOld"));
                    (self.position, self.after_seq) = (START, None);
                }
                outcome => return outcome,
            }
        }
    }

    /// A connection's first event may be from the middle of a resent repository, and asking for its time brings the sync
    /// event too. An unlikely time is not asked for, since that would skip events or replay old ones.
    fn must_ask_by_time(&self, first: Time) -> bool {
        let is_ahead = first.since(Time::now()) > FURTHEST_AHEAD;
        let is_behind = self.after_seq.is_none() && Time::now().since(first) > FURTHEST_BEHIND;
        self.asked.is_none() && !self.servers[0].url.is_older_jetstream() && !is_ahead && !is_behind
    }

    /// For a connection's first event.
    fn begin_at(&mut self, watch: &Watch, time: Time) {
        if self.asked.is_none() {
            // The server's clock counts from here on, and no later overlap reaches back before this event.
            let time = time.min(Time::now().plus(FURTHEST_AHEAD));
            (self.position, self.after_seq) = (Position { seq: Some(time.0), since: Some(time) }, None);
        } else if let Some(reached) = self.position.seq.map(Time)
            && self.position != START
            && self.servers[0].url.is_older_jetstream()
            && time.since(reached) > OVERLAP
            && (!self.seen.is_empty() || Time::now().since(reached) > SURELY_KEPT)
        {
            // The older protocol says nothing, but the overlap should have brought the last event again.
            watch
                .health
                .note(format!("the server went on at {time}, not {reached}; if {TOO_OLD}, some events were missed"));
        }
    }

    /// After a sync event the newer protocol sends the whole repository again, as if it were new. Those records have the
    /// sync event's time, or an older one. Their revision is that of a later download, so it may not be the sync event's.
    fn is_resent(&mut self, event: &RepoEvent) -> bool {
        if matches!(event.change, Change::Sync) {
            self.syncs.insert(event.did.clone(), event.time);
        }
        event.ops().iter().any(|op| op.action == "create")
            && self.syncs.get(&event.did).is_some_and(|synced_at| event.time <= *synced_at)
    }

    /// Moves the position to an event, and returns the time that it has reached.
    fn advance(&mut self, time: Time) -> Time {
        if time.since(Time::now()) <= FURTHEST_AHEAD {
            self.position.seq = self.position.seq.max(Some(time.0));
        }
        self.position.seq.map_or(time, Time)
    }
}

const TOO_OLD: &str = "the cursor is older than the server keeps";

fn decode(frame: &[u8], unpacker: &mut Unpacker) -> Decoded {
    let json = match unpacker.unpack(frame) {
        Ok(json) => json,
        Err(why) => return Decoded::Packed(why.to_string()),
    };
    match Message::decode(&json) {
        Ok(mut message) => {
            let reject = match &mut message {
                Message::Event { event, .. } => {
                    let seq = Some(event.seq);
                    event.fault.take().map(|why| Reject::of_frame(seq, &json, why.0))
                }
                _ => None,
            };
            Decoded::Read(message, reject)
        }
        Err(why) => Decoded::Unreadable(Reject::of_frame(None, &json, why.0)),
    }
}

impl Protocol for Jetstream {
    type Message = Decoded;

    /// Tries each server in turn, so there is a backoff only when all have failed.
    async fn connect(&mut self, watch: &Watch) -> Result<Socket, Fault> {
        let collections = lock(&watch.collections).clone();
        // Unless it was closed to ask anew, the last connection has failed.
        if self.collections.take().as_ref() == Some(&collections) {
            self.servers.rotate_left(1);
        }
        let mut untried = self.servers.len();
        loop {
            let outcome = self.connect_to_first(watch, &collections).await;
            let url = self.servers[0].url.to_string();
            lock(&watch.health.status).source.clone_from(&url);
            untried -= 1;
            match outcome {
                Ok(socket) => {
                    (self.collections, self.has_brought_events) = (Some(collections), false);
                    self.syncs.clear();
                    return Ok(socket);
                }
                Err(fault) => {
                    self.servers.rotate_left(1);
                    if untried == 0 {
                        return Err(fault);
                    }
                    lock(&watch.health.status).last_error = Some(format!("{url}: {fault}"));
                }
            }
        }
    }

    fn position(&self) -> Position {
        self.position
    }

    fn resume_from(&mut self, time: Time) {
        self.position = Position { seq: Some(time.0), since: Some(time) };
    }

    fn decoder(&self) -> Decoder<Decoded> {
        let dictionary = self.servers[0].dictionary.clone();
        Box::new(move |frames: Vec<Bytes>| {
            let mut unpacker = Unpacker::new(dictionary.as_deref());
            frames.iter().map(|frame| decode(frame, &mut unpacker)).collect()
        })
    }

    fn digest(&mut self, watch: &Watch, messages: Vec<Decoded>) -> (Chunk, Result<(), Fault>) {
        let (mut chunk, mut end) = (Chunk::empty(self.position), Ok(()));
        for message in messages {
            if self.collections.is_none() {
                break;
            }
            match message {
                Decoded::Read(Message::Event { mut event, id }, reject) => {
                    if !std::mem::replace(&mut self.has_brought_events, true) {
                        let asks_again = self.must_ask_by_time(event.time);
                        self.begin_at(watch, event.time);
                        if asks_again {
                            self.collections = None;
                            break;
                        }
                    }
                    // A server may start well before the time that it was asked for.
                    if Some(event.time) < self.asked {
                        continue;
                    }
                    let reached = self.advance(event.time);
                    if !self.is_resent(&event) && self.seen.insert(reached, id) {
                        event.seq = event.seq.min(reached.0).max(self.lowest_seq);
                        self.position.seq = self.position.seq.max(Some(event.seq));
                        chunk.seen.push((reached, id));
                        chunk.events.push(event);
                        chunk.rejects.extend(reject);
                    }
                }
                Decoded::Read(Message::Info { name, text }, _) => {
                    if name == "OutdatedCursor" && self.position != START {
                        watch.health.note(format!("{TOO_OLD}, so some events were missed: {text}"));
                    }
                }
                Decoded::Read(Message::Error(text), _) => {
                    end = Err(Fault::Failed(format!("the server sent the error {text}")));
                    break;
                }
                Decoded::Read(Message::Unknown, _) => {}
                Decoded::Unreadable(reject) => chunk.rejects.push(reject),
                Decoded::Packed(why) => {
                    watch.health.note(format!("a message could not be decompressed ({why}), so plain ones are read"));
                    self.servers[0].stop_compressing();
                    end = Err(Fault::Failed("the dictionary does not fit the server's messages".into()));
                    break;
                }
            }
        }
        (Chunk { position: self.position, ..chunk }, end)
    }

    /// The older protocol could change its filter in place, but would not bring what was left out meanwhile.
    fn must_reconnect(&self, watch: &Watch) -> bool {
        self.collections.as_ref().is_none_or(|asked| *asked != *lock(&watch.collections))
    }
}
