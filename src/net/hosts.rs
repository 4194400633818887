//! Admits requests to each host within its budget, a few at a time.

use super::budget::{Budget, Stated, Urgency, Wait};
use super::{Fault, origin_of};
use crate::atproto::datetime::Time;
use crate::config::RateLimit;
use crate::locks::{cached, lock};
use hashlink::LruCache;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use url::Url;

const MAX_HOSTS: usize = 10_000;
/// A request waits this long for a host that sent a 429. A longer ban makes it a retry for later.
const LONGEST_BAN_TO_SIT_OUT: Duration = Duration::from_secs(30);
/// A little over a PDS's window.
const LONGEST_WINDOW_TO_SIT_OUT: Duration = Duration::from_secs(330);
/// The PLC states no limit. This keeps to the 100 a second of Bluesky's own tools.
const DIRECTORY_LIMIT: RateLimit = RateLimit { requests: 3000, window: Duration::from_secs(30) };

/// Each purpose has slots of its own, so that slow downloads hold up no record.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Purpose {
    Query,
    Download,
    /// Not held to a PDS's budget: DID lookups, the login, Ozone, Slack, the model hub and scoring services.
    Directory,
    /// A query that another host can answer too, so an urgent one does not wait for this host's budget.
    Shortcut,
    /// A whole repository. Some PDSes state a larger budget for these, but a proxy before them may count all alike.
    Repository,
    /// A question to a handle's own host. All names under one domain may lead to one server, so they share a budget.
    Handle,
}

impl Purpose {
    /// The purpose whose budget this one spends.
    fn payer(self) -> Self {
        if matches!(self, Self::Directory | Self::Handle) { self } else { Self::Query }
    }
}

/// The budget of each host.
pub struct Hosts {
    pub(super) limit: RateLimit,
    by_origin: Mutex<LruCache<(String, Purpose), Arc<Host>>>,
}

struct Host {
    budget: Mutex<Budget>,
    /// By purpose, then by urgency.
    slots: [[Arc<Semaphore>; 3]; 6],
    held_until: Mutex<Time>,
}

/// The right to one request. The slot is held until this is dropped.
pub struct Ticket {
    host: Arc<Host>,
    purpose: Purpose,
    issued_at: Instant,
    is_settled: bool,
    _slot: OwnedSemaphorePermit,
}

/// The domain under which someone has registered `name`. A hosting service's customers count as that service.
pub fn registrable_domain(name: &str) -> &str {
    let mut name = name.trim_end_matches('.');
    while let Some(suffix) = psl::suffix(name.as_bytes()).filter(|suffix| suffix.typ() == Some(psl::Type::Private)) {
        let suffix = &name[name.len() - suffix.as_bytes().len()..];
        let Some((_, parent)) = suffix.split_once('.') else { break };
        if psl::suffix_str(parent) == Some(parent) {
            return suffix;
        }
        name = parent;
    }
    psl::domain_str(name).unwrap_or(name)
}

/// The same rate, over windows of about a second. Each handle costs its server a TLS handshake.
fn without_bursts(limit: RateLimit) -> RateLimit {
    let requests = ((f64::from(limit.requests) / limit.window.as_secs_f64()) as u32).clamp(1, limit.requests);
    RateLimit { requests, window: limit.window * requests / limit.requests }
}

impl Hosts {
    pub fn new(limit: RateLimit) -> Self {
        Self { limit, by_origin: Mutex::new(LruCache::new(MAX_HOSTS)) }
    }

    fn host(&self, name: &str, payer: Purpose) -> Arc<Host> {
        cached(&self.by_origin, (name.to_owned(), payer), || Host {
            budget: Mutex::new(Budget::new(match payer {
                Purpose::Directory => DIRECTORY_LIMIT,
                Purpose::Handle => without_bursts(self.limit),
                _ => self.limit,
            })),
            slots: [16, 8, 32, 16, 8, 8].map(|slots| std::array::from_fn(|_| Arc::new(Semaphore::new(slots)))),
            held_until: Mutex::default(),
        })
    }

