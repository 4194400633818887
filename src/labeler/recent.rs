//! The newest frames, which all consumers share. One that is further behind reads the table, so none has a queue.

use crate::atproto::label_fields::labels_frame;
use crate::store::issued_labels::Served;
use bytes::Bytes;
use std::collections::VecDeque;

const MOST_FRAMES: usize = 4096;

/// Every frame after `floor`, up to `head`.
pub struct Recent {
    floor: i64,
    pub head: i64,
    frames: VecDeque<(i64, Bytes)>,
}

/// A frame for each `seq`.
pub fn frames_of(labels: &[Served]) -> Vec<(i64, Bytes)> {
    let frame = |same: &[Served]| labels_frame(same[0].seq, same.iter().map(|label| (&label.fields, &label.sig[..])));
    labels.chunk_by(|left, right| left.seq == right.seq).map(|same| (same[0].seq, frame(same).into())).collect()
}

impl Recent {
    pub fn new(head: i64) -> Self {
        Self { floor: head, head, frames: VecDeque::new() }
    }

    /// Takes all the frames from the last head to the new one.
    pub fn extend(&mut self, frames: Vec<(i64, Bytes)>, head: i64) {
        self.frames.extend(frames);
        let excess = self.frames.len().saturating_sub(MOST_FRAMES);
        (self.floor, self.head) = (self.frames.drain(..excess).next_back().map_or(self.floor, |(seq, _)| seq), head);
    }

    /// The frames after `cursor`, if it has them all.
    pub fn after(&self, cursor: i64) -> Option<Vec<(i64, Bytes)>> {
        let first = self.frames.partition_point(|(seq, _)| *seq <= cursor);
        (cursor >= self.floor).then(|| self.frames.range(first..).cloned().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_answers_only_for_cursors_after_which_it_lacks_no_frame() {
        let mut recent = Recent::new(10);
        recent.extend((11..=5000).map(|seq| (2 * seq, Bytes::new())).collect(), 10_000);
        let first_after = |cursor| recent.after(cursor).map(|frames| frames.first().map(|(seq, _)| *seq));
        assert_eq!(
            [1807, 1808, 9999, 10_000].map(first_after),
            [None, Some(Some(1810)), Some(Some(10_000)), Some(None)]
        );
    }
}
