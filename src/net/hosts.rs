//! Admits requests to each host within its budget, a few at a time.

use super::Fault;
use super::budget::{Budget, Stated, Wait};
use crate::atproto::datetime::Time;
use crate::config::RateLimit;
use crate::locks::{cached, lock};
use hashlink::LruCache;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const MAX_HOSTS: usize = 10_000;
/// A request waits this long for a host that sent a 429. A longer ban makes it a retry for later.
const LONGEST_BAN_TO_SIT_OUT: Duration = Duration::from_secs(30);
/// A little over a PDS's window.
const LONGEST_WINDOW_TO_SIT_OUT: Duration = Duration::from_secs(330);
/// The PLC states no limit. This keeps to the 100 a second of Bluesky's own tools.
const DIRECTORY_LIMIT: RateLimit = RateLimit { requests: 3000, window: Duration::from_secs(30) };

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    Now,
    Backlog,
}

/// Each purpose has slots of its own, so that slow downloads hold up no record.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Purpose {
    Query,
    Download,
    /// Not held to a PDS's budget: DID lookups, the login, Ozone and Slack.
    Directory,
    /// A query that another host can answer too, so an urgent one does not wait for this host's budget.
    Shortcut,
    /// A whole repository, for which a PDS states a budget apart from that of its other requests.
    Repository,
}

impl Purpose {
    /// The purpose whose budget this one spends.
    fn payer(self) -> Self {
        if matches!(self, Self::Directory | Self::Repository) { self } else { Self::Query }
    }
}

pub struct Hosts {
    limit: RateLimit,
    by_origin: Mutex<LruCache<(String, Purpose), Arc<Host>>>,
}

struct Host {
    budget: Mutex<Budget>,
    /// By purpose, then by urgency.
    slots: [[Arc<Semaphore>; 2]; 5],
    held_until: Mutex<Time>,
}

/// The right to one request. The slot is held until this is dropped.
pub struct Ticket {
    host: Arc<Host>,
    is_settled: bool,
    _slot: OwnedSemaphorePermit,
}

impl Hosts {
    pub fn new(limit: RateLimit) -> Self {
        Self { limit, by_origin: Mutex::new(LruCache::new(MAX_HOSTS)) }
    }

    fn host(&self, origin: &str, payer: Purpose) -> Arc<Host> {
        cached(&self.by_origin, (origin.to_owned(), payer), || Host {
            budget: Mutex::new(Budget::new(if payer == Purpose::Directory { DIRECTORY_LIMIT } else { self.limit })),
            slots: [16, 8, 32, 16, 8].map(|slots| std::array::from_fn(|_| Arc::new(Semaphore::new(slots)))),
            held_until: Mutex::default(),
        })
    }

    pub async fn admit(&self, origin: &str, purpose: Purpose, urgency: Urgency) -> Result<Ticket, Fault> {
        let host = self.host(origin, purpose.payer());
        let slots = Arc::clone(&host.slots[purpose as usize][urgency as usize]);
        let slot = slots.acquire_owned().await.map_err(anyhow::Error::from)?;
        loop {
            let spent = lock(&host.budget).spend(urgency == Urgency::Now, Instant::now());
            let (wait, patience) = match spent {
                Ok(()) => return Ok(Ticket { host, is_settled: false, _slot: slot }),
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
            if wait > patience {
                return Err(Fault::Throttled { host: origin.to_owned(), until });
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
        if !std::mem::replace(&mut self.is_settled, true) {
            lock(&self.host.budget).settle(answer, Instant::now());
        }
    }

    pub fn ban(&self, wait: Duration) {
        lock(&self.host.budget).ban(Instant::now() + wait);
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.settle(None);
    }
}
