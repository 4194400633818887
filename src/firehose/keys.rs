//! The keys that accounts sign their commits with, looked up within the directory's budget.

use crate::atproto::datetime::Time;
use crate::atproto::key::PublicKey;
use crate::atproto::repo_event::{Change, RepoEvent};
use crate::atproto::syntax::Did;
use crate::net::{Directory, Urgency};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hashlink::LruCache;
use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

const CACHED_KEYS: usize = 100_000;
/// An identity event may never come.
const CACHED_FOR: Duration = Duration::from_secs(6 * 3600);
/// Forged commits can have one account's key looked up this often, and from then on once in each pause.
const FREE_REFRESHES: u32 = 3;
const REFRESH_PAUSE: Duration = Duration::from_secs(60);
const LOOKUPS_AT_ONCE: usize = 32;
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);
const SILENT_ACCOUNTS: usize = 10_000;
const PAUSE_AFTER_SILENCE: Duration = Duration::from_secs(600);
const POLL: Duration = Duration::from_millis(100);

struct Cached {
    key: PublicKey,
    fetched_at: Instant,
    /// How often it was looked up again, and had not changed.
    refreshes: u32,
}

pub struct Keys {
    cache: LruCache<Did, Cached>,
    /// The keys that an event of this batch has put in doubt, each with that event's index. They hold until then.
    earlier: HashMap<Did, (usize, PublicKey)>,
    /// When a did:web last held a batch up. Anyone can make one that would do so with each of its commits.
    silent: LruCache<Did, Instant>,
    batch_began: Instant,
    /// Until then the directory's budget has nothing left for lookups that are not urgent.
    held_until: Time,
}

impl Default for Keys {
    fn default() -> Self {
        let (cache, silent) = (LruCache::new(CACHED_KEYS), LruCache::new(SILENT_ACCOUNTS));
        Self { cache, silent, earlier: HashMap::new(), batch_began: Instant::now(), held_until: Time(0) }
    }
}

impl Keys {
    /// Drops the keys of the accounts whose identity changes in the batch.
    pub fn begin_batch(&mut self, events: &[RepoEvent], directory: &Directory) {
        self.earlier.clear();
        self.batch_began = Instant::now();
        for (index, RepoEvent { did, change, .. }) in events.iter().enumerate() {
            if matches!(change, Change::Identity { .. } | Change::Sync) {
                directory.forget(did);
                if let Some(key) = self.present(did) {
                    self.earlier.insert(did.clone(), (index, key));
                }
                self.cache.remove(did);
            }
        }
    }

    /// The account's latest key, if it is at hand.
    pub fn present(&mut self, did: &Did) -> Option<PublicKey> {
        self.cache.get(did).filter(|cached| cached.fetched_at.elapsed() < CACHED_FOR).map(|cached| cached.key.clone())
    }

    /// The key for the batch's event at `index`, if it is at hand.
    pub fn at(&mut self, index: usize, did: &Did) -> Option<PublicKey> {
        let earlier = self.earlier.get(did).filter(|(until, _)| index < *until).map(|(_, key)| key.clone());
        earlier.or_else(|| self.present(did))
    }

    pub fn may_refresh(&mut self, did: &Did) -> bool {
        (self.cache.get(did))
            .is_none_or(|cached| cached.refreshes < FREE_REFRESHES || cached.fetched_at.elapsed() > REFRESH_PAUSE)
    }

    fn insert(&mut self, did: Did, key: PublicKey) {
        let refreshes = self.cache.get(&did).filter(|old| old.key == key).map_or(0, |old| old.refreshes + 1);
        self.cache.insert(did, Cached { key, fetched_at: Instant::now(), refreshes });
    }

    /// Caches those keys that can be had. A refresh takes no document from before this batch.
    /// Urgent lookups go on for as long as answers come, and wait for the budget. The others never hold a batch up long.
    pub async fn fetch(&mut self, directory: &Directory, dids: HashSet<Did>, is_urgent: bool, is_refresh: bool) {
        if !is_urgent && Time::now() < self.held_until {
            return;
        }
        let urgency = if is_urgent { Urgency::Now } else { Urgency::Backlog };
        let newer_than = is_refresh.then_some(self.batch_began);
        // Anyone can make a did:web that never answers, and those must not crowd out the rest.
        let mut dids = Vec::from_iter(dids);
        dids.retain(|did| self.silent.get(did).is_none_or(|at| at.elapsed() > PAUSE_AFTER_SILENCE));
        dids.sort_by_key(|did| did.as_str().starts_with("did:plc:"));
        let (mut running, mut waiting_since) = (FuturesUnordered::new(), Instant::now());
        let mut unanswered = HashSet::new();
        while waiting_since.elapsed() < LOOKUP_TIMEOUT {
            while running.len() < LOOKUPS_AT_ONCE
                && let Some(did) = dids.pop()
            {
                unanswered.insert(did.clone());
                running.push(async move { (look_up(directory, &did, urgency, newer_than).await, did) });
            }
            match tokio::time::timeout(POLL, running.next()).await {
                Ok(None) => return,
                Ok(Some((key, did))) => {
                    unanswered.remove(&did);
                    key.into_iter().for_each(|key| self.insert(did.clone(), key));
                }
                Err(_) => match directory.held_until() {
                    None => continue,
                    Some(_) if is_urgent => {}
                    Some(until) => {
                        self.held_until = until;
                        return;
                    }
                },
            }
            if is_urgent {
                waiting_since = Instant::now();
            }
        }
        for did in unanswered.into_iter().filter(|did| did.as_str().starts_with("did:web:")) {
            self.silent.insert(did, Instant::now());
        }
    }
}

async fn look_up(directory: &Directory, did: &Did, urgency: Urgency, newer_than: Option<Instant>) -> Option<PublicKey> {
    let document = match newer_than {
        Some(instant) => directory.resolve_within(did, instant.elapsed(), urgency).await,
        None => directory.resolve(did, urgency).await,
    };
    document.ok()?.repo_key().ok()
}
