//! What has been read of a stream, and which part of that cannot yet be trusted to be complete.
//!
//! Ozone's live stream skips a label whose transaction commits after a later one's. A replay has it.
//! So a stretch is *settled* once it has been replayed well after it was written.

use crate::atproto::datetime::Time;
use crate::store::cursors::Cursor;
use std::collections::VecDeque;
use std::time::Duration;

/// A transaction that is still open after this long is not expected.
const SETTLING_TIME: Duration = Duration::from_secs(15);
/// A replay turns into the live stream without a sign, so its last frames never count as replayed.
const UNTRUSTED_FRAMES: usize = 1000;
/// After a silence, this many frames are live whatever their labels' dates say.
const LIVE_AFTER_SILENCE: usize = 100;
const CLOCK_SKEW: Duration = Duration::from_secs(300);

/// The frames after `from`, up to `to`, were replayed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Replayed {
    from: i64,
    to: i64,
}

impl Replayed {
    fn extend(replayed: Option<Self>, settled: i64) -> i64 {
        replayed.filter(|replayed| settled >= replayed.from).map_or(settled, |replayed| settled.max(replayed.to))
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Advance {
    seq: i64,
    anchor: Option<i64>,
    /// Where the reading began, for a stream that was joined live.
    floor: i64,
    replayed: Option<Replayed>,
}

impl Advance {
    pub fn apply(self, cursor: &mut Cursor) {
        (cursor.seq, cursor.anchor, cursor.updated_at) = (self.seq, self.anchor, Time::now());
        cursor.settled_seq = Replayed::extend(self.replayed, cursor.settled_seq.max(self.floor));
    }
}

/// A stretch to read again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sweep {
    pub after: i64,
    pub until: i64,
    pub settles: i64,
    /// It ends at the present, rather than at the start of a replay.
    pub is_at_head: bool,
}

pub struct Progress {
    /// The highest seen, and the fingerprint of its frame.
    pub seq: Option<i64>,
    pub anchor: Option<i64>,
    floor: i64,
    /// The run of old frames that is under way: where it began, and the last `seq` and size of its newest chunks.
    run_from: i64,
    run_tail: VecDeque<(i64, usize)>,
    replayed: Option<Replayed>,
    /// Labels made before this were not made while we listened.
    listening_since: Time,
    frames_since_silence: Option<usize>,
    /// What `seq` was at times within the settling time, and at the last time before it.
    history: VecDeque<(Time, i64)>,
    pub newest_made_at: Option<Time>,
    pub is_replaying: bool,
    /// Since when the present connection has been at the head of the stream.
    pub live_since: Option<Time>,
    /// Whether any label has come while it was.
    pub has_live_labels: bool,
    /// A reconnect or a gap in `seq` makes a sweep worth doing soon.
    pub is_suspect: bool,
}

impl Progress {
    /// `None` joins the stream live.
    pub fn new(cursor: Option<&Cursor>, now: Time) -> Self {
        Self {
            seq: cursor.map(|cursor| cursor.seq),
            anchor: cursor.and_then(|cursor| cursor.anchor),
            floor: 0,
            run_from: cursor.map_or(0, |cursor| cursor.seq),
            run_tail: VecDeque::new(),
            replayed: None,
            listening_since: now,
            frames_since_silence: cursor.is_none().then_some(0),
            history: cursor.map(|cursor| (cursor.updated_at, cursor.seq)).into_iter().collect(),
            newest_made_at: None,
            is_replaying: false,
            live_since: None,
            has_live_labels: false,
            is_suspect: false,
        }
    }

    /// Says whether the frame is beyond all earlier ones.
    pub fn frame(&mut self, seq: i64, anchor: Option<i64>) -> bool {
        match self.seq {
            Some(highest) if seq <= highest => return false,
            Some(highest) => self.is_suspect |= seq - 1 > highest && self.live_since.is_some(),
            None => (self.floor, self.run_from) = ((seq - 1).max(0), (seq - 1).max(0)),
        }
        (self.seq, self.anchor) = (Some(seq), anchor);
        true
    }

    /// Ends a chunk whose oldest label was `made_at`. Returns whether it is live, and what storing it achieves.
    pub fn chunk(&mut self, frames: usize, made_at: Option<Time>, now: Time) -> (bool, Option<Advance>) {
        let is_fresh = made_at.is_some_and(|at| at >= self.listening_since && at <= now.plus(CLOCK_SKEW));
        self.frames_since_silence = self.frames_since_silence.map(|count| count + frames);
        let is_live = is_fresh || self.frames_since_silence.is_some_and(|count| count <= LIVE_AFTER_SILENCE);
        (self.is_replaying, self.live_since) = (!is_live, is_live.then(|| self.live_since.unwrap_or(now)));
        self.has_live_labels |= is_live;
        let Some(seq) = self.seq else { return (is_live, None) };

        if is_fresh || self.frames_since_silence.is_some() {
            self.end_run();
        } else {
            self.run_tail.push_back((seq, frames));
            while self.run_tail.iter().skip(1).map(|(_, frames)| frames).sum::<usize>() >= UNTRUSTED_FRAMES {
                self.replayed = self.run_tail.pop_front().map(|(to, _)| Replayed { from: self.run_from, to });
            }
        }
        match self.history.back_mut() {
            Some((at, latest)) if *at > now => *latest = seq,
            _ => self.history.push_back((now.plus(Duration::from_secs(1)), seq)),
        }
        while self.history.get(1).is_some_and(|(at, _)| now.since(*at) > SETTLING_TIME) {
            self.history.pop_front();
        }
        (is_live, Some(Advance { seq, anchor: self.anchor, floor: self.floor, replayed: self.replayed }))
    }

