//! Notices a commit whose account has made another since the last one that the firehose brought.

use crate::atproto::repo_event::RepoEvent;
use std::hash::BuildHasher;

/// They take 8 MB. An account that loses its slot to another starts anew, which can hide a gap but never makes one up.
const SLOTS: usize = 1 << 19;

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
                let account = foldhash::fast::FixedState::default().hash_one(event.did.as_str());
                gaps += usize::from(self.is_after_gap(account, rev, since));
            }
        }
        gaps
    }

    fn is_after_gap(&mut self, account: u64, rev: u64, since: Option<u64>) -> bool {
        self.slots.resize(SLOTS, (0, 0));
        let slot = &mut self.slots[account as usize % SLOTS];
        let last = (slot.0 == account).then_some(slot.1);
        *slot = (account, last.map_or(rev, |last| last.max(rev)));
        last.is_some() && since > last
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
