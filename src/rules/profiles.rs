//! The AppView's profiles of the accounts that rules ask about, cached.

use super::definition::Kind;
use super::event::Event;
use crate::atproto::syntax::is_did;
use crate::net::profiles::{MAX_PROFILES_PER_REQUEST, Profile};
use crate::net::{Fault, Net};
use futures_util::{StreamExt, stream};
use hashlink::LruCache;
use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

const CACHED_ACCOUNTS: usize = 200_000;
const CACHED_FOR: Duration = Duration::from_secs(3600);
/// An account that the AppView does not show may just be new.
const ABSENCE_CACHED_FOR: Duration = Duration::from_secs(30);
const REQUESTS_AT_ONCE: usize = 16;

pub struct Profiles(LruCache<String, (Instant, Option<Profile>)>);

impl Default for Profiles {
    fn default() -> Self {
        Self(LruCache::new(CACHED_ACCOUNTS))
    }
}

impl Profiles {
    pub fn set(&mut self, did: &str, profile: Option<Profile>) {
        let span = if profile.is_some() { CACHED_FOR } else { ABSENCE_CACHED_FOR };
        self.0.insert(did.to_owned(), (Instant::now() + span, profile));
    }

    pub fn forget_changed(&mut self, events: &[Event]) {
        for event in events.iter().filter(|event| matches!(event.kind, Kind::Profile | Kind::Identity | Kind::Account))
        {
            self.0.remove(&event.did);
        }
    }

    /// Fetches those that are not cached. What has come stays if this is cut off.
    pub async fn fetch(&mut self, net: &Net, dids: &HashSet<&str>) -> Result<(), Fault> {
        let Some(appview) = &net.settings.appview else { return Ok(()) };
        let is_lacking = |did: &&str| is_did(did) && self.0.get(*did).is_none_or(|(until, _)| *until < Instant::now());
        let lacking: Vec<&str> = dids.iter().copied().filter(is_lacking).collect();
        let requests = lacking
            .chunks(MAX_PROFILES_PER_REQUEST)
            .map(|dids| async move { (dids, net.profiles(appview, dids).await) });
        let (mut answers, mut outcome) = (stream::iter(requests).buffer_unordered(REQUESTS_AT_ONCE), Ok(()));
        while let Some((dids, answer)) = answers.next().await {
            match answer.map(HashMap::<String, Profile>::from_iter) {
                Ok(mut found) => dids.iter().for_each(|did| self.set(did, found.remove(*did))),
                Err(fault) => outcome = Err(fault),
            }
        }
        outcome
    }

    pub fn has_answer(&self, did: &str) -> bool {
        self.0.peek(did).is_some()
    }

    pub fn get(&self, did: &str) -> Option<&Profile> {
        self.0.peek(did)?.1.as_ref()
    }
}
