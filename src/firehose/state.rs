//! What a watch was asked to do, and what its tasks share.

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

/// The arguments and settings of a watch.
pub struct Plan {
    pub url: StreamUrl,
    pub start: Start,
    pub ends: Ends,
    /// The share of posts and profiles to store.
    pub sample: f64,
    pub remember: Option<Duration>,
    pub remember_bytes: u64,
    pub media: MediaSettings,
    pub rules: RuleSettings,
}

pub struct Watch {
    pub context: Arc<Context>,
    pub plan: Plan,
    pub health: Arc<Health>,
    pub closing: CancellationToken,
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
