//! The `hydration` table: each subject's outcome, and its place in the queue until it has one.

use super::append::Append;
use super::key_of;
use super::queue::{self, APPVIEW, DIRECTORY, Lane, Place, Priority, Queue, Queued};
use super::sql::{among, placeholders, rows};
use crate::atproto::datetime::Time;
use crate::atproto::subject::Subject;
use anyhow::Result;
use duckdb::{Connection, params_from_iter};
use std::borrow::Cow;
use std::collections::HashMap;

#[derive(Debug, Clone)]
pub struct SubjectRow {
    pub place: Place,
    pub subject: String,
    pub state: Cow<'static, str>,
    pub reason: Option<String>,
    pub attempted_at: Option<Time>,
    pub subject_key: i64,
    /// The version that the latest label names.
    pub labeled_cid_key: Option<i64>,
    /// The version that is stored. `None` means that nothing is, so storing needs no search for old rows.
    pub stored_cid_key: Option<i64>,
}

impl SubjectRow {
    /// Pending in its first lane, unless there is nothing to fetch at such a URI.
    pub fn new(subject: String, priority: Priority) -> Self {
        let (host, reason) = match Subject::parse(&subject) {
            Ok(parsed) => (Some(if parsed.is_post_by_did() { APPVIEW } else { DIRECTORY }), None),
            Err(why) => (None, Some(why.0)),
        };
        Self {
            place: Place::new(priority, host),
            state: if host.is_some() { "pending" } else { "unsupported" }.into(),
            reason,
            attempted_at: None,
            subject_key: key_of(&subject),
            labeled_cid_key: None,
            stored_cid_key: None,
            subject,
        }
    }
}

/// A reason to fetch a subject: a label, or a caller's request.
pub struct Wish<'a> {
    pub subject: &'a str,
    pub cid: Option<&'a str>,
    pub at: Time,
    pub priority: Priority,
}

pub(super) fn append<'a>(db: &Connection, subjects: impl IntoIterator<Item = &'a SubjectRow>) -> Result<()> {
    Place::columns(Append::new(subjects), |row| &row.place)
        .column("subject", |row| row.subject.as_str())
        .column("state", |row| &*row.state)
        .column("reason", |row| row.reason.as_deref())
        .column("attempted_at", |row| row.attempted_at)
        .column("subject_key", |row| row.subject_key)
        .column("labeled_cid_key", |row| row.labeled_cid_key)
        .column("stored_cid_key", |row| row.stored_cid_key)
        .to(db, "hydration")
}

const COLUMNS: &str = "subject, state, reason, attempted_at, subject_key, labeled_cid_key, stored_cid_key";

fn read(row: &duckdb::Row) -> duckdb::Result<SubjectRow> {
    let subject: String = row.get(5)?;
    Ok(SubjectRow {
        place: Place::read(row)?,
        state: row.get::<_, String>(6)?.into(),
        reason: row.get(7)?,
        attempted_at: row.get(8)?,
        subject_key: row.get::<_, Option<i64>>(9)?.unwrap_or_else(|| key_of(&subject)),
        labeled_cid_key: row.get(10)?,
        stored_cid_key: row.get(11)?,
        subject,
    })
}

pub fn next_in(db: &Connection, lane: &Lane, after: i64, most: usize) -> Result<Vec<SubjectRow>> {
    queue::next_in(db, lane, after, most, COLUMNS, read)
}

pub fn find(db: &Connection, subjects: &[String]) -> Result<Vec<SubjectRow>> {
    let sql = format!(
        "SELECT {}, {COLUMNS} FROM hydration WHERE subject IN ({})",
        Place::COLUMNS,
        placeholders(subjects.len())
    );
    rows(db, &sql, params_from_iter(subjects), read)
}

/// How many subjects have come to each state since `time`.
pub fn outcomes_since(db: &Connection, time: Time) -> Result<Vec<(String, i64)>> {
    let sql =
        "SELECT state, count(*) FROM hydration WHERE attempted_at >= ? GROUP BY state ORDER BY count(*) DESC, state";
    rows(db, sql, [time], |row| Ok((row.get(0)?, row.get(1)?)))
}

/// Queues the subjects that are new, and again those for which a wish brings a reason.
pub fn enqueue<'a>(db: &Connection, wishes: impl Iterator<Item = Wish<'a>>, fetched_since: Time) -> Result<Queued> {
    let mut wanted: Vec<(SubjectRow, Time)> = Vec::new();
    let mut positions = HashMap::with_capacity(wishes.size_hint().1.unwrap_or(0));
    for wish in wishes {
        let row = SubjectRow::new(wish.subject.to_owned(), wish.priority);
        let position = *positions.entry(row.subject_key).or_insert(wanted.len());
        if position == wanted.len() {
            wanted.push((row, wish.at));
        }
        let (row, at) = &mut wanted[position];
        row.place.priority = row.place.priority.min(wish.priority);
        if wish.at >= *at {
            (row.labeled_cid_key, *at) = (wish.cid.map(key_of), wish.at);
        }
    }
    if wanted.is_empty() {
        return Ok(Queued::default());
    }

    let ids = super::sql::column(
        db,
        &format!("SELECT id FROM hydration WHERE {}", among("subject_key", positions.keys().copied())),
        [],
    )?;
    let mut is_needed = vec![true; wanted.len()];
    let mut outdated = Vec::new();
    for condition in super::sql::near("id", ids) {
        let narrow = "'', state, '', attempted_at, subject_key, labeled_cid_key, stored_cid_key";
        for old in rows(db, &format!("SELECT {}, {narrow} FROM hydration WHERE {condition}", Place::COLUMNS), [], read)?
        {
            let position = positions[&old.subject_key];
            let (row, at) = &mut wanted[position];
            is_needed[position] = needs_queueing(&old, row, *at, fetched_since);
            if is_needed[position] {
                (row.stored_cid_key, row.attempted_at, row.place.attempts) =
                    (old.stored_cid_key, old.attempted_at, old.place.attempts);
                outdated.push(old.place.id);
            }
        }
    }
    queue::take(db, Queue::Subjects, outdated)?;

    let needed = || wanted.iter().zip(&is_needed).filter(|(_, is_needed)| **is_needed).map(|((row, _), _)| row);
    append(db, needed())?;
    let mut queued = Queued::default();
    queued.note(Queue::Subjects, needed().map(|row| &row.place));
    Ok(queued)
}

fn needs_queueing(old: &SubjectRow, new: &SubjectRow, labeled_at: Time, fetched_since: Time) -> bool {
    let priority = new.place.priority;
    let names_another = |version: Option<i64>| new.labeled_cid_key.is_some() && new.labeled_cid_key != version;
    if new.place.host.is_none() {
        false
    } else if priority == Priority::Requested {
        true
    } else if old.place.host.is_some() {
        priority < old.place.priority || (priority.is_urgent() && names_another(old.labeled_cid_key))
    } else if !priority.is_urgent() && old.attempted_at.is_some_and(|at| at >= fetched_since && at > labeled_at) {
        false
    } else {
        // An account's label names no version, and its profile is what people change when they are caught.
        let is_account =
            || new.labeled_cid_key.is_none() && matches!(Subject::parse(&new.subject), Ok(Subject::Account(_)));
        old.state != "ok" || names_another(old.stored_cid_key) || is_account()
    }
}
