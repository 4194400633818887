//! What a watch was asked to do, and what its tasks share.

use super::filter::Filter;
use super::jetstream::dictionary::Dictionary;
use super::keys::Keys;
use super::revisions::{Repeats, Revisions};
use crate::atproto::fingerprint;
use crate::atproto::repo_event::Op;
use crate::atproto::subject::{POST, PROFILE};
use crate::atproto::syntax::{Actor, Did};
use crate::config::{MediaSettings, RuleSettings};
use crate::engine::{Context, Ends, Health, Start, Wakeup};
use crate::hydrate::Fetching;
use crate::net::stream::StreamUrl;
use crate::rules::Automod;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio_util::sync::CancellationToken;

/// The firehose's XRPC method.
pub const METHOD: &str = "com.atproto.sync.subscribeRepos";
/// Jetstream takes a cursor from here up for a time in microseconds, and a lower one for a sequence number.
pub const EARLIEST_TIME_CURSOR: i64 = 1_000_000_000_000_000;

/// The arguments and settings of a watch.
pub struct Plan {
    /// That of a relay or a PDS, or those of one or more Jetstreams.
    pub urls: Vec<StreamUrl>,
    /// For Jetstream's older protocol.
    pub dictionary: Option<Arc<Dictionary>>,
    pub start: Start,
    pub ends: Ends,
    /// Either list is empty for all.
    pub collections: Vec<String>,
    pub accounts: Vec<Actor>,
    pub verifies: bool,
    /// The share of posts and profiles to store.
    pub sample: f64,
    pub remember: Option<Duration>,
    pub remember_bytes: u64,
    pub media: MediaSettings,
    pub rules: RuleSettings,
}

impl Plan {
    pub fn is_jetstream(&self) -> bool {
        self.urls[0].is_jetstream()
    }

    /// Its `source` in `cursors`. All Jetstreams share one, so that a watch can move between them.
    pub fn cursor_name(&self) -> String {
        if self.is_jetstream() { "jetstream".to_owned() } else { self.urls[0].to_string() }
    }

    pub fn keeps_content(&self) -> bool {
        self.sample > 0.0 || self.remember.is_some()
    }

    /// The same records on every machine, and a larger share holds every smaller one.
    pub fn is_sampled(&self, uri: &str) -> bool {
        ((fingerprint(&[b"sample", uri.as_bytes()]) as u64 >> 11) as f64) < self.sample * (1u64 << 53) as f64
    }

    /// Whether the operation is remembered, or changes the sample.
    pub fn stores(&self, did: &Did, op: &Op) -> bool {
        let is_content = op.collection == POST || (op.collection == PROFILE && op.rkey == "self");
        let is_remembered = self.remember.is_some() && op.json.is_some();
        is_content && (is_remembered || (self.sample > 0.0 && self.is_sampled(&op.uri(did))))
    }
}

pub struct Watch {
    pub context: Arc<Context>,
    pub plan: Plan,
    pub health: Arc<Health>,
    pub closing: CancellationToken,
    pub filter: Filter,
    /// Those to ask Jetstream for, or none for all.
    pub collections: Mutex<Vec<String>>,
    pub keys: tokio::sync::Mutex<Keys>,
    pub revisions: Mutex<Revisions>,
    pub repeats: Mutex<Repeats>,
    /// For the images of sampled and remembered posts.
    pub fetching: Arc<Fetching>,
    pub automod: Arc<Automod>,
    /// Some are noted and not yet applied.
    pub has_deletions: AtomicBool,
    /// Posts have been sampled, whose authors' opt-outs may be unknown.
    pub new_authors: Wakeup,
    pub has_dropped_batch: AtomicBool,
    /// How long the next batch gathers.
    pub gathering: Mutex<Duration>,
}
