//! Checks label signatures against the keys that their labelers have had.

use crate::atproto::fixed_key::FixedKey;
use crate::atproto::key::PublicKey;
use crate::atproto::label::SigStatus;
use crate::atproto::syntax::Did;
use crate::cpu::compute;
use crate::locks::cached;
use crate::net::{Directory, Fault, Urgency, retry};
use crate::store::labels::Incoming;
use anyhow::Result;
use futures_util::future::join_all;
use hashlink::LruCache;
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio_util::sync::CancellationToken;

const KNOWN_LABELERS: usize = 10_000;
/// Labels wait this long for a key. After that they are stored, and checked later.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(4);
/// A stream cannot make one chunk cause more lookups. The rest are checked later.
const LABELERS_PER_CHUNK: usize = 32;

/// Fewer labels than this do not repay a key's table.
const SHORTEST_RUN: usize = 64;

/// The keys of the labelers that a job has met.
pub struct Keys {
    directory: Directory,
    stop: CancellationToken,
    by_labeler: Mutex<LruCache<String, Arc<tokio::sync::Mutex<Record>>>>,
}

#[derive(Default)]
struct Record {
    ring: Keyring,
    /// Lookups in a row that brought no new key.
    fruitless: u32,
    next_lookup: Option<Instant>,
}

#[derive(Clone, Default)]
pub struct Keyring {
    /// The current key first.
    keys: Arc<[PublicKey]>,
    /// When the last lookup that got the whole history began.
    complete_at: Option<Instant>,
}

impl Keyring {
    /// Whether it holds every key that can have signed a label received before `time`.
    pub fn is_conclusive_for(&self, time: Instant) -> bool {
        !self.keys.is_empty() && self.complete_at.is_some_and(|at| at >= time)
    }
}

#[derive(Clone, Copy)]
pub enum Want {
    AnyKey,
    /// Every key as of that time, if the rate of lookups allows.
    AllKeys(Instant),
    /// The same, whatever the rate.
    AllKeysNow(Instant),
}

impl Keys {
    pub fn new(directory: Directory, stop: CancellationToken) -> Self {
        Self { directory, stop, by_labeler: Mutex::new(LruCache::new(KNOWN_LABELERS)) }
    }

    pub async fn keyring(&self, src: &str, want: Want) -> Keyring {
        let record = cached(&self.by_labeler, src.to_owned(), Default::default);
        let mut record = record.lock().await;
        let is_allowed = record.next_lookup.is_none_or(|next| next <= Instant::now());
        let looks_up = match want {
            Want::AnyKey => is_allowed && record.ring.keys.is_empty(),
            Want::AllKeys(time) => is_allowed && !record.ring.is_conclusive_for(time),
            Want::AllKeysNow(time) => !record.ring.is_conclusive_for(time),
        };
        if looks_up {
            let (started, mut keys) = (Instant::now(), record.ring.keys.to_vec());
            let with_history = !matches!(want, Want::AnyKey);
            let lookup = tokio::time::timeout(LOOKUP_TIMEOUT, self.look_up(src, with_history, &mut keys));
            match self.stop.run_until_cancelled(lookup).await {
                Some(Ok(Ok(()))) if with_history => record.ring.complete_at = Some(started),
                Some(Ok(Err(fault))) => {
                    tracing::debug!("cannot get the keys of {src}: {fault}")
                }
                _ => {}
            }
            let is_fruitful = keys.len() > record.ring.keys.len();
            record.fruitless = if is_fruitful { 0 } else { record.fruitless + 1 };
            // The first key leaves the way open for the history, which the same labels may need at once.
            record.next_lookup =
                (with_history || !is_fruitful).then(|| Instant::now() + retry::LOOKUP.after(record.fruitless));
            record.ring.keys = keys.into();
        }
        record.ring.clone()
    }

    async fn look_up(&self, src: &str, with_history: bool, keys: &mut Vec<PublicKey>) -> Result<(), Fault> {
        let did = Did::parse(src).map_err(|why| Fault::Unsupported(why.0))?;
        let max_age = if with_history { Duration::ZERO } else { Duration::from_secs(1) };
        if let Some(current) = &self.directory.resolve_within(&did, max_age, Urgency::Now).await?.label_key {
            keys.retain(|key| key != current);
            keys.insert(0, current.clone());
        }
        if with_history {
            let earlier: Vec<PublicKey> =
                self.directory.earlier_label_keys(&did).await?.into_iter().filter(|key| !keys.contains(key)).collect();
            keys.extend(earlier);
        }
        Ok(())
    }

