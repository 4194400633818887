//! The `hydration` table: each subject's outcome, and its place in the queue until it has one.

use super::append::Append;
use super::deletions::Erasures;
use super::queue::{self, APPVIEW, DIRECTORY, Lane, Place, Priority, Queue, Queued};
use super::sql::{among, column, has_rows, near, placeholders, rows, texts, value};
use super::{key_of, remembered};
use crate::atproto::datetime::Time;
use crate::atproto::record::Record;
use crate::atproto::subject::{Subject, author_of};
use anyhow::Result;
use duckdb::arrow::array::AsArray;
use duckdb::arrow::datatypes::Int64Type;
use duckdb::{Connection, params_from_iter};
use foldhash::{HashMap, HashMapExt};
use std::borrow::Cow;

/// A query for the subjects that the stored profile records stand for. An account's three names share one row.
pub const NAMES_OF_PROFILES: &str = "
    SELECT unnest([did, 'at://' || did, 'at://' || did || '/app.bsky.actor.profile/self'])
    FROM profiles WHERE coalesce(cid, display_name, description) NOTNULL";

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

/// What the queue needs to know of a subject and a version of it. Worked out beforehand, to spare the writer.
#[derive(Debug, Clone, Copy)]
pub struct Target {
    subject_key: i64,
    cid_key: Option<i64>,
    /// `None` if there is nothing to fetch at such a URI.
    first_lane: Option<&'static str>,
}

impl Target {
    pub fn new(subject: &str, cid: Option<&str>) -> Self {
        let first_lane =
            Subject::parse(subject).ok().map(|parsed| if parsed.is_post_by_did() { APPVIEW } else { DIRECTORY });
        Self { subject_key: key_of(subject), cid_key: cid.map(key_of), first_lane }
    }
}

impl SubjectRow {
    pub fn new(subject: &str, target: Target, priority: Priority) -> Self {
        Self {
            place: Place::new(priority, target.first_lane),
            subject: subject.to_owned(),
            state: if target.first_lane.is_some() { "pending" } else { "unsupported" }.into(),
            reason: target.first_lane.is_none().then(|| Subject::parse(subject).err()).flatten().map(|why| why.0),
            attempted_at: None,
            subject_key: target.subject_key,
            labeled_cid_key: target.cid_key,
            stored_cid_key: None,
        }
    }

    fn is_requested(&self) -> bool {
        self.place.host.is_some() && self.place.priority == Priority::Requested && !self.awaits_only_handle()
    }

    /// For a row that is in line.
    pub fn awaits_only_handle(&self) -> bool {
        self.state == "ok"
    }
}

/// A subject, with what the tables said when it was taken up.
pub struct Briefed {
    pub row: SubjectRow,
    pub is_erased: bool,
    pub remembered: Option<Record>,
}

/// A reason to fetch a subject: a label, or a caller's request.
pub struct Wish<'a> {
    pub subject: &'a str,
    pub target: Target,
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

pub fn next_in(db: &Connection, lane: &Lane, after: i64, most: usize) -> Result<Vec<Briefed>> {
    let rows = queue::next_in(db, lane, after, most, COLUMNS, read)?;
    let erasures = Erasures::of(db, rows.iter().map(|row| row.subject.as_str()))?;
    let remembered = remembered::find(db, &rows)?;
    Ok(rows
        .into_iter()
        .zip(remembered)
        .map(|(row, remembered)| Briefed { is_erased: erasures.cover(&row.subject), row, remembered })
        .collect())
}

/// The next subjects that have stored content, with their ids, from after the id `after` up to `last`.
pub fn stored_after(db: &Connection, after: i64, last: i64, most: usize) -> Result<Vec<(i64, String)>> {
    let stored =
        |last: &str| format!("FROM hydration WHERE id > {after} AND id <= {last} AND stored_cid_key IS NOT NULL");
    let sql = format!("SELECT max(id) FROM (SELECT id {} ORDER BY id ASC LIMIT {most})", stored(&last.to_string()));
    let end = value::<Option<i64>>(db, &sql, [])?.unwrap_or(after);
    rows(db, &format!("SELECT id, subject {} ORDER BY id ASC", stored(&end.to_string())), [], |row| row.try_into())
}

