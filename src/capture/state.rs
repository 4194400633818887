//! What a capture was asked to do, and what its streams share.

use super::LabelerName;
use super::declarations::Declarations;
use super::keys::Keys;
use super::shares::Shares;
use super::store::Stored;
use crate::config::{MediaSettings, RuleSettings, Shard};
use crate::engine::{Context, Ends, Health, Start};
use crate::hydrate::Fetching;
use crate::rules::Automod;
use std::collections::HashSet;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

/// The arguments and settings of a capture.
pub struct Plan {
    pub labelers: Vec<LabelerName>,
    /// Beside those, it follows every labeler that the relay lists.
    pub follows_all: bool,
    /// `None` keeps every value.
    pub values: Option<Vec<String>>,
    pub shard: Shard,
    pub start: Start,
    pub ends: Ends,
    pub hydrate: bool,
    pub verify: bool,
    pub media: MediaSettings,
    pub rules: RuleSettings,
}

pub struct Capture {
    pub context: Arc<Context>,
    pub plan: Plan,
    pub keys: Keys,
    pub declarations: Arc<Declarations>,
    pub fetching: Arc<Fetching>,
    pub automod: Arc<Automod>,
    pub closing: CancellationToken,
    /// Labels have been stored whose signatures are still to be checked.
    pub unsettled: Notify,
    pub settling: tokio::sync::Mutex<()>,
    pub labels_wanted: AtomicI64,
    /// The names of the cursors that feeds are using.
    pub followed: Mutex<HashSet<String>>,
    /// The labelers that the relay has listed so far.
    pub listed: Mutex<Vec<Arc<Health>>>,
    pub shares: Shares,
}

impl Capture {
    /// Sets going whatever a commit of labels implies.
    pub fn follow_up(&self, stored: Stored) {
        if stored.new + stored.revived > 0 {
            self.automod.notice_rows();
        }
        if stored.has_verified {
            self.automod.notice_verified();
        }
        if stored.has_takedowns {
            self.fetching.purger.request();
        }
        if stored.has_checks {
            self.unsettled.notify_one();
        }
        self.fetching.add(stored.queued);
    }

    /// Counts labels against `max_labels`, and says whether they were within it.
    pub fn count_labels(&self, count: usize) -> bool {
        let left = self.plan.ends.max_labels.unwrap_or(i64::MAX) - self.labels_wanted.fetch_add(count as i64, SeqCst);
        if left <= count as i64 {
            self.closing.cancel();
        }
        left > 0
    }
}
