//! Stores each label once, with the work that it implies.

use super::append::Append;
use super::queue::{Priority, Queued};
use super::sql::{among, has_rows, near, rows, timestamp, value};
use super::subjects::{self, Target, Wish};
use super::{signature_checks, takedowns};
use crate::atproto::datetime::Time;
use crate::atproto::label::{Label, SigStatus};
use anyhow::Result;
use duckdb::Connection;
use foldhash::{HashMap, HashMapExt};
use std::collections::hash_map::Entry;

#[derive(Debug, Clone)]
pub struct Incoming {
    pub label: Label,
    pub seq: Option<i64>,
    pub status: SigStatus,
    /// The status may change once the labeler's keys have been looked up.
    pub is_provisional: bool,
    /// False for a takedown that the user's filter leaves out.
    pub is_wanted: bool,
    pub priority: Priority,
    target: Target,
}

impl Incoming {
    pub fn new(label: Label, seq: Option<i64>, is_wanted: bool) -> Self {
        let status = if label.sig.is_some() { SigStatus::Unchecked } else { SigStatus::Unsigned };
        let target = Target::new(&label.uri, label.cid.as_deref());
        Self { label, seq, status, is_provisional: false, is_wanted, priority: Priority::Backlog, target }
    }
}

#[derive(Debug, Default)]
pub struct Stored {
    pub new: usize,
    /// Labels that were stored as invalid, and have proved genuine.
    pub revived: usize,
    pub queued: Queued,
    pub has_takedowns: bool,
    pub has_checks: bool,
}

#[derive(Clone, Copy)]
struct Known {
    row: i64,
    status: SigStatus,
    is_misdated: bool,
}

impl Known {
    fn read(row: &duckdb::Row) -> duckdb::Result<Self> {
        Ok(Self { row: row.get(0)?, status: SigStatus::from_stored(row.get_ref(1)?.as_str()?), is_misdated: false })
    }
}

/// A stored label that may have to take another signature or status.
struct Doubtful {
    row: i64,
    id: i64,
    status: SigStatus,
    sig: Option<Vec<u8>>,
    seq: Option<i64>,
    received_at: Option<Time>,
}

