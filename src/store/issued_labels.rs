//! The labels that our labeler has signed. Each is in `labels` too, where the views find it.

use super::append::Append;
use super::cursors::{self, Cursor};
use super::labels::{self, Incoming};
use super::sql::{among, column, key_of, rows, timestamp, value};
use crate::atproto::datetime::Time;
use crate::atproto::label::{Label, SigStatus};
use crate::atproto::label_fields::LabelFields;
use crate::atproto::signing_key::SigningKey;
use crate::atproto::syntax::Did;
use crate::words::words;
use anyhow::{Context, Result};
use duckdb::{Connection, Row, params_from_iter};
use std::collections::{HashMap, HashSet};
use tokio::sync::Notify;

/// Keeps the highest `seq`, so that deleting rows cannot make it go back.
const CURSOR: &str = "issued_labels";
/// It is there from the start of an import until our labeler first serves.
const TAKEOVER_CURSOR: &str = "import_labels";
const COLUMNS: &str = "seq, ver, src, uri, cid, val, if(neg_sent, neg, NULL), cts_text, exp_text, sig, signing_key";

words!(
    /// What had a label issued.
    IssuedBy, "issued_by": Rule "rule", Person "person", Undo "undo", Import "import"
);

/// The engine holds one, by which the server learns of a commit of labels.
#[derive(Default)]
pub struct Committed(pub Notify);

/// A label on its way into the table.
#[derive(Debug, Clone)]
pub struct NewLabel {
    pub label: Label,
    /// Its `did:key`, if it is our present one.
    pub signing_key: Option<String>,
    pub issued_by: IssuedBy,
}

/// A label on its way to a consumer.
pub struct Served {
    pub seq: i64,
    pub fields: LabelFields,
    pub sig: Vec<u8>,
}

/// The last label or negation of one value on one subject.
#[derive(Debug, Clone)]
pub struct Latest {
    pub neg: bool,
    pub cid: Option<String>,
    /// The latest of all their times, which after an import need not be the last one's.
    pub cts: Time,
    pub exp: Option<Time>,
    pub issued_by: IssuedBy,
}

/// The highest `seq` that was ever issued.
pub fn head(db: &Connection) -> Result<i64> {
    Ok(cursors::load(db, CURSOR)?.map_or(0, |cursor| cursor.seq))
}

/// Makes the next label's `seq` higher than `seq`.
pub fn skip_to(db: &Connection, seq: i64) -> Result<()> {
    cursors::save(db, CURSOR, &Cursor::at(seq.max(head(db)?)))
}

/// Notes whether an earlier labeler may still be issuing, whose next `seq` a label of ours would take.
pub fn set_taking_over(db: &Connection, is_under_way: bool) -> Result<()> {
    db.execute("DELETE FROM cursors WHERE source = ?", [TAKEOVER_CURSOR])?;
    if is_under_way { cursors::save(db, TAKEOVER_CURSOR, &Cursor::at(0)) } else { Ok(()) }
}

pub fn is_taking_over(db: &Connection) -> Result<bool> {
    Ok(cursors::load(db, TAKEOVER_CURSOR)?.is_some())
}

/// A stream has the labels of one labeler.
pub fn check_source(db: &Connection, did: &Did) -> Result<()> {
    match column::<String>(db, "SELECT src FROM issued_labels LIMIT 1", [])?.pop() {
        Some(src) if src != did.as_str() => Err(OtherLabeler(src).into()),
        _ => Ok(()),
    }
}

#[derive(Debug, thiserror::Error)]
#[error(
    "this database has issued labels as {0}, but SKYWATCH_LABELER_DID names another labeler; use another database for that"
)]
pub struct OtherLabeler(String);

/// Takes the labels with their `seq`, which must rise from above the head. Returns those that are new to `labels`.
pub fn append(db: &Connection, new: &[(i64, &NewLabel)]) -> Result<Vec<Incoming>> {
    let (Some((last, _)), now) = (new.last(), Time::now()) else { return Ok(Vec::new()) };
    Append::new(new)
        .column("seq", |(seq, _)| *seq)
        .column("src", |(_, new)| new.label.src.as_str())
        .column("uri", |(_, new)| new.label.uri.as_str())
        .column("cid", |(_, new)| new.label.cid.as_deref())
        .column("val", |(_, new)| new.label.val.as_str())
        .column("neg", |(_, new)| new.label.neg)
        .column("cts", |(_, new)| new.label.cts)
        .column("exp", |(_, new)| new.label.exp)
        .column("sig", |(_, new)| new.label.sig.as_deref())
        .column("ver", |(_, new)| new.label.ver)
        .column("cts_text", |(_, new)| new.label.dates_as_sent()[0])
        .column("exp_text", |(_, new)| new.label.dates_as_sent()[1])
        .column("neg_sent", |(_, new)| new.label.has_neg)
        .column("signing_key", |(_, new)| new.signing_key.as_deref())
        .column("issued_by", |(_, new)| new.issued_by.as_str())
        .column("issued_at", |_| now)
        .column("subject_key", |(_, new)| key_of(&new.label.uri))
        .to(db, "issued_labels")?;
    cursors::save(db, CURSOR, &Cursor::at(*last))?;

    let incoming = new.iter().map(|(seq, new)| {
        let item = Incoming::new(new.label.clone(), Some(*seq), true);
        Incoming { status: if new.signing_key.is_some() { SigStatus::Valid } else { item.status }, ..item }
    });
    let mut incoming: Vec<Incoming> = incoming.collect();
    // A capture may have stored those that are imported.
    let mut known: HashSet<i64> = labels::find_known(db, &Vec::from_iter(&incoming))?.into_keys().collect();
    incoming.retain(|item| known.insert(item.label.fingerprint));
    labels::append(db, &Vec::from_iter(&incoming))?;
    Ok(incoming)
}

