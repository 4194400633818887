//! The firehose's events on their way to the database, and the position that they lead to.

use crate::atproto::datetime::Time;
use crate::atproto::repo_event::RepoEvent;
use crate::engine::Start;
use crate::engine::batch::Item;
use crate::store::cursors::Cursor;
use crate::store::rejects::Reject;

/// About what an event takes in memory, beside its records.
const EVENT_BYTES: usize = 600;
/// A record takes several times its size as JSON and in the rules' columns.
const RECORD_EXPANSION: usize = 6;

/// How far the stream has been read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Position {
    /// `None` is the present.
    pub seq: Option<i64>,
    /// Stands in for `seq` after a live start on a host that has sent nothing yet: earlier events are skipped.
    pub since: Option<Time>,
}

impl Position {
    pub const START: Self = Self { seq: Some(0), since: None };

    pub fn at(start: Start, stored: Option<&Cursor>) -> Self {
        match (start, stored) {
            (Start::After(seq), _) => Self { seq: Some(seq), since: None },
            (Start::Resume, Some(cursor)) => Self { seq: Some(cursor.seq), since: cursor.since },
            _ => Self { seq: None, since: None },
        }
    }

    pub fn cursor(self) -> Option<Cursor> {
        Some(Cursor { since: self.since, ..Cursor::at(self.seq?) })
    }
}

/// What arrived together, and the position that it leads to.
pub struct Chunk {
    pub events: Vec<RepoEvent>,
    pub rejects: Vec<Reject>,
    /// Jetstream's events by their fingerprints, each with the time that the stream had reached.
    pub seen: Vec<(Time, i64)>,
    pub position: Position,
    /// The host has started its numbers anew.
    pub is_reset: bool,
}

impl Item for Chunk {
    fn weight(&self) -> usize {
        let ops = self.events.iter().flat_map(RepoEvent::ops);
        EVENT_BYTES * self.events.len()
            + ops.map(|op| 200 + RECORD_EXPANSION * op.cbor.as_ref().map_or(0, Vec::len)).sum::<usize>()
    }

    fn ends_batch(&self) -> bool {
        self.is_reset
    }
}

impl Chunk {
    pub fn followed_by(mut self, next: Self) -> Self {
        self.events.extend(next.events);
        self.rejects.extend(next.rejects);
        self.seen.extend(next.seen);
        Self { position: next.position, is_reset: next.is_reset, ..self }
    }

    pub fn empty(position: Position) -> Self {
        Self { events: Vec::new(), rejects: Vec::new(), seen: Vec::new(), position, is_reset: false }
    }
}
