//! Decides when a connection has caught up with its labeler. No frame says so, and a labeler may fall silent in the
//! middle of a replay, because it is loading its backlog or its next page.

use std::time::Duration;

/// A shorter silence is no pause.
pub const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
/// A labeler that was seen to pause with more to send may do so for at least this long.
const PAUSE_AFTER_MORE: Duration = Duration::from_secs(2);
/// A labeler answers pings while it looks up its first page.
const FIRST_PAGE: Duration = Duration::from_millis(500);
/// Fewer frames than this are not a page.
const SMALLEST_PAGE: usize = 10;

/// A second connection that asks for a `seq` beyond ours, to which a labeler with no more answers `FutureCursor`.
/// It can make a labeler load its whole backlog again, so a replay has only one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Probe {
    #[default]
    Unused,
    Running,
    AtHead,
    /// The labeler has at least this `seq`.
    More(i64),
    Unanswered,
}

/// What the connection for live labels has shown.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tail {
    pub is_connected: bool,
    /// The labeler took the connection, so it is not blocked, and yet it answers no ping.
    pub ignores_pings: bool,
    pub newest: Option<i64>,
}

/// How a connection stands while it is silent.
#[derive(Debug, Clone, Copy, Default)]
pub struct Silence {
    pub length: Duration,
    /// The highest that has been read.
    pub seq: Option<i64>,
    /// A pong or a ping has come since the last frame.
    pub is_answered: bool,
    pub answers_pings: bool,
    /// The frame at the cursor has not come, so the labeler may have been rebuilt.
    pub lacks_anchor: bool,
    pub tail: Tail,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Wait,
    OpenTail,
    Probe,
    CaughtUp,
    /// There is no evidence to be had, for this reason.
    Assume(&'static str),
}

/// What is known of one replay, which may take several connections.
#[derive(Debug, Default)]
pub struct Evidence {
    timeout: Duration,
    /// The caller ends on idleness, or passes over old labels until then. So even a labeler that seems to have nothing is asked.
    pub is_decisive: bool,
    pub probe: Probe,
    frames: usize,
    longest_pause: Duration,
    /// A labeler that answers pings in a pause gives no sign that it is one.
    longest_answered_pause: Duration,
}

impl Evidence {
    pub fn new(timeout: Duration, is_decisive: bool) -> Self {
        Self { timeout, is_decisive, ..Self::default() }
    }

    pub fn longest_pause(&self) -> Duration {
        self.longest_pause
    }

    /// The next connection begins another replay, from a labeler with the same habits.
    pub fn restart(&mut self) {
        (self.probe, self.frames) = (Probe::Unused, 0);
    }

    /// A replay went on after a `pause` that was taken for its end. A probe that got no answer would get none again.
    pub fn was_only_slow(&mut self, pause: Duration, was_probed_in_vain: bool) {
        if pause < self.timeout {
            self.frames(0, pause, true);
            self.probe = if was_probed_in_vain { Probe::Unanswered } else { self.probe };
        }
    }

    /// Frames have ended a silence.
    pub fn frames(&mut self, count: usize, silence: Duration, was_answered: bool) {
        self.frames += count;
        if silence >= SHORTEST_PAUSE {
            self.longest_pause = self.longest_pause.max(silence);
            if was_answered {
                self.longest_answered_pause = self.longest_answered_pause.max(silence);
            }
        }
    }

