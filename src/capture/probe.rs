//! Gathers the evidence that a silent connection has caught up: by a ping, the live connection and a probe.

use super::caught_up::{Probe, SHORTEST_PAUSE, Silence, Step};
use super::feed::Feed;
use crate::atproto::frame::Frame;
use crate::atproto::label::LabelsBody;
use crate::locks::lock;
use crate::net::Fault;
use crate::net::stream::{MOST_MESSAGES, Socket, StreamUrl, Streams};
use std::time::{Duration, Instant};
use tokio::task::JoinSet;

/// For a labeler that answers pings. Not all of them answer `FutureCursor`.
const PROBE_TIMEOUT: Duration = Duration::from_millis(1500);

/// A connection that is not yet known to have caught up.
pub(super) struct Replay<'a> {
    feed: &'a Feed,
    silent_since: Instant,
    has_pinged: bool,
    /// It ends with the connection.
    probe: JoinSet<Probe>,
    probes_anchor: bool,
}

pub(super) enum Verdict {
    Undecided,
    CaughtUp,
    Assumed(String),
    /// The labeler has not got as far as the cursor.
    Rebuilt,
}

impl<'a> Replay<'a> {
    pub fn new(feed: &'a Feed) -> Self {
        let mut evidence = lock(&feed.evidence);
        if evidence.probe == Probe::Running || evidence.probe == Probe::AtHead {
            evidence.probe = Probe::Unanswered;
        }
        lock(&feed.tail).newest = None;
        Self { feed, silent_since: Instant::now(), has_pinged: false, probe: JoinSet::new(), probes_anchor: false }
    }

    pub fn frames(&mut self, count: usize, was_answered: bool) {
        lock(&self.feed.evidence).frames(count, self.silent_since.elapsed(), was_answered);
    }

    /// The time that it took to hand frames on is no pause of the labeler's.
    pub fn listen_again(&mut self) {
        (self.silent_since, self.has_pinged) = (Instant::now(), false);
    }

    /// To be called now and then during a silence.
    pub async fn judge(&mut self, socket: &mut Socket, lacks_anchor: bool) -> Verdict {
        let (feed, length) = (self.feed, self.silent_since.elapsed());
        if let Some(probe) = self.probe.try_join_next().map(|probe| probe.unwrap_or(Probe::Unanswered)) {
            if probe == Probe::AtHead && self.probes_anchor {
                return Verdict::Rebuilt;
            }
            lock(&feed.evidence).probe = probe;
            // The labeler may have become blocked since it last answered.
            self.has_pinged &= probe != Probe::Unanswered;
        }
        if length >= SHORTEST_PAUSE / 2 && !std::mem::replace(&mut self.has_pinged, true) {
            socket.ping().await;
        }
        let (seq, tail, is_answered) = (lock(&feed.progress).seq, *lock(&feed.tail), socket.is_answered());
        let silence = Silence { length, seq, is_answered, answers_pings: socket.answers_pings(), lacks_anchor, tail };
        let mut evidence = lock(&feed.evidence);
        match evidence.next_step(silence) {
            Step::Wait => {}
            Step::OpenTail => feed.open_tail(),
            Step::Probe => {
                let streams = feed.capture.context.net.streams.clone();
                let limit = if is_answered { PROBE_TIMEOUT } else { streams.timeout };
                // Reading from before the cursor hides a labeler whose newest `seq` is just below it.
                let cursor = seq.unwrap_or(0).saturating_add(i64::from(!lacks_anchor));
                (evidence.probe, self.probes_anchor) = (Probe::Running, lacks_anchor);
                let (url, permit) = (feed.url.clone(), feed.permit(&feed.capture.shares.probes));
                self.probe.spawn(async move {
                    let _permit = permit.await;
                    let answer = tokio::time::timeout(limit, probe(&streams, &url, cursor, limit)).await;
                    answer.ok().and_then(Result::ok).unwrap_or(Probe::Unanswered)
                });
            }
            Step::CaughtUp => return Verdict::CaughtUp,
            Step::Assume(why) => {
                let timeout = feed.capture.context.net.streams.timeout;
                let waited = (length >= timeout).then(|| format!(" for {timeout:?} (SKYWATCH_STREAM_TIMEOUT)"));
                return Verdict::Assumed(format!("{why}{}", waited.unwrap_or_default()));
            }
        }
        Verdict::Undecided
    }
}

async fn probe(streams: &Streams, url: &StreamUrl, cursor: i64, limit: Duration) -> Result<Probe, Fault> {
    let messages = streams.subscribe_within(url, Some(cursor), limit).await?.receive(limit, MOST_MESSAGES).await?;
    let answer = |message: &[u8]| match Frame::parse(message).ok()? {
        Frame::Error { name: "FutureCursor", .. } => Some(Probe::AtHead),
        Frame::Message { kind: "#labels", body } => LabelsBody::decode(body).seq.map(Probe::More),
        _ => None,
    };
    Ok(messages.iter().rev().find_map(|message| answer(message)).unwrap_or(Probe::Unanswered))
}
