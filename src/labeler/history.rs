//! Reads another labeler's stream up to its end.

use crate::atproto::frame::{Frame, describe_notice};
use crate::atproto::label::{Label, LabelsBody};
use crate::net::Fault;
use crate::net::stream::{MOST_MESSAGES, SILENCE, Socket, StreamUrl, Streams};
use std::time::{Duration, Instant};

/// How long a labeler gets to answer `FutureCursor`, once it has answered a ping.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct History<'a> {
    streams: &'a Streams,
    url: &'a StreamUrl,
    socket: Socket,
    /// The highest `seq` so far.
    pub cursor: i64,
    /// The labeler has confirmed the end, rather than just fallen silent.
    pub is_complete: bool,
}

impl<'a> History<'a> {
    pub async fn open(streams: &'a Streams, url: &'a StreamUrl, cursor: i64) -> Result<Self, Fault> {
        Ok(Self { streams, url, socket: streams.subscribe(url, Some(cursor)).await?, cursor, is_complete: false })
    }

    /// The next labels with their `seq`, or `None` at the end. A label that cannot be read is an error.
    pub async fn next(&mut self) -> Result<Option<Vec<(i64, Label)>>, Fault> {
        let (silent_since, mut has_probed) = (Instant::now(), false);
        loop {
            let messages = self.socket.receive(SILENCE / 5, MOST_MESSAGES).await?;
            if !messages.is_empty() {
                return messages.iter().try_fold(Vec::new(), |labels, message| self.add(message, labels)).map(Some);
            }
            // A labeler that loads its backlog answers no ping meanwhile, and a second connection would double that.
            if self.socket.is_answered() && !std::mem::replace(&mut has_probed, true) {
                self.is_complete = tokio::time::timeout(PROBE_TIMEOUT, self.is_at_head()).await == Ok(Ok(true));
            }
            if self.is_complete || silent_since.elapsed() > self.streams.timeout {
                return Ok(None);
            }
            self.socket.ping().await;
        }
    }

    async fn is_at_head(&mut self) -> Result<bool, Fault> {
        let mut probe = self.streams.subscribe(self.url, Some(self.cursor + 1)).await?;
        let messages = probe.receive(PROBE_TIMEOUT, 1).await?;
        Ok(messages
            .iter()
            .any(|message| matches!(Frame::parse(message), Ok(Frame::Error { name: "FutureCursor", .. }))))
    }

    fn add(&mut self, message: &[u8], mut labels: Vec<(i64, Label)>) -> Result<Vec<(i64, Label)>, Fault> {
        let unreadable = |why| Fault::Refused(format!("a frame after seq {} cannot be read: {why}", self.cursor));
        match Frame::parse(message).map_err(unreadable)? {
            Frame::Message { kind: "#labels", body } => {
                let LabelsBody { seq, labels: new, unreadable: wrong, fault } = LabelsBody::decode(body);
                fault.or(wrong.into_iter().next().map(|(_, why)| why)).map_or(Ok(()), |why| Err(unreadable(why)))?;
                if let Some(seq) = seq.filter(|seq| *seq > self.cursor) {
                    labels.extend(new.into_iter().map(|label| (seq, label)));
                    self.cursor = seq;
                }
            }
            Frame::Error { name, message } => {
                let why = format!("the labeler sent the error {}", describe_notice(name, message));
                return Err(if name == "FutureCursor" { Fault::Refused(why) } else { Fault::Failed(why) });
            }
            _ => {}
        }
        Ok(labels)
    }
}