pub fn find(db: &Connection, subjects: &[String]) -> Result<Vec<SubjectRow>> {
    let sql = format!(
        "SELECT {}, {COLUMNS} FROM hydration WHERE subject IN ({})",
        Place::COLUMNS,
        placeholders(subjects.len())
    );
    rows(db, &sql, params_from_iter(subjects), read)
}

/// Whether a request for one of the subjects, or for a blob of their authors', is still in line.
pub fn is_any_requested(db: &Connection, subjects: &[String]) -> Result<bool> {
    let in_line = format!("host IS NOT NULL AND priority = {}", Priority::Requested as i64);
    let (keys, authors) = (
        among("subject_key", subjects.iter().map(|subject| key_of(subject))),
        texts(subjects.iter().map(|subject| author_of(subject))),
    );
    Ok(has_rows(db, &format!("hydration WHERE {in_line} AND {keys}"))?
        || has_rows(db, &format!("blob_queue WHERE {in_line} AND did IN {authors}"))?)
}

/// The subjects that were found to be gone since `time`.
pub fn missed_since(db: &Connection, time: Time) -> Result<Vec<SubjectRow>> {
    let missed = "attempted_at >= ? AND state IN ('not_found', 'account_inactive') AND stored_cid_key IS NULL";
    rows(db, &format!("SELECT {}, {COLUMNS} FROM hydration WHERE {missed}", Place::COLUMNS), [time], read)
}

/// How many subjects have come to each state since `time`.
pub fn outcomes_since(db: &Connection, time: Time) -> Result<Vec<(String, i64)>> {
    let sql = "SELECT state, count(*) FROM hydration WHERE attempted_at >= ? GROUP BY state ORDER BY count(*) DESC, state ASC";
    rows(db, sql, [time], |row| Ok((row.get(0)?, row.get(1)?)))
}

/// Queues the subjects that are new, and again those for which a wish brings a reason.
pub fn enqueue<'a>(db: &Connection, wishes: impl Iterator<Item = Wish<'a>>, fetched_since: Time) -> Result<Queued> {
    let most = wishes.size_hint().1.unwrap_or(0);
    let mut wanted: Vec<(SubjectRow, Time)> = Vec::with_capacity(most);
    let mut positions = HashMap::with_capacity(most);
    for wish in wishes {
        let position = *positions.entry(wish.target.subject_key).or_insert(wanted.len());
        if position == wanted.len() {
            wanted.push((SubjectRow::new(wish.subject, wish.target, wish.priority), wish.at));
        }
        let (row, at) = &mut wanted[position];
        row.place.priority = row.place.priority.min(wish.priority);
        if wish.at >= *at {
            (row.labeled_cid_key, *at) = (wish.target.cid_key, wish.at);
        }
    }
    if wanted.is_empty() {
        return Ok(Queued::default());
    }

    let mut is_needed = vec![true; wanted.len()];
    let mut outdated = Vec::new();
    for old in find_by_key(db, &positions)? {
        let position = positions[&old.subject_key];
        let (row, at) = &mut wanted[position];
        is_needed[position] = needs_queueing(&old, row, *at, fetched_since);
        if is_needed[position] {
            (row.stored_cid_key, row.attempted_at) = (old.stored_cid_key, old.attempted_at);
            if row.place.priority == Priority::Requested {
                row.labeled_cid_key = old.labeled_cid_key;
            }
            if old.is_requested() {
                row.place.priority = Priority::Requested;
            }
            // The wait before a retry grows with the attempts, so only a run of failures carries over.
            row.place.attempts = if old.state == "failed" { old.place.attempts } else { 0 };
            outdated.push(old.place.id);
        }
    }
    queue::take(db, Queue::Subjects, outdated)?;

    let needed = || wanted.iter().zip(&is_needed).filter(|(_, is_needed)| **is_needed).map(|((row, _), _)| row);
    append(db, needed())?;
    let mut queued = Queued::default();
    queued.note(Queue::Subjects, needed().map(|row| &row.place));
    Ok(queued)
}

