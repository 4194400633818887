//! A second connection that stores live labels while the first is still replaying. It moves no cursor:
//! the replay meets the same labels later, and drops them as duplicates.

use super::caught_up::Tail;
use super::chunk::{Chunk, Event};
use super::feed::Feed;
use super::intake;
use crate::atproto::datetime::Time;
use crate::engine::source::{self, Sender};
use crate::locks::lock;
use crate::net::stream::MOST_MESSAGES;
use crate::net::{Fault, retry};
use anyhow::Result;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A labeler that has taken a connection and then answers no ping for this long never does.
const PONG_TIMEOUT: Duration = Duration::from_millis(600);

impl Feed {
    pub(super) async fn tail_when_behind(self: &Arc<Self>) -> Result<()> {
        let (chunks, storing) = source::open(self, &self.ending);
        let reading = async move {
            let (mut wanted, mut failures) = (self.wants_tail.subscribe(), 0);
            while self.ending.run_until_cancelled(wanted.wait_for(|wants| *wants)).await.is_some() {
                let outcome = self.tail(&chunks, &mut failures).await;
                lock(&self.tail).is_connected = false;
                if let Err(fault) = outcome {
                    failures += 1;
                    tracing::debug!("the live connection to {} failed: {fault}", self.url);
                    self.ending
                        .run_until_cancelled(tokio::time::sleep(retry::RECONNECT.after_fault(failures, &fault)))
                        .await;
                }
            }
            Ok(())
        };
        tokio::try_join!(reading, storing).map(drop)
    }

    async fn tail(&self, chunks: &Sender<Chunk>, failures: &mut u32) -> Result<(), Fault> {
        let net = &self.capture.context.net;
        let Some(_permit) = self.ending.run_until_cancelled(self.permit(&self.capture.shares.tails)).await else {
            return Ok(());
        };
        if self.health.is_listed && !*self.wants_tail.borrow() {
            return Ok(());
        }
        let connecting = net.streams.subscribe_within(&self.url, None, net.streams.timeout);
        let Some(socket) = self.ending.run_until_cancelled(connecting).await else { return Ok(()) };
        let (mut socket, mut last_seq, connected_at) = (socket?, None, Instant::now());
        socket.ping().await;
        while *self.wants_tail.borrow() {
            let Some(messages) = self.ending.run_until_cancelled(socket.receive(PONG_TIMEOUT, MOST_MESSAGES)).await
            else {
                break;
            };
            let (mut chunk, mut newest) = (Chunk::default(), None);
            for message in messages? {
                if let Event::Labels { seq, .. } = chunk.add(&message, self.filter()) {
                    (last_seq, newest, *failures) = (last_seq.max(seq), newest.max(seq), 0);
                }
            }
            {
                let mut tail = lock(&self.tail);
                let ignores_pings = !socket.answers_pings() && connected_at.elapsed() >= PONG_TIMEOUT;
                *tail = Tail { is_connected: true, ignores_pings, newest: tail.newest.max(newest) };
            }
            // The count of `max_labels` is of labels in order.
            if self.capture.plan.ends.max_labels.is_none() {
                chunk.set_priorities(true);
                intake::send(self, chunks, chunk).await;
            }
            let mut progress = lock(&self.progress);
            if last_seq.is_some() && progress.seq >= last_seq {
                progress.silence(Time::now());
                self.wants_tail.send_replace(false);
            }
        }
        Ok(())
    }
}
