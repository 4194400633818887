//! A watch as a source: listens to one connection, in either protocol.

use super::batch;
use super::chunk::{Chunk, Position};
use super::jetstream::reader::Jetstream;
use super::protocol::{Protocol, RECENT};
use super::relay::Relay;
use super::state::Watch;
use crate::atproto::datetime::Time;
use crate::cpu::{CORES, compute};
use crate::engine::batch::Limits;
use crate::engine::source::{Sender, Source};
use crate::engine::{Health, State};
use crate::locks::lock;
use crate::net::Fault;
use crate::net::stream::{MOST_MESSAGES, SILENCE};
use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use std::sync::Arc;
use std::time::Duration;

/// The watch's protocol, with how far it has read.
pub enum Reader {
    Relay(Relay),
    Jetstream(Box<Jetstream>),
}

impl Source for Watch {
    type Position = Reader;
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

    async fn read(&self, reader: &mut Reader, chunks: &Sender<Chunk>) -> Result<(), Fault> {
        match reader {
            Reader::Relay(relay) => self.listen(relay, chunks).await,
            Reader::Jetstream(jetstream) => self.listen::<Jetstream>(jetstream, chunks).await,
        }
    }
}

impl Watch {
    /// Several chunks are decoded and checked at once, off the network threads.
    async fn listen<P: Protocol>(&self, protocol: &mut P, chunks: &Sender<Chunk>) -> Result<(), Fault> {
        let started_at = Time::now();
        let Some(socket) = self.closing.run_until_cancelled(protocol.connect(self)).await else {
            return Ok(());
        };
        let (mut socket, mut decoding, start) = (socket?, FuturesOrdered::new(), protocol.position());
        // A cursor that the caller gave is where the next call resumes, even if nothing comes.
        if !self.health.has_connected() && start.seq.is_some() {
            chunks.send(Chunk::empty(start)).await;
        }
        self.health.subscribed(start.seq);
        socket.ping().await;
        let mut is_alive = false;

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
                let decode = protocol.decoder();
                decoding.push_back(tokio::spawn(compute(false, move || decode(messages))));
            } else if decoding.is_empty() && is_alive && timeout == SILENCE {
                self.health.set_state(State::Live);
            }
            while decoding.len() > if is_flowing { *CORES } else { 0 }
                && let Some(decoded) = decoding.next().await
            {
                let before = protocol.position();
                let (mut chunk, error) = protocol.digest(self, decoded.map_err(anyhow::Error::from)??);
                self.note_progress(&chunk, before);
                self.filter.apply(&mut chunk.events);
                chunks.send(chunk).await;
                error?;
            }
            if protocol.position().seq.is_none() && !is_flowing && Time::now().since(started_at) >= SILENCE {
                protocol.resume_from(started_at);
                chunks.send(Chunk::empty(protocol.position())).await;
            }

            if received.transpose()?.is_none() {
                return Ok(());
            } else if protocol.must_reconnect(self) {
                // The time that it takes to connect is no idleness.
                self.health.fall_behind();
                return Ok(());
            }
        }
    }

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

    fn note_progress(&self, chunk: &Chunk, before: Position) {
        if chunk.position != before {
            self.health.reset_backoff();
        }
        if let Some(last) = chunk.events.last().map(|event| event.time) {
            let mut status = lock(&self.health.status);
            status.count_received(chunk.events.len());
            (status.state, status.reached) =
                (if Time::now().since(last) < RECENT { State::Live } else { State::Replaying }, Some(last));
        }
    }
}
