//! What one source of a job is doing.

use crate::atproto::datetime::Time;
use std::time::{Duration, Instant};

const RATE_WINDOW: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Connecting,
    Replaying,
    Live,
    Reconnecting {
        at: Time,
    },
    /// Its stream is closed, and the job is finishing its fetches.
    Finishing,
}

#[derive(Debug, Clone, Default)]
pub struct SourceStatus {
    pub source: String,
    pub state: State,
    /// What is stored, not what is received.
    pub cursor: Option<i64>,
    /// When the newest event of the replay was made.
    pub reached: Option<Time>,
    pub received: u64,
    pub stored: u64,
    pub rejected: u64,
    /// A watch's commits that were due a check and went on without one, and those that followed a gap.
    pub unchecked: u64,
    pub revision_gaps: u64,
    pub last_error: Option<String>,
    /// It has never connected, and the last fault says that there is no such source.
    pub is_misnamed: bool,
    /// A relay lists it, and nobody has named it. Its being down is no cause for alarm.
    pub is_listed: bool,
    pub notes: Vec<String>,
    /// Two earlier readings of `received`, the older first.
    marks: Option<[(Instant, u64); 2]>,
}

impl SourceStatus {
    pub fn new(source: String) -> Self {
        Self { source, ..Self::default() }
    }

    pub fn count_received(&mut self, count: usize) {
        let now = (Instant::now(), self.received);
        let marks = self.marks.get_or_insert([now; 2]);
        if marks[1].0.elapsed() > RATE_WINDOW {
            *marks = [if marks[1].0.elapsed() > 2 * RATE_WINDOW { now } else { marks[1] }, now];
        }
        self.received += count as u64;
    }

    /// How far behind the present it is, in whole seconds, where that is known.
    pub fn lag(&self) -> Option<Duration> {
        match self.state {
            State::Live => Some(Duration::ZERO),
            State::Replaying => self.reached.map(|reached| Duration::from_secs(Time::now().since(reached).as_secs())),
            _ => None,
        }
    }

    /// Over the last few seconds.
    pub fn received_per_second(&self) -> f64 {
        match self.marks {
            Some([(since, count), newer]) if newer.0.elapsed() < 2 * RATE_WINDOW => {
                (self.received - count) as f64 / since.elapsed().as_secs_f64().max(1.0)
            }
            _ => 0.0,
        }
    }
}
