//! Stores each label once, with the work that it implies.

use crate::atproto::datetime::Time;
use crate::atproto::label::SigStatus;
use crate::hydrate::{Hydrator, Request, record_takedowns};
use crate::store::labels::{self, Incoming, Known, StoredLabel};
use crate::store::queue::Queued;
use crate::store::signature_checks;
use anyhow::Result;
use duckdb::Connection;
use foldhash::{HashMap, HashMapExt};
use std::collections::hash_map::Entry;

/// What a commit of labels has brought.
#[derive(Debug, Default)]
pub struct Stored {
    pub new: usize,
    /// Labels that were stored as invalid, and have proved genuine.
    pub revived: usize,
    pub queued: Queued,
    /// Whether labels that were stored unchecked have proved valid.
    pub has_verified: bool,
    pub has_takedowns: bool,
    pub has_checks: bool,
}

/// `fetched_since` is when this job began: what it has fetched since, an older label does not make it fetch again.
pub fn store(db: &Connection, hydrator: &Hydrator, incoming: &[Incoming], fetched_since: Time) -> Result<Stored> {
    let (mut new, rivals) = distinct(incoming.iter().filter(|item| item.is_wanted));
    let mut checks: Vec<&Incoming> = rivals.values().flatten().copied().filter(|item| item.is_provisional).collect();
    let known = labels::find_known(db, &new)?;
    let forgeries = forged_takedown_signatures(db, &new, &known)?;
    let mut doubted = HashMap::new();
    new.retain(|item| match known.get(&item.label.fingerprint) {
        Some(&Known { row, status, is_misdated }) => {
            let brings_news =
                is_misdated || item.is_provisional || (item.status != status && item.status != SigStatus::Unchecked);
            if status != SigStatus::Valid && brings_news {
                doubted.insert(row, *item);
            }
            false
        }
        None => true,
    });

    let mut revived = Vec::new();
    let mut replaced = Vec::new();
    for old in labels::load(db, doubted.keys().copied())? {
        let first = doubted[&old.row];
        checks.extend(first.is_provisional.then_some(first));
        let same_signature =
            rivals.get(&first.label.fingerprint).into_iter().flatten().find(|rival| rival.label.sig == old.sig);
        let item = same_signature.copied().filter(|_| first.status != SigStatus::Valid).unwrap_or(first);
        if supersedes(item, &old) || (known[&item.label.fingerprint].is_misdated && item.status != SigStatus::Invalid) {
            revived.extend((old.status == SigStatus::Invalid).then_some(item));
            replaced.push((item, old));
        }
    }
    labels::replace(db, &replaced)?;
    labels::append(db, &new)?;
    checks.extend(
        new.iter().copied().chain(incoming.iter().filter(|item| !item.is_wanted)).filter(|item| item.is_provisional),
    );
    signature_checks::append(db, &checks)?;

    let trusted = new.iter().chain(&revived).filter(|item| item.status != SigStatus::Invalid);
    let requests = trusted.map(|item| Request {
        subject: &item.label.uri,
        target: item.target,
        at: item.label.cts,
        priority: item.priority,
    });
    let is_known_forgery = |item: &Incoming| {
        item.status != SigStatus::Valid && forgeries.get(&item.label.fingerprint) == Some(&item.label.sig)
    };
    Ok(Stored {
        new: new.len(),
        revived: revived.len(),
        queued: hydrator.enqueue(db, requests, fetched_since)?,
        has_verified: replaced
            .iter()
            .any(|(item, old)| (old.status, item.status) == (SigStatus::Unchecked, SigStatus::Valid)),
        has_takedowns: record_takedowns(db, incoming, is_known_forgery)?,
        has_checks: !checks.is_empty(),
    })
}

/// One copy of each label, the most trusted; and by fingerprint, the other copies that have another signature.
fn distinct<'a>(incoming: impl Iterator<Item = &'a Incoming>) -> (Vec<&'a Incoming>, HashMap<i64, Vec<&'a Incoming>>) {
    let (mut kept, mut rivals): (Vec<&Incoming>, HashMap<i64, Vec<&Incoming>>) = Default::default();
    let mut positions = HashMap::with_capacity(incoming.size_hint().1.unwrap_or(0));
    for item in incoming {
        match positions.entry(item.label.fingerprint) {
            Entry::Vacant(vacant) => {
                vacant.insert(kept.len());
                kept.push(item);
            }
            Entry::Occupied(position) => {
                let first = &mut kept[*position.get()];
                if item.status == SigStatus::Valid && first.status != SigStatus::Valid {
                    *first = item;
                } else if item.label.sig != first.label.sig {
                    rivals.entry(item.label.fingerprint).or_default().push(item);
                }
            }
        }
    }
    (kept, rivals)
}

/// By fingerprint, the signatures with which takedowns among `items` are stored as invalid.
fn forged_takedown_signatures(
    db: &Connection,
    items: &[&Incoming],
    known: &HashMap<i64, Known>,
) -> Result<HashMap<i64, Option<Vec<u8>>>> {
    let forged: HashMap<i64, &Incoming> = (items.iter().filter(|item| item.label.is_takedown()))
        .filter_map(|item| Some((known.get(&item.label.fingerprint)?, *item)))
        .filter_map(|(known, item)| (known.status == SigStatus::Invalid).then_some((known.row, item)))
        .collect();
    Ok(labels::load(db, forged.keys().copied())?
        .into_iter()
        .map(|old| (forged[&old.row].label.fingerprint, old.sig))
        .collect())
}

/// A good signature always wins, so a forged copy cannot shut out the genuine label. Otherwise only
/// a verdict on the very signature that was stored unchecked counts.
fn supersedes(item: &Incoming, old: &StoredLabel) -> bool {
    item.status == SigStatus::Valid
        || (old.status == SigStatus::Unchecked && item.status != old.status && old.sig == item.label.sig)
}
