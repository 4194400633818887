//! Follows the accounts' revisions, to notice a commit that the firehose has left out, and one that it brings again.

use crate::atproto::datetime::Time;
use crate::atproto::repo_event::RepoEvent;
use std::collections::HashSet;
use std::hash::BuildHasher;

/// They take 8 MB. An account that loses its slot to another starts anew, which can hide a gap but never makes one up.
const SLOTS: usize = 1 << 19;
/// As far as a relay lets a revision run ahead. An account must not make all its later commits look old.
const MOST_MICROS_AHEAD: u64 = 300_000_000;
const CLOCK_ID_BITS: u32 = 10;

fn account_of(event: &RepoEvent) -> u64 {
    foldhash::fast::FixedState::default().hash_one(event.did.as_str())
}

/// The revisions of the commits that have proved genuine. A signature does not show that a commit is new.
#[derive(Default)]
pub struct Repeats {
    earlier: Revisions,
    /// A batch's commits are not checked in their order.
    in_batch: HashSet<(u64, u64)>,
}

impl Repeats {
    pub fn begin_batch(&mut self) {
        let latest = (Time::now().0.unsigned_abs() + MOST_MICROS_AHEAD) << CLOCK_ID_BITS;
        for (account, rev) in self.in_batch.drain().filter(|(_, rev)| *rev <= latest) {
            self.earlier.advance(account, rev);
        }
    }

    /// Takes note of a genuine commit, and says whether it is no later than one before it.
    pub fn is_repeat(&mut self, event: &RepoEvent) -> bool {
        let (account, Some(rev)) = (account_of(event), event.proof.as_ref().and_then(|proof| proof.rev)) else {
            return false;
        };
        self.earlier.last(account) >= Some(rev) || !self.in_batch.insert((account, rev))
    }
}

/// The latest revision of the accounts that have committed lately.
#[derive(Default)]
pub struct Revisions {
    /// A hash of the DID, and the revision. It is empty until the first commit.
    slots: Vec<(u64, u64)>,
}

impl Revisions {
    /// Takes note of the events, and returns the number of gaps before them.
    pub fn count_gaps(&mut self, events: &[RepoEvent]) -> usize {
        let mut gaps = 0;
        for event in events.iter().filter(|event| !event.is_forged()) {
            // A sync event names no earlier revision, so it only moves the account on.
            if let Some((rev, since)) = event.proof.as_ref().and_then(|proof| Some((proof.rev?, proof.since))) {
                gaps += usize::from(self.is_after_gap(account_of(event), rev, since));
            }
        }
        gaps
    }

    fn last(&self, account: u64) -> Option<u64> {
        self.slots.get(account as usize % SLOTS).filter(|slot| slot.0 == account).map(|slot| slot.1)
    }

    /// Returns the revision that it had.
    fn advance(&mut self, account: u64, rev: u64) -> Option<u64> {
        let last = self.last(account);
        self.slots.resize(SLOTS, (0, 0));
        self.slots[account as usize % SLOTS] = (account, last.map_or(rev, |last| last.max(rev)));
        last
    }

    fn is_after_gap(&mut self, account: u64, rev: u64, since: Option<u64>) -> bool {
        self.advance(account, rev).is_some_and(|last| since > Some(last))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_commit_that_follows_an_unseen_one_is_a_gap() {
        let mut revisions = Revisions::default();
        let found = [(10, 9), (11, 10), (13, 12), (12, 11), (14, 13)]
            .map(|(rev, since)| revisions.is_after_gap(1, rev, Some(since)));
        assert_eq!(found, [false, false, true, false, false]);
        assert!(!revisions.is_after_gap(1 + SLOTS as u64, 30, Some(29)));
        assert!(!revisions.is_after_gap(1 + SLOTS as u64, 39, None));
        assert!(!revisions.is_after_gap(1 + SLOTS as u64, 40, Some(39)));
    }
}