    /// Gives each signed label its status. One that the keys at hand cannot settle is marked to be checked again.
    pub async fn verify(&self, mut labels: Vec<Incoming>, is_urgent: bool) -> Result<Vec<Incoming>> {
        let received = Instant::now();
        let mut rings: HashMap<String, Keyring> = HashMap::new();
        for want in [Want::AnyKey, Want::AllKeys(received)] {
            let open: HashSet<&str> =
                labels.iter().filter(|item| is_open(item)).map(|item| item.label.src.as_str()).collect();
            let lookups = open
                .into_iter()
                .take(LABELERS_PER_CHUNK)
                .map(|src| async move { (src.to_owned(), self.keyring(src, want).await) });
            let mut untried = HashMap::new();
            for (src, ring) in join_all(lookups).await {
                let tried = rings.insert(src.clone(), ring.clone()).unwrap_or_default().keys;
                let keys: Vec<PublicKey> = ring.keys.iter().filter(|key| !tried.contains(key)).cloned().collect();
                untried.extend((!keys.is_empty()).then_some((src, keys)));
            }
            if !untried.is_empty() {
                labels = compute(is_urgent, move || check(labels, |src| untried.get(src).map_or(&[], Vec::as_slice)))
                    .await?;
            }
        }
        for item in labels.iter_mut().filter(|item| is_open(item)) {
            item.is_provisional = !rings.get(&item.label.src).is_some_and(|ring| ring.is_conclusive_for(received));
        }
        Ok(labels)
    }
}

impl Keyring {
    pub async fn check(&self, labels: Vec<Incoming>) -> Result<Vec<Incoming>> {
        let keys = Arc::clone(&self.keys);
        compute(false, move || check(labels, |_| &keys)).await
    }
}

fn is_open(item: &Incoming) -> bool {
    matches!(item.status, SigStatus::Unchecked | SigStatus::Invalid)
}

/// Marks what a long run from one labeler has signed with one key. The rest is left for the usual check.
fn accept_in_bulk<'k>(labels: &mut [Incoming], keys_of: impl Fn(&str) -> &'k [PublicKey]) {
    for run in
        labels.chunk_by_mut(|left, right| left.label.src == right.label.src).filter(|run| run.len() >= SHORTEST_RUN)
    {
        let signed_first =
            |key: &&PublicKey| key.verifies(&run[0].label.signed, run[0].label.sig.as_deref().unwrap_or_default());
        let Some(table) = keys_of(&run[0].label.src).iter().find(signed_first).and_then(FixedKey::cached) else {
            continue;
        };
        let signatures: Vec<_> =
            run.iter().map(|item| (&item.label.signed[..], item.label.sig.as_deref().unwrap_or_default())).collect();
        for (_, item) in table.verify_all(&signatures).into_iter().zip(run).filter(|(is_valid, _)| *is_valid) {
            item.status = SigStatus::Valid;
        }
    }
}

fn check<'k>(mut labels: Vec<Incoming>, keys_of: impl Fn(&str) -> &'k [PublicKey]) -> Vec<Incoming> {
    // Neighbours share a key, so a history signed with an earlier one costs one check a label.
    let mut likely = 0;
    accept_in_bulk(&mut labels, &keys_of);
    for item in labels.iter_mut().filter(|item| is_open(item)) {
        let (keys, sig) = (keys_of(&item.label.src), item.label.sig.as_deref().unwrap_or_default());
        let signer_of = |signed: &[u8]| {
            (0..keys.len())
                .map(|offset| (likely + offset) % keys.len())
                .find(|index| keys[*index].verifies(signed, sig))
        };
        let as_sent = signer_of(&item.label.signed);
        match as_sent.or_else(|| signer_of(&item.label.signed_with_false_neg()?)) {
            Some(index) => {
                // What is stored must be what was signed.
                item.label.has_neg |= as_sent.is_none();
                (item.status, likely) = (SigStatus::Valid, index);
            }
            None if keys.is_empty() => {}
            None => item.status = SigStatus::Invalid,
        }
    }
    labels
}
