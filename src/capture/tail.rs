//! A second connection that stores live labels while the first is still replaying. It moves no cursor:
//! the replay meets the same labels later, and drops them as duplicates.

use super::chunk::{Chunk, Event};
use super::feed::Feed;
use super::intake::{self, Intake};
use crate::atproto::datetime::Time;
use crate::locks::lock;
use crate::net::stream::MOST_MESSAGES;
use crate::net::{Fault, retry};
use anyhow::Result;
use std::sync::Arc;
use std::time::Duration;

impl Feed {
    pub(super) async fn tail_when_behind(self: &Arc<Self>) -> Result<()> {
        // The count of `max_labels` is of labels in order.
        if self.capture.plan.ends.max_labels.is_some() {
            return Ok(());
        }
        let (intake, storing) = intake::open(self);
        let reading = async move {
            let (mut wanted, mut failures) = (self.wants_tail.subscribe(), 0);
            while self.ending.run_until_cancelled(wanted.wait_for(|wants| *wants)).await.is_some() {
                if let Err(fault) = self.tail(&intake, &mut failures).await {
                    failures += 1;
                    self.capture
                        .context
                        .job
                        .log
                        .debug(format_args!("the live connection to {} failed: {fault}", self.url));
                    self.ending
                        .run_until_cancelled(tokio::time::sleep(retry::RECONNECT.after_fault(failures, &fault)))
                        .await;
                }
            }
            Ok(())
        };
        tokio::try_join!(reading, storing).map(drop)
    }

    async fn tail(&self, intake: &Intake, failures: &mut u32) -> Result<(), Fault> {
        let Some(socket) = self.ending.run_until_cancelled(self.capture.context.net.subscribe(&self.url, None)).await
        else {
            return Ok(());
        };
        let (mut socket, mut last_seq) = (socket?, None);
        while *self.wants_tail.borrow() {
            let Some(messages) =
                self.ending.run_until_cancelled(socket.receive(Duration::from_secs(1), MOST_MESSAGES)).await
            else {
                break;
            };
            let mut chunk = Chunk::default();
            for message in messages? {
                if let Event::Labels { seq, .. } = chunk.add(&message, self.filter()) {
                    (last_seq, *failures) = (last_seq.max(seq), 0);
                }
            }
            chunk.set_priorities(true);
            intake.send(chunk).await;
            let mut progress = lock(&self.progress);
            if last_seq.is_some() && progress.seq >= last_seq {
                progress.silence(Time::now());
                self.wants_tail.send_replace(false);
            }
        }
        Ok(())
    }
}