    pub async fn admit(&self, url: &Url, purpose: Purpose, urgency: Urgency) -> Result<Ticket, Fault> {
        let domain = url.domain().filter(|_| purpose == Purpose::Handle).map(registrable_domain);
        let origin = domain.map_or_else(|| origin_of(url), str::to_owned);
        let host = self.host(&origin, purpose.payer());
        let slots = Arc::clone(&host.slots[purpose as usize][urgency as usize]);
        let slot = slots.acquire_owned().await.map_err(anyhow::Error::from)?;
        // No content shares a handle's budget.
        let urgency = if (purpose, urgency) == (Purpose::Handle, Urgency::Last) { Urgency::Backlog } else { urgency };
        loop {
            let issued_at = Instant::now();
            let spent = lock(&host.budget).spend(urgency, issued_at);
            let (wait, longest) = match spent {
                Ok(()) => return Ok(Ticket { host, purpose, issued_at, is_settled: false, _slot: slot }),
                Err(Wait::Spent(wait) | Wait::Banned(wait))
                    if (purpose, urgency) == (Purpose::Shortcut, Urgency::Now) =>
                {
                    (wait, Duration::from_millis(50))
                }
                Err(Wait::Spent(wait)) => (wait, LONGEST_WINDOW_TO_SIT_OUT.max(self.limit.window)),
                Err(Wait::Banned(wait)) => (wait, LONGEST_BAN_TO_SIT_OUT),
            };
            let until = Time::now().plus(wait);
            *lock(&host.held_until) = until;
            if wait > longest {
                return Err(Fault::Throttled { host: origin, until });
            }
            // An answer that is on its way may state a larger budget.
            tokio::time::sleep(wait.min(Duration::from_secs(1))).await;
        }
    }

    /// The hosts whose rate limit holds requests back, and until when.
    pub fn held(&self) -> Vec<(String, Time)> {
        let soon = Time::now().plus(Duration::from_millis(200));
        let hosts = lock(&self.by_origin);
        let all = hosts.iter().map(|((origin, _), host)| (origin, *lock(&host.held_until)));
        all.filter(|(_, until)| *until > soon).map(|(origin, until)| (origin.clone(), until)).collect()
    }
}

impl Ticket {
    pub fn settle(&mut self, answer: Option<&Stated>) {
        if std::mem::replace(&mut self.is_settled, true) {
            return;
        }
        let (mut budget, nothing) = (lock(&self.host.budget), Stated::default());
        let is_about_budget = |stated: &Stated| match self.purpose {
            Purpose::Handle => false,
            Purpose::Repository => stated.limit <= Some(budget.limit()),
            _ => true,
        };
        let answer = answer.map(|stated| if is_about_budget(stated) { stated } else { &nothing });
        budget.settle(answer, Instant::now());
    }

    pub fn ban(&self, wait: Duration) {
        lock(&self.host.budget).ban(Instant::now() + wait);
    }

    /// For a 429 that names no time. Returns the wait.
    pub fn back_off(&self) -> Duration {
        lock(&self.host.budget).back_off(self.issued_at, Instant::now())
    }

    pub fn end_backoff(&self) {
        lock(&self.host.budget).end_backoff(self.issued_at);
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.settle(None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn handles_share_the_budget_of_the_domain_that_was_registered() {
        for (name, domain) in [
            ("alice.bsky.social", "bsky.social"),
            ("a.b.c.example.co.uk", "example.co.uk"),
            ("example.com", "example.com"),
            ("alice.github.io", "github.io"),
            ("alice.s3.amazonaws.com", "amazonaws.com"),
            ("alice.handles.test", "handles.test"),
        ] {
            assert_eq!(registrable_domain(name), domain);
        }
    }

    #[test]
    fn a_budget_without_bursts_keeps_its_rate() {
        let limit = |requests, seconds| RateLimit { requests, window: Duration::from_secs(seconds) };
        assert_eq!(without_bursts(limit(3000, 300)), limit(10, 1));
        assert_eq!(without_bursts(limit(5, 3600)), limit(1, 720));
    }
}