/// For wishes that must not replace what is stored, since that may be a label's evidence.
pub fn enqueue_unstored(db: &Connection, wishes: Vec<Wish>, fetched_since: Time) -> Result<Queued> {
    let mut keys: HashMap<i64, usize> = wishes.iter().map(|wish| (wish.target.subject_key, 0)).collect();
    for stored in find_by_key(db, &keys)?.iter().filter(|row| row.stored_cid_key.is_some()) {
        keys.remove(&stored.subject_key);
    }
    let authors = texts(wishes.iter().map(|wish| author_of(wish.subject)));
    let profiles: Vec<String> = column(db, &format!("{NAMES_OF_PROFILES} AND did IN {authors}"), [])?;
    for name in &profiles {
        keys.remove(&key_of(name));
    }
    enqueue(db, wishes.into_iter().filter(|wish| keys.contains_key(&wish.target.subject_key)), fetched_since)
}

/// The rows that have one of the map's keys, without their texts.
pub(super) fn find_by_key(db: &Connection, keys: &HashMap<i64, usize>) -> Result<Vec<SubjectRow>> {
    let (narrow, mut found) = ("'', state, '', attempted_at, subject_key, labeled_cid_key, stored_cid_key", Vec::new());
    for condition in near("id", ids_by_key(db, keys)?) {
        found.extend(rows(
            db,
            &format!("SELECT {}, {narrow} FROM hydration WHERE {condition}", Place::COLUMNS),
            [],
            read,
        )?);
    }
    Ok(found)
}

/// The ids of the rows that have one of the map's keys.
fn ids_by_key(db: &Connection, keys: &HashMap<i64, usize>) -> Result<Vec<i64>> {
    const MOST_KEYS_FOR_A_JOIN: usize = 2000;
    const SIEVE_BITS: usize = 1 << 22;
    if keys.len() <= MOST_KEYS_FOR_A_JOIN {
        return column(
            db,
            &format!("SELECT id FROM hydration WHERE {}", among("subject_key", keys.keys().copied())),
            [],
        );
    }
    // A large join misses the processor's cache on every row of the table. A bitmap of the keys stays in it.
    let bit_of = |key: i64| (key as usize % SIEVE_BITS / 64, 1u64 << (key as usize % 64));
    let mut sieve = vec![0; SIEVE_BITS / 64];
    keys.keys().map(|key| bit_of(*key)).for_each(|(word, bit)| sieve[word] |= bit);
    let mut ids = Vec::new();
    for batch in db.prepare("SELECT subject_key, id FROM hydration")?.stream_arrow([])? {
        let batch = batch?;
        let [stored_keys, stored_ids] = [0, 1].map(|index| batch.column(index).as_primitive::<Int64Type>());
        for (row, key) in stored_keys.values().iter().enumerate() {
            let (word, bit) = bit_of(*key);
            if sieve[word] & bit != 0 && keys.contains_key(key) {
                ids.push(stored_ids.value(row));
            }
        }
    }
    Ok(ids)
}

fn needs_queueing(old: &SubjectRow, new: &SubjectRow, labeled_at: Time, fetched_since: Time) -> bool {
    let priority = new.place.priority;
    let names_another = |version: Option<i64>| new.labeled_cid_key.is_some() && new.labeled_cid_key != version;
    if new.place.host.is_none() {
        false
    } else if priority == Priority::Requested {
        // Two callers share one row. A new one would make the first caller's fetch count for nothing.
        !old.is_requested()
    } else if old.place.host.is_some() && !old.awaits_only_handle() {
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
