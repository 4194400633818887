//! Reads again from behind the cursor, to find labels that the live stream skipped.

use super::chunk::{Chunk, Event};
use super::feed::Feed;
use super::intake;
use super::progress::Sweep;
use crate::atproto::datetime::Time;
use crate::engine::source::{self, Sender};
use crate::locks::lock;
use crate::net::Fault;
use crate::net::stream::MOST_MESSAGES;
use anyhow::Result;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio_util::sync::CancellationToken;

const WHEN_SUSPECT: Duration = Duration::from_secs(2);
const WHEN_UNSETTLED: Duration = Duration::from_secs(20);
const WHEN_SETTLED: Duration = Duration::from_secs(900);
/// Each sweep repeats the last seconds, so on a stream full of gaps they are spaced out.
const LONGEST_WHEN_SUSPECT: Duration = Duration::from_secs(8);
/// How long the server may pause before the sweep has got to its end, unless it has been seen to pause for longer.
const USUAL_PAUSE: Duration = Duration::from_secs(3);
/// How long it reads on after that, since the skipped label may be the very last.
const LINGER: Duration = Duration::from_millis(200);

impl Feed {
    fn next_sweep(&self, even_if_settled: bool) -> Option<Sweep> {
        let settled = lock(&self.cursor).settled_seq;
        lock(&self.progress).sweep(settled, even_if_settled, Time::now())
    }

    pub(super) async fn sweep_when_due(self: &Arc<Self>) -> Result<()> {
        let (mut last, mut when_suspect) = (Instant::now(), WHEN_SUSPECT);
        while self.ending.run_until_cancelled(tokio::time::sleep(Duration::from_secs(1))).await.is_some() {
            let (is_suspect, is_replaying, live_for, has_live_labels) = {
                let progress = lock(&self.progress);
                let live_for = progress.live_since.map(|since| Time::now().since(since));
                (progress.is_suspect, progress.is_replaying, live_for, progress.has_live_labels)
            };
            // The end of a replay is read again once: when that can settle it, or at the end of a waiting call.
            let is_routine_due = last.elapsed() >= WHEN_UNSETTLED
                && (is_replaying || live_for >= Some(WHEN_UNSETTLED))
                && (has_live_labels || !self.capture.plan.ends.any() || last.elapsed() >= WHEN_SETTLED);
            let is_due = self.health.is_connected() && (is_routine_due || is_suspect && last.elapsed() >= when_suspect);
            if let Some(sweep) = self.next_sweep(last.elapsed() >= WHEN_SETTLED && !is_replaying).filter(|_| is_due) {
                when_suspect = if last.elapsed() < WHEN_UNSETTLED {
                    (when_suspect * 2).min(LONGEST_WHEN_SUSPECT)
                } else {
                    WHEN_SUSPECT
                };
                lock(&self.progress).is_suspect &= !sweep.is_at_head;
                self.sweep(sweep, &self.ending).await?;
                last = Instant::now();
            }
        }
        Ok(())
    }

    /// For a waiting call that ends by itself. What a stopped one leaves unsettled, the next call reads again.
    pub(super) async fn sweep_at_end(self: &Arc<Self>) -> Result<()> {
        let stop = &self.capture.context.job.stop;
        while let Some(sweep) = self.next_sweep(true).filter(|_| !stop.is_cancelled() && self.health.has_connected()) {
            // Some labelers drop every long connection, so it is worth a few tries.
            let (mut rest, mut tries) = (Some(sweep), 0);
            while let Some(sweep) = rest.filter(|_| tries < 2 && !stop.is_cancelled()) {
                rest = self.sweep(sweep, stop).await?;
                tries = if rest.is_some_and(|rest| rest.after > sweep.after) { 0 } else { tries + 1 };
            }
            if sweep.is_at_head || rest.is_some() {
                break;
            }
        }
        Ok(())
    }

    /// Returns what is left of the sweep if it was cut short.
    async fn sweep(self: &Arc<Self>, sweep: Sweep, end: &CancellationToken) -> Result<Option<Sweep>> {
        let (chunks, storing) = source::open(self, end);
        let mut reached = sweep.after;
        let reading = async {
            if let Err(fault) = self.read_again(sweep, chunks, &mut reached).await {
                tracing::debug!("reading {} again failed: {fault}", self.url);
            }
            Ok(())
        };
        tokio::try_join!(reading, storing)?;
        let is_complete = reached >= sweep.until;
        let settles = if is_complete { sweep.settles } else { sweep.settles.min(reached) };
        if settles > lock(&self.cursor).settled_seq {
            self.save(move |cursor| cursor.settled_seq = cursor.settled_seq.max(settles)).await?;
        }
        Ok((!is_complete).then_some(Sweep { after: reached, ..sweep }))
    }

    async fn read_again(&self, sweep: Sweep, chunks: Sender<Chunk>, reached: &mut i64) -> Result<(), Fault> {
        if self.is_over_allowance() {
            return Ok(());
        }
        let is_counted = self.capture.plan.ends.max_labels.is_some();
        let lingers = sweep.is_at_head && !is_counted && !lock(&self.progress).is_replaying;
        let (net, end) = (&self.capture.context.net, &chunks.closing);
        let longest_pause = USUAL_PAUSE.max((lock(&self.evidence).longest_pause() * 2).min(net.streams.timeout));
        let Some(_permit) = end.run_until_cancelled(self.permit(&self.capture.shares.sweeps)).await else {
            return Ok(());
        };
        let Some(socket) = end.run_until_cancelled(net.streams.subscribe(&self.url, Some(sweep.after))).await else {
            return Ok(());
        };
        let (mut socket, mut done_at) = (socket?, None);
        loop {
            let timeout = match *reached >= sweep.until {
                true if lingers => LINGER.saturating_sub(done_at.get_or_insert_with(Instant::now).elapsed()),
                true => Duration::ZERO,
                false => longest_pause,
            };
            if timeout.is_zero() || self.is_over_allowance() {
                return Ok(());
            }
            let messages =
                end.run_until_cancelled(socket.receive(timeout, MOST_MESSAGES)).await.transpose()?.unwrap_or_default();
            if messages.is_empty() {
                return Ok(());
            }
            let mut chunk = Chunk::default();
            for message in messages {
                let mark = chunk.mark();
                if let Event::Labels { seq: Some(seq), .. } = chunk.add(&message, self.filter()) {
                    *reached = seq.max(*reached);
                    if is_counted && seq > sweep.until {
                        chunk.undo(mark);
                    }
                }
            }
            chunk.set_priorities(false);
            intake::send(self, &chunks, chunk).await;
        }
    }
}
