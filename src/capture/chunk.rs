//! Turns the messages that arrived together into labels and rejects.

use super::progress::Advance;
use crate::atproto::datetime::Time;
use crate::atproto::frame::{Frame, MAX_FRAME_BYTES, describe_notice};
use crate::atproto::label::LabelsBody;
use crate::config::Shard;
use crate::engine::batch::Item;
use crate::store::labels::Incoming;
use crate::store::queue::Priority;
use crate::store::rejects::Reject;
use tokio::sync::OwnedSemaphorePermit;

#[derive(Default)]
pub struct Chunk {
    pub labels: Vec<Incoming>,
    pub rejects: Vec<Reject>,
    /// Where the cursor may go once this is stored.
    pub advance: Option<Advance>,
    pub is_live: bool,
    pub frames: usize,
    /// Of the messages, as a measure of the memory that this holds.
    pub bytes: usize,
    /// When its first label was made, filtered out or not.
    pub made_at: Option<Time>,
    pub newest_made_at: Option<Time>,
    /// A listed labeler's part of the shared backlog, which is held until the chunk's commit begins.
    pub _permit: Option<OwnedSemaphorePermit>,
}

/// Which labels to keep.
#[derive(Clone, Copy)]
pub struct Filter<'a> {
    pub values: Option<&'a [String]>,
    pub shard: Shard,
    /// Drops the labels of every other `src`, takedowns too.
    pub src: Option<&'a str>,
    pub catch_up: Option<CatchUp>,
}

/// Stands in for the cursor of a live start whose connection was lost before its first label.
#[derive(Clone, Copy)]
pub struct CatchUp {
    pub made_since: Time,
    /// Where the stream was found to end. Whatever follows is new, however it is dated.
    pub until: Option<i64>,
}

/// What one message was.
pub enum Event {
    Labels { seq: Option<i64>, anchor: Option<i64>, all: usize, wanted: usize },
    Info { name: String, text: String },
    Error { name: String, text: String },
    Other,
}

impl Item for Chunk {
    fn weight(&self) -> usize {
        self.bytes
    }

    fn is_urgent(&self) -> bool {
        self.is_live
    }
}

impl Chunk {
    pub fn merge(chunks: Vec<Self>) -> Self {
        let labels = Vec::with_capacity(chunks.iter().map(|chunk| chunk.labels.len()).sum());
        let mut merged = Self { labels, ..Self::default() };
        for chunk in chunks {
            merged.labels.extend(chunk.labels);
            merged.rejects.extend(chunk.rejects);
            merged.advance = chunk.advance.or(merged.advance);
            merged.is_live |= chunk.is_live;
            merged.bytes += chunk.bytes;
        }
        merged
    }

    pub fn add(&mut self, message: &[u8], filter: Filter) -> Event {
        self.frames += 1;
        self.bytes += message.len();
        match Frame::parse(message) {
            Ok(Frame::Message { kind: "#labels", body }) => self.add_labels(message, LabelsBody::decode(body), filter),
            Ok(Frame::Info { name, message }) => {
                Event::Info { name: name.to_owned(), text: describe_notice(name, message) }
            }
            Ok(Frame::Error { name, message }) => {
                Event::Error { name: name.to_owned(), text: describe_notice(name, message) }
            }
            Ok(Frame::Message { .. } | Frame::Unknown) => Event::Other,
            Err(why) => {
                self.rejects.push(Reject::of_frame(None, message, why.0));
                Event::Other
            }
        }
    }

    fn add_labels(&mut self, message: &[u8], body: LabelsBody, filter: Filter) -> Event {
        let LabelsBody { seq, labels, unreadable, fault } = body;
        self.rejects.extend(unreadable.into_iter().map(|(bytes, why)| Reject {
            seq,
            reason: why.0,
            bytes: bytes.to_vec(),
        }));
        if fault.is_some() || message.len() > MAX_FRAME_BYTES {
            self.rejects.push(Reject::of_frame(seq, message, fault.map(|why| why.0).unwrap_or_default()));
        }
        let (anchor, all, mut wanted) = (labels.last().map(|label| label.fingerprint), labels.len(), 0);
        for label in labels {
            self.made_at = Some(self.made_at.map_or(label.cts, |at| at.min(label.cts)));
            self.newest_made_at = self.newest_made_at.max(Some(label.cts));
            if filter.src.is_some_and(|src| src != label.src) {
                continue;
            }
            let is_wanted = filter.values.is_none_or(|values| values.contains(&label.val))
                && filter.shard.holds(&label.uri)
                && filter
                    .catch_up
                    .is_none_or(|up| label.cts >= up.made_since || up.until.is_some_and(|until| seq > Some(until)));
            wanted += usize::from(is_wanted);
            if is_wanted || label.is_takedown() {
                self.labels.push(Incoming::new(label, seq, is_wanted));
            }
        }
        Event::Labels { seq, anchor, all, wanted }
    }

    pub fn mark(&self) -> (usize, usize) {
        (self.labels.len(), self.rejects.len())
    }

    /// Forgets what was added since `mark`.
    pub fn undo(&mut self, (labels, rejects): (usize, usize)) {
        self.labels.truncate(labels);
        self.rejects.truncate(rejects);
    }

    pub fn set_priorities(&mut self, is_live: bool) {
        let now = Time::now();
        self.is_live = is_live;
        for item in &mut self.labels {
            item.priority = if is_live { Priority::Live } else { Priority::by_age(item.label.cts, now) };
        }
    }
}
