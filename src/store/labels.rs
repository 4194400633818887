//! Finds, appends and replaces rows of `labels`.

use super::append::Append;
use super::queue::Priority;
use super::sql::{among, has_rows, near, rows, timestamp, value};
use super::subjects::Target;
use crate::atproto::datetime::Time;
use crate::atproto::label::{Label, SigStatus};
use anyhow::Result;
use duckdb::Connection;
use foldhash::{HashMap, HashMapExt};

/// The query for `src, uri, val, cts` of what our own rules caused. It needs the present schema.
pub const LABELS_OF_RULES: &str = include_str!("../../sql/labels_of_rules.sql");

/// A label on its way into the table.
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
    pub target: Target,
}

impl Incoming {
    pub fn new(label: Label, seq: Option<i64>, is_wanted: bool) -> Self {
        let status = if label.sig.is_some() { SigStatus::Unchecked } else { SigStatus::Unsigned };
        let target = Target::new(&label.uri, label.cid.as_deref());
        Self { label, seq, status, is_provisional: false, is_wanted, priority: Priority::Backlog, target }
    }
}

/// The stored row of an incoming label.
#[derive(Clone, Copy)]
pub struct Known {
    pub row: i64,
    pub status: SigStatus,
    /// skywatch-tail stored it without its time offset.
    pub is_misdated: bool,
}

impl Known {
    fn read(row: &duckdb::Row) -> duckdb::Result<Self> {
        Ok(Self { row: row.get(0)?, status: SigStatus::from_stored(row.get_ref(1)?.as_str()?), is_misdated: false })
    }
}

/// A stored label that may have to take another signature or status.
pub struct StoredLabel {
    pub row: i64,
    id: i64,
    pub status: SigStatus,
    pub sig: Option<Vec<u8>>,
    seq: Option<i64>,
    received_at: Option<Time>,
}

/// The condition that a row lies within the labels' span of time, which lets the scan skip the rest of the table.
pub fn within_span(items: &[&Incoming]) -> String {
    between(|| items.iter().map(|item| item.label.cts))
}

fn between<I: Iterator<Item = Time>>(times: impl Fn() -> I) -> String {
    format!(
        "cts BETWEEN {} AND {}",
        timestamp(times().min().unwrap_or_default()),
        timestamp(times().max().unwrap_or_default())
    )
}

/// The stored labels among `items`, by fingerprint.
pub fn find_known(db: &Connection, items: &[&Incoming]) -> Result<HashMap<i64, Known>> {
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

pub fn load(db: &Connection, rowids: impl Iterator<Item = i64>) -> Result<Vec<StoredLabel>> {
    let mut found = Vec::new();
    for condition in near("rowid", rowids) {
        let sql = format!("SELECT rowid, id, sig_status, sig, seq, received_at FROM labels WHERE {condition}");
        found.extend(rows(db, &sql, [], |row| {
            let status = SigStatus::from_stored(row.get_ref(2)?.as_str()?);
            Ok(StoredLabel {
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

pub fn append(db: &Connection, new: &[&Incoming]) -> Result<()> {
    let now = Time::now();
    append_fields(db, new.iter().map(|item| &item.label))?;
    label_columns(Append::new(new.iter().copied()), |item| item)
        .column("seq", |item| item.seq)
        .column("received_at", |_| now)
        .to(db, "labels")
}

pub fn replace(db: &Connection, replaced: &[(&Incoming, StoredLabel)]) -> Result<()> {
    for condition in near("rowid", replaced.iter().map(|(_, old)| old.row)) {
        db.execute_batch(&format!("DELETE FROM labels WHERE {condition}"))?;
    }
    if !replaced.is_empty() {
        let keys = among("fingerprint", replaced.iter().map(|(item, _)| item.label.fingerprint));
        db.execute_batch(&format!("DELETE FROM label_fields WHERE {keys}"))?;
        append_fields(db, replaced.iter().map(|(item, _)| &item.label))?;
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

fn append_fields<'a>(db: &Connection, labels: impl Iterator<Item = &'a Label>) -> Result<()> {
    let unusual_date =
        |label: &'a Label, index: usize| label.dates_as_sent()[index].filter(|text| !is_usual_date(text));
    let is_unusual = |label: &&'a Label| {
        label.ver != Some(1)
            || label.has_neg != label.neg
            || unusual_date(label, 0).or(unusual_date(label, 1)).is_some()
    };
    Append::new(labels.filter(is_unusual))
        .column("fingerprint", |label| label.fingerprint)
        .column("ver", |label| label.ver)
        .column("cts", |label| unusual_date(label, 0))
        .column("exp", |label| unusual_date(label, 1))
        .column("neg", |label| label.has_neg.then_some(label.neg))
        .to(db, "label_fields")
}

/// Whether the view `signed_labels` makes this very text of the time that it stands for.
fn is_usual_date(text: &str) -> bool {
    let form = b"0000-00-00T00:00:00.000Z";
    let fits = |(byte, wanted): (u8, &u8)| if *wanted == b'0' { byte.is_ascii_digit() } else { byte == *wanted };
    text.len() == form.len() && text.bytes().zip(form).all(fits) && !text.starts_with('0') && &text[17..19] != "60"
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