/// `fetched_since` is when this job began: what it has fetched since, an older label does not make it fetch again.
pub fn store(db: &Connection, incoming: &[Incoming], fetched_since: Time) -> Result<Stored> {
    let (mut new, rivals) = distinct(incoming.iter().filter(|item| item.is_wanted));
    let mut checks: Vec<&Incoming> = rivals.values().flatten().copied().filter(|item| item.is_provisional).collect();
    let known = find_known(db, &new)?;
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
    for old in load_doubtful(db, &doubted)? {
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
    replace(db, &replaced)?;

    let now = Time::now();
    label_columns(Append::new(new.iter().copied()), |item| item)
        .column("seq", |item| item.seq)
        .column("received_at", |_| now)
        .to(db, "labels")?;
    checks.extend(
        new.iter().copied().chain(incoming.iter().filter(|item| !item.is_wanted)).filter(|item| item.is_provisional),
    );
    signature_checks::append(db, &checks)?;

    let trusted = new.iter().chain(&revived).filter(|item| item.status != SigStatus::Invalid);
    let wishes = trusted.map(|item| Wish {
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
        queued: subjects::enqueue(db, wishes, fetched_since)?,
        has_takedowns: takedowns::record(db, incoming, is_known_forgery)?,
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

/// The condition that a row lies within the labels' span of time, which lets the scan skip the rest of the table.
pub(super) fn within_span(items: &[&Incoming]) -> String {
    between(|| items.iter().map(|item| item.label.cts))
}

fn between<I: Iterator<Item = Time>>(times: impl Fn() -> I) -> String {
    format!(
        "cts BETWEEN {} AND {}",
        timestamp(times().min().unwrap_or_default()),
        timestamp(times().max().unwrap_or_default())
    )
}

/// The `QUALIFY` condition that a label is the latest of its kind and still holds. `ties` orders equal times.
pub(super) fn in_force(ties: &str) -> String {
    let now = timestamp(Time::now());
    format!(
        "row_number() OVER (PARTITION BY src, uri, val ORDER BY cts DESC, {ties}) = 1 AND NOT neg AND (exp IS NULL OR exp > {now})"
    )
}

/// The stored labels among `items`, by fingerprint.
fn find_known(db: &Connection, items: &[&Incoming]) -> Result<HashMap<i64, Known>> {
    let mut known = HashMap::new();
    if items.is_empty() {
        return Ok(known);
    }
    let span = within_span(items);
    let in_span: usize = value(db, &format!("SELECT count(*) FROM labels WHERE {span}"), [])?;
    if in_span > 0 {
        // Reading a span that holds little else is cheaper than sending the keys.
        let is_tight = in_span <= 2 * items.len();
        let keys = if is_tight {
            "fingerprint IS NOT NULL".into()
        } else {
            among("fingerprint", items.iter().map(|item| item.label.fingerprint))
        };
        let sql = format!("SELECT rowid, sig_status, fingerprint FROM labels WHERE {span} AND {keys}");
        known.extend(rows(db, &sql, [], |row| Ok((row.get(2)?, Known::read(row)?)))?);
    }
    if has_rows(db, "labels WHERE fingerprint IS NULL")? {
        find_inherited(db, items, &mut known)?;
    }
    Ok(known)
}

/// Rows from elsewhere have no fingerprint, and skywatch-tail's have lost their time offsets.
fn find_inherited(db: &Connection, items: &[&Incoming], known: &mut HashMap<i64, Known>) -> Result<()> {
    let wall_clock: Vec<_> = items.iter().map(|item| item.label.wall_clock_times()).collect();
    let times = || items.iter().map(|item| item.label.cts).chain(wall_clock.iter().map(|(cts, _)| *cts));
    let sql = format!(
        "SELECT rowid, sig_status, src, uri, cid, val, neg, cts, exp FROM labels WHERE {} AND fingerprint IS NULL AND {}",
        between(times),
        among("epoch_us(cts)", times().map(|time| time.0))
    );
    let inherited: HashMap<i64, Known> = HashMap::from_iter(rows(db, &sql, [], |row| {
        let (src, uri, cid, val): (String, String, Option<String>, String) =
            (row.get(2)?, row.get(3)?, row.get(4)?, row.get(5)?);
        Ok((
            Label::fingerprint_of(&src, &uri, cid.as_deref(), &val, row.get(6)?, row.get(7)?, row.get(8)?),
            Known::read(row)?,
        ))
    })?);
    for (Incoming { label, .. }, (cts, exp)) in items.iter().zip(wall_clock) {
        let misdated = || {
            inherited.get(&Label::fingerprint_of(
                &label.src,
                &label.uri,
                label.cid.as_deref(),
                &label.val,
                label.neg,
                cts,
                exp,
            ))
        };
        if let Some(found) =
            inherited.get(&label.fingerprint).copied().or_else(|| Some(Known { is_misdated: true, ..*misdated()? }))
        {
            known.entry(label.fingerprint).or_insert(found);
        }
    }
    Ok(())
}

fn load_doubtful(db: &Connection, doubted: &HashMap<i64, &Incoming>) -> Result<Vec<Doubtful>> {
    let mut found = Vec::new();
    for condition in near("rowid", doubted.keys().copied()) {
        let sql = format!("SELECT rowid, id, sig_status, sig, seq, received_at FROM labels WHERE {condition}");
        found.extend(rows(db, &sql, [], |row| {
            let status = SigStatus::from_stored(row.get_ref(2)?.as_str()?);
            Ok(Doubtful {
                row: row.get(0)?,
                id: row.get(1)?,
                status,
                sig: row.get(3)?,
                seq: row.get(4)?,
                received_at: row.get(5)?,
            })
        })?);
    }
    Ok(found)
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
    Ok(load_doubtful(db, &forged)?.into_iter().map(|old| (forged[&old.row].label.fingerprint, old.sig)).collect())
}

/// A good signature always wins, so a forged copy cannot shut out the genuine label. Otherwise only
/// a verdict on the very signature that was stored unchecked counts.
fn supersedes(item: &Incoming, old: &Doubtful) -> bool {
    item.status == SigStatus::Valid
        || (old.status == SigStatus::Unchecked && item.status != old.status && old.sig == item.label.sig)
}

fn replace(db: &Connection, replaced: &[(&Incoming, Doubtful)]) -> Result<()> {
    for condition in near("rowid", replaced.iter().map(|(_, old)| old.row)) {
        db.execute_batch(&format!("DELETE FROM labels WHERE {condition}"))?;
    }
    let append = |was_invalid: bool| {
        let rows = replaced.iter().filter(|(_, old)| (old.status == SigStatus::Invalid) == was_invalid);
        label_columns(Append::new(rows), |(item, _)| item)
            .column("seq", |(item, old)| old.seq.or(item.seq))
            .column("received_at", |(_, old)| old.received_at)
    };
    append(false).column("id", |(_, old)| old.id).to(db, "labels")?;
    // These count only from now, so they get a new id: whoever follows the table by id has passed the old one.
    append(true).to(db, "labels")
}

fn label_columns<'a, R>(append: Append<'a, R>, item: impl Fn(&'a R) -> &'a Incoming) -> Append<'a, R> {
    append
        .column("uri", |row| item(row).label.uri.as_str())
        .column("cid", |row| item(row).label.cid.as_deref())
        .column("val", |row| item(row).label.val.as_str())
        .column("neg", |row| item(row).label.neg)
        .column("cts", |row| item(row).label.cts)
        .column("exp", |row| item(row).label.exp)
        .column("src", |row| item(row).label.src.as_str())
        .column("sig", |row| item(row).label.sig.as_deref())
        .column("sig_status", |row| item(row).status.as_str())
        .column("fingerprint", |row| item(row).label.fingerprint)
}