    pub fn next_step(&self, silence: Silence) -> Step {
        let Silence { length, seq, is_answered, answers_pings, lacks_anchor, tail } = silence;
        let probed = if let Probe::More(seq) = self.probe { Some(seq) } else { None };
        let is_behind = tail.newest.max(probed) > seq;
        let outlasts = |pause: Duration| length >= (pause * 2).max(probed.map_or(Duration::ZERO, |_| PAUSE_AFTER_MORE));
        let may_probe = self.probe == Probe::Unused && seq.is_some();
        if length < SHORTEST_PAUSE {
            Step::Wait
        } else if self.probe == Probe::AtHead || (tail.newest.is_some() && !is_behind && !lacks_anchor) {
            Step::CaughtUp
        } else if length >= self.timeout {
            match (is_behind, is_answered) {
                (true, _) => Step::Assume("it has newer labels but has sent none"),
                (false, false) => Step::Assume("it has sent nothing and answered no ping"),
                (false, true) => Step::CaughtUp,
            }
        } else if is_behind || self.probe == Probe::Running {
            Step::Wait
        } else if is_answered {
            if may_probe && (self.is_decisive || lacks_anchor || self.frames >= SMALLEST_PAGE) {
                Step::Probe
            } else if may_probe && self.frames == 0 && length < FIRST_PAGE {
                Step::Wait
            } else if self.probe == Probe::Unanswered && self.frames == 0 && outlasts(self.longest_answered_pause) {
                Step::Assume("it answers pings, but has sent nothing and does not say whether it has labels")
            } else if outlasts(self.longest_answered_pause) {
                Step::CaughtUp
            } else {
                Step::Wait
            }
        } else if answers_pings || (self.frames == 0 && !lacks_anchor) {
            Step::Wait
        } else if !tail.ignores_pings {
            Step::OpenTail
        } else if may_probe {
            Step::Probe
        } else if probed.is_some() && outlasts(self.longest_pause) {
            Step::CaughtUp
        } else {
            Step::Wait
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(45);

    fn unanswered(millis: u64, seq: i64) -> Silence {
        Silence { length: Duration::from_millis(millis), seq: Some(seq), ..Silence::default() }
    }

    fn answered(millis: u64, seq: i64) -> Silence {
        Silence { is_answered: true, answers_pings: true, ..unanswered(millis, seq) }
    }

    #[test]
    fn a_quiet_labeler_that_answers_is_caught_up_at_once() {
        let mut evidence = Evidence::new(TIMEOUT, true);
        assert_eq!(evidence.next_step(answered(100, 0)), Step::Probe);
        evidence.probe = Probe::AtHead;
        assert_eq!(evidence.next_step(answered(100, 0)), Step::CaughtUp);
    }

    #[test]
    fn a_labeler_that_says_nothing_gets_the_whole_timeout() {
        let evidence = Evidence::new(TIMEOUT, true);
        assert_eq!(evidence.next_step(unanswered(44_000, 0)), Step::Wait);
        assert!(matches!(evidence.next_step(unanswered(45_000, 0)), Step::Assume(_)));
    }

    #[test]
    fn a_blocked_labeler_is_not_asked_for_its_backlog_again() {
        let mut evidence = Evidence::new(TIMEOUT, true);
        evidence.frames(115, Duration::from_secs(2), false);
        let tail = Tail { is_connected: true, ..Tail::default() };
        for silence in [unanswered(9000, 115), Silence { tail, ..unanswered(9000, 115) }] {
            assert_eq!(evidence.next_step(silence), Step::OpenTail);
        }
        evidence.frames(99_885, Duration::from_secs(9), false);
        evidence.probe = Probe::Unanswered;
        assert_eq!(evidence.next_step(answered(100, 100_000)), Step::CaughtUp);
    }

    #[test]
    fn a_labeler_that_pauses_between_pages_gets_twice_its_longest_pause() {
        let mut evidence = Evidence::new(TIMEOUT, false);
        evidence.frames(100, Duration::ZERO, false);
        assert_eq!(evidence.next_step(answered(100, 100)), Step::Probe);
        evidence.probe = Probe::More(201);
        assert_eq!(evidence.next_step(answered(30_000, 100)), Step::Wait);
        evidence.frames(200, Duration::from_secs(3), true);
        assert_eq!([5900, 6000].map(|millis| evidence.next_step(answered(millis, 300))), [Step::Wait, Step::CaughtUp]);
    }

    #[test]
    fn a_labeler_that_has_sent_nothing_gets_time_for_its_first_page() {
        let evidence = Evidence::new(TIMEOUT, false);
        assert_eq!([499, 500].map(|millis| evidence.next_step(answered(millis, 0))), [Step::Wait, Step::CaughtUp]);
    }

    #[test]
    fn a_labeler_that_was_slow_to_start_gets_longer_the_next_time() {
        let mut evidence = Evidence::new(TIMEOUT, true);
        evidence.was_only_slow(Duration::from_secs(3), true);
        assert_eq!(evidence.next_step(answered(5900, 100)), Step::Wait);
        assert!(matches!(evidence.next_step(answered(6000, 100)), Step::Assume(_)));
    }

    #[test]
    fn a_labeler_that_ignores_pings_is_judged_by_the_probe() {
        let mut evidence = Evidence::new(TIMEOUT, true);
        evidence.frames(2, Duration::ZERO, false);
        let tail = Tail { is_connected: true, ignores_pings: true, newest: None };
        let silence = Silence { tail, ..unanswered(3000, 2) };
        assert_eq!(evidence.next_step(silence), Step::Probe);
        for (probe, step) in
            [(Probe::AtHead, Step::CaughtUp), (Probe::More(2), Step::CaughtUp), (Probe::Unanswered, Step::Wait)]
        {
            evidence.probe = probe;
            assert_eq!(evidence.next_step(silence), step);
        }
    }

    #[test]
    fn a_live_label_shows_where_the_replay_ends() {
        let (evidence, tail) = (Evidence::new(TIMEOUT, true), Tail { newest: Some(500), ..Tail::default() });
        assert_eq!(evidence.next_step(Silence { tail, ..answered(9000, 499) }), Step::Wait);
        assert!(matches!(evidence.next_step(Silence { tail, ..answered(45_000, 499) }), Step::Assume(_)));
        assert_eq!(evidence.next_step(Silence { tail, ..unanswered(100, 500) }), Step::CaughtUp);
    }
}