    pub fn silence(&mut self, since: Time) {
        self.end_run();
        (self.is_replaying, self.frames_since_silence, self.listening_since) = (false, Some(0), since);
        self.live_since.get_or_insert(since);
    }

    /// The connection began at `from`, before the cursor, and has now reached the cursor.
    pub fn read_again_from(&mut self, from: i64) {
        self.run_from = self.run_from.min(from);
    }

    /// For a replay that has ended with no live label on the second connection. If it is old, all of it was replayed.
    pub fn settle_replay(&mut self, now: Time) {
        let is_old = self.newest_made_at.is_some_and(|at| now.since(at) > CLOCK_SKEW);
        if let Some(&(to, _)) = self.run_tail.back().filter(|_| is_old) {
            self.replayed = Some(Replayed { from: self.run_from, to });
        }
    }

    /// What was missed while disconnected now comes as a replay.
    pub fn connect(&mut self, is_first: bool, now: Time) {
        // A replay skips nothing, so one that is only taken up again gives no cause for a sweep.
        self.is_suspect |= !is_first && self.live_since.is_some();
        self.live_since = None;
        if self.seq.is_some() {
            self.frames_since_silence = None;
        }
        if !self.is_replaying {
            self.listening_since = now;
        }
    }

    /// Old labels pour in after a silence: a replay that had stalled, or a live stream with odd dates.
    /// Only on a new connection are they known to be a replay.
    pub fn is_ambiguous(&self) -> bool {
        self.is_replaying && self.frames_since_silence.is_some()
    }

    fn end_run(&mut self) {
        self.run_from = self.seq.unwrap_or(0);
        self.run_tail.clear();
    }

    /// What to read again, given the stored `settled`. With `even_if_settled` there is always something.
    pub fn sweep(&self, settled: i64, even_if_settled: bool, now: Time) -> Option<Sweep> {
        let (seq, after) = (self.seq?, Replayed::extend(self.replayed, settled.max(self.floor)));
        if let Some(Replayed { from, to }) = self.replayed.filter(|replayed| after < replayed.from) {
            return Some(Sweep { after, until: from, settles: to, is_at_head: false });
        }
        let aged = self.history.iter().rfind(|(at, _)| now.since(*at) > SETTLING_TIME).map_or(after, |(_, seq)| *seq);
        (even_if_settled || (after < seq && self.live_since.is_some())).then_some(Sweep {
            after,
            until: seq,
            settles: aged.max(after),
            is_at_head: true,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Time = Time(1_000_000_000_000);

    fn read(progress: &mut Progress, cursor: &mut Cursor, chunks: std::ops::Range<i64>, made_at: Time) {
        for chunk in chunks {
            assert!(progress.frame((chunk + 1) * 100, None));
            progress.chunk(100, Some(made_at), NOW).1.unwrap().apply(cursor);
        }
    }

    #[test]
    fn a_replay_settles_all_but_its_end() {
        let mut cursor = Cursor::default();
        let mut progress = Progress::new(Some(&cursor), NOW);
        read(&mut progress, &mut cursor, 0..50, Time(0));
        assert_eq!((cursor.seq, cursor.settled_seq), (5000, 4000));
        assert_eq!(progress.sweep(cursor.settled_seq, false, NOW), None);
        progress.silence(NOW);
        assert_eq!(
            progress.sweep(4000, false, NOW),
            Some(Sweep { after: 4000, until: 5000, settles: 4000, is_at_head: true })
        );
        assert_eq!(progress.sweep(4000, false, NOW.plus(SETTLING_TIME * 2)).unwrap().settles, 5000);
    }

    #[test]
    fn a_replay_that_is_known_to_have_ended_is_settled_whole_if_it_is_old() {
        for (made_at, after) in [(Time(0), 5000), (NOW.minus(SETTLING_TIME), 4000)] {
            let mut cursor = Cursor::default();
            let mut progress = Progress::new(Some(&cursor), NOW);
            read(&mut progress, &mut cursor, 0..50, made_at);
            progress.newest_made_at = Some(made_at);
            progress.settle_replay(NOW);
            assert_eq!(progress.sweep(cursor.settled_seq, true, NOW).unwrap().after, after);
        }
    }

    #[test]
    fn a_stretch_that_was_read_again_is_settled_with_the_replay_after_it() {
        let mut cursor = Cursor { seq: 1000, settled_seq: 900, ..Cursor::default() };
        let mut progress = Progress::new(Some(&cursor), NOW);
        progress.read_again_from(900);
        read(&mut progress, &mut cursor, 10..50, Time(0));
        assert_eq!(cursor.settled_seq, 4000);
    }

    #[test]
    fn a_live_flood_settles_nothing() {
        let mut cursor = Cursor::default();
        let mut progress = Progress::new(Some(&cursor), NOW);
        read(&mut progress, &mut cursor, 0..50, NOW);
        assert_eq!(cursor.settled_seq, 0);
    }

    #[test]
    fn a_replay_does_not_settle_the_live_stretch_before_it() {
        let mut cursor = Cursor { seq: 1000, settled_seq: 900, ..Cursor::default() };
        let mut progress = Progress::new(Some(&cursor), NOW);
        read(&mut progress, &mut cursor, 10..50, Time(0));
        assert_eq!(cursor.settled_seq, 900);
        assert_eq!(
            progress.sweep(900, false, NOW),
            Some(Sweep { after: 900, until: 1000, settles: 4000, is_at_head: false })
        );
    }
}