/// By subject and value.
pub fn latest(db: &Connection, src: &str, subjects: &[String]) -> Result<HashMap<(String, String), Latest>> {
    let keys = among("subject_key", subjects.iter().map(|subject| key_of(subject)));
    let mut found = HashMap::<_, Latest>::new();
    for stretch in super::sql::near("seq", column(db, &format!("SELECT seq FROM issued_labels WHERE {keys}"), [])?) {
        let sql = format!(
            "SELECT uri, val, neg, cid, cts, exp, issued_by FROM issued_labels WHERE {stretch} AND src = ? ORDER BY seq ASC"
        );
        let read = |row: &Row| {
            let issued_by = IssuedBy::parse(row.get_ref(6)?.as_str()?).unwrap_or(IssuedBy::Person);
            Ok((
                (row.get(0)?, row.get(1)?),
                Latest { neg: row.get(2)?, cid: row.get(3)?, cts: row.get(4)?, exp: row.get(5)?, issued_by },
            ))
        };
        for (key, next) in rows(db, &sql, [src], read)? {
            let cts = found.get(&key).map_or(next.cts, |earlier| earlier.cts.max(next.cts));
            found.insert(key, Latest { cts, ..next });
        }
    }
    Ok(found)
}

/// How many labels were issued here from `since` to `until`, and when the first of them was.
pub fn count_between(db: &Connection, since: Time, until: Time) -> Result<(usize, Option<Time>)> {
    let within = format!("issued_at > {} AND issued_at <= {}", timestamp(since), timestamp(until));
    let sql = format!("SELECT count(*), min(issued_at) FROM issued_labels WHERE {within} AND issued_by <> 'import'");
    Ok(db.query_row(&sql, [], |row| row.try_into())?)
}

fn served(db: &Connection, key: &SigningKey, condition: &str) -> Result<Vec<Served>> {
    let did_key = key.public.to_did_key();
    rows(db, &format!("SELECT {COLUMNS} FROM issued_labels WHERE {condition} ORDER BY seq ASC, rowid ASC"), [], |row| {
        let (ver, src, uri, cid, val) = (row.get(1)?, row.get(2)?, row.get(3)?, row.get(4)?, row.get(5)?);
        let fields = LabelFields { ver, src, uri, cid, val, neg: row.get(6)?, cts: row.get(7)?, exp: row.get(8)? };
        let is_ours = row.get_ref(10)?.as_str().is_ok_and(|signer| signer == did_key);
        Ok(Served {
            seq: row.get(0)?,
            sig: if is_ours { row.get(9)? } else { key.sign(&fields.to_cbor(None)) },
            fields,
        })
    })
}

/// The next labels after `after` and up to `head`, signed with `key`, and the `seq` that they lead to. They span
/// `span` numbers at most.
pub fn page(db: &Connection, key: &SigningKey, after: i64, head: i64, span: i64) -> Result<(Vec<Served>, i64)> {
    let end = head.min(after.saturating_add(span));
    let labels = served(db, key, &format!("seq > {after} AND seq <= {end}"))?;
    if !labels.is_empty() || end == head {
        return Ok((labels, end));
    }
    let next: Option<i64> = value(db, &format!("SELECT min(seq) FROM issued_labels WHERE seq > {end}"), [])?;
    Ok((labels, next.map_or(head, |next| head.min(next - 1))))
}

/// The first labels after `after` that no later one has superseded, and whose subject is one of `uris` or starts with
/// one of `prefixes`. A frame is not split, so there can be more than `most`.
pub fn query(
    db: &Connection,
    key: &SigningKey,
    [uris, prefixes]: [&[String]; 2],
    mut after: i64,
    most: usize,
) -> Result<Vec<Served>> {
    let exact = among("subject_key", uris.iter().map(|uri| key_of(uri)));
    let matches = format!("({exact}{})", " OR starts_with(uri, ?)".repeat(prefixes.len()));
    let mut found: Vec<Served> = Vec::new();
    while found.len() < most {
        let sql = format!(
            "SELECT seq FROM issued_labels WHERE seq > {after} AND {matches} ORDER BY seq ASC LIMIT {}",
            2 * most
        );
        let seqs: Vec<i64> = column(db, &sql, params_from_iter(prefixes))?;
        let Some(last) = seqs.last().copied() else { break };
        let page = format!("seq > {after} AND seq <= {last} AND {}", among("seq", seqs));
        let superseded = format!(
            "SELECT earlier.rowid FROM (SELECT rowid, * FROM issued_labels WHERE {page}) earlier
             JOIN issued_labels later USING (subject_key, src, val) WHERE later.seq > earlier.seq AND later.seq > {after}"
        );
        let is_asked = |label: &Served| {
            uris.contains(&label.fields.uri) || prefixes.iter().any(|start| label.fields.uri.starts_with(start))
        };
        found.extend(served(db, key, &format!("{page} AND rowid NOT IN ({superseded})"))?.into_iter().filter(is_asked));
        after = last;
    }
    let end = found.get(most.checked_sub(1).context("the limit is 0")?).map(|label| label.seq);
    found.retain(|label| end.is_none_or(|end| label.seq <= end));
    Ok(found)
}
