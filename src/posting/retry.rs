//! Tries again: within a call for a few seconds, and across calls under the same record key.

use crate::atproto::datetime::Time;
use crate::net::retry::RECONNECT;
use crate::net::{Fault, OwnRepo};
use crate::store::post_keys::PostKey;
use std::time::Duration;

const MOST_RETRIES: u32 = 4;
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// Without `once`, a call with the same arguments is a retry for this long after one whose outcome is unknown.
const RETRY_WINDOW: Duration = Duration::from_secs(3600);

/// What all attempts at one record have in common.
pub fn attempts_at(repo: &OwnRepo, once: Option<String>, draft_key: i64) -> PostKey {
    PostKey { did: repo.did.to_string(), once, draft_key, drafts_since: Time::now().minus(RETRY_WINDOW) }
}

/// Whether the same request may yet succeed. After such a fault, a write may also have been made.
pub fn is_passing(fault: &Fault) -> bool {
    fault.status().map_or(fault.is_transient(), |status| status >= 500)
}

/// How long to wait after that many failures in a row, or `None` to give up.
pub fn wait_after(failures: u32, fault: &Fault) -> Option<Duration> {
    let wait = RECONNECT.after_fault(failures, fault);
    (is_passing(fault) && failures <= MOST_RETRIES && wait <= LONGEST_WAIT).then_some(wait)
}

pub async fn retried<T, F: Future<Output = Result<T, Fault>>>(attempt: impl Fn() -> F) -> Result<T, Fault> {
    let mut failures = 0;
    loop {
        let outcome = attempt().await;
        failures += 1;
        match outcome.as_ref().err().and_then(|fault| wait_after(failures, fault)) {
            Some(wait) => tokio::time::sleep(wait).await,
            None => return outcome,
        }
    }
}
