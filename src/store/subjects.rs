//! The tables behind `hydration`: `subject_queue` for the subjects that are to be fetched, and `subject_history` for
//! the outcomes of the rest.

use super::append::Append;
use super::queue::{self, APPVIEW, DIRECTORY, HostQueue, Position, Priority, Queue, Queued};
use super::sql::{among, column, key_of, near, rows, value};
use crate::atproto::datetime::Time;
use crate::atproto::subject::Subject;
use anyhow::Result;
use duckdb::Connection;
use duckdb::arrow::array::AsArray;
use duckdb::arrow::datatypes::Int64Type;
use std::borrow::Cow;

/// A query for the subjects that the stored profile records stand for. An account's three names share one row.
/// A sampled profile lacks its handle and pictures, so it stands for none.
pub const NAMES_OF_PROFILES: &str = "
    SELECT unnest([did, 'at://' || did, 'at://' || did || '/app.bsky.actor.profile/self'])
    FROM profiles WHERE coalesce(cid, display_name, description) NOTNULL AND origin IS DISTINCT FROM 'sample'";
const COLUMNS: &str = "subject, state, reason, attempted_at, subject_key, labeled_cid_key, stored_cid_key";

/// A row of `hydration`.
#[derive(Debug, Clone)]
pub struct SubjectRow {
    pub position: Position,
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
    pub subject_key: i64,
    pub cid_key: Option<i64>,
    /// `None` if there is nothing to fetch at such a URI.
    first_host: Option<&'static str>,
}

impl Target {
    pub fn new(subject: &str, cid: Option<&str>) -> Self {
        let first_host =
            Subject::parse(subject).ok().map(|parsed| if parsed.is_post_by_did() { APPVIEW } else { DIRECTORY });
        Self { subject_key: key_of(subject), cid_key: cid.map(key_of), first_host }
    }
}

impl SubjectRow {
    pub fn new(subject: &str, target: Target, priority: Priority) -> Self {
        Self {
            position: Position::new(priority, target.first_host),
            subject: subject.to_owned(),
            state: if target.first_host.is_some() { "pending" } else { "unsupported" }.into(),
            reason: target.first_host.is_none().then(|| Subject::parse(subject).err()).flatten().map(|why| why.0),
            attempted_at: None,
            subject_key: target.subject_key,
            labeled_cid_key: target.cid_key,
            stored_cid_key: None,
        }
    }

    /// For a row that is in the queue.
    pub fn awaits_only_handle(&self) -> bool {
        self.state == "ok"
    }

    /// Whether it is there only as context, or as a sampled profile.
    pub fn is_incidental(&self) -> bool {
        self.position.priority == Priority::Last
    }

    fn read(row: &duckdb::Row) -> duckdb::Result<Self> {
        let subject: String = row.get(5)?;
        Ok(Self {
            position: Position::read(row)?,
            state: row.get::<_, String>(6)?.into(),
            reason: row.get(7)?,
            attempted_at: row.get(8)?,
            subject_key: row.get::<_, Option<i64>>(9)?.unwrap_or_else(|| key_of(&subject)),
            labeled_cid_key: row.get(10)?,
            stored_cid_key: row.get(11)?,
            subject,
        })
    }
}

/// Puts each row into the table that its position calls for.
pub fn append<'a>(
    db: &Connection,
    subjects: impl IntoIterator<Item = &'a SubjectRow>,
    queued: &mut Queued,
) -> Result<()> {
    let (waiting, done): (Vec<_>, Vec<_>) = subjects.into_iter().partition(|row| row.position.is_queued());
    queued.note(Queue::Subjects, waiting.iter().map(|row| &row.position));
    Position::columns(shared_columns(Append::new(waiting)), |row| &row.position).to(db, "subject_queue")?;
    shared_columns(Append::new(done))
        .column("priority", |row| row.position.priority as i64)
        .column("attempts", |row| row.position.attempts)
        .to(db, "subject_history")
}

pub(super) fn shared_columns(append: Append<SubjectRow>) -> Append<SubjectRow> {
    append
        .column("subject", |row| row.subject.as_str())
        .column("state", |row| &*row.state)
        .column("reason", |row| row.reason.as_deref())
        .column("attempted_at", |row| row.attempted_at)
        .column("subject_key", |row| row.subject_key)
        .column("labeled_cid_key", |row| row.labeled_cid_key)
        .column("stored_cid_key", |row| row.stored_cid_key)
}

pub fn delete<'a>(db: &Connection, subjects: impl IntoIterator<Item = &'a SubjectRow>) -> Result<()> {
    let (waiting, done): (Vec<_>, Vec<_>) = subjects.into_iter().partition(|row| row.position.is_queued());
    for (table, subjects) in [("subject_queue", waiting), ("subject_history", done)] {
        for stretch in near("id", subjects.iter().map(|row| row.position.id)) {
            db.execute_batch(&format!("DELETE FROM {table} WHERE {stretch}"))?;
        }
    }
    Ok(())
}

/// The next rows of a host's queue after the id `after`.
pub fn next_in(db: &Connection, queue: &HostQueue, after: i64, most: usize) -> Result<Vec<SubjectRow>> {
    queue::next_in(db, queue, after, most, COLUMNS, SubjectRow::read)
}

fn with_ids(db: &Connection, ids: Vec<i64>, columns: &str) -> Result<Vec<SubjectRow>> {
    let mut found = Vec::new();
    for stretch in near("id", ids) {
        let sql = format!("SELECT {}, {columns} FROM hydration WHERE {stretch}", Position::COLUMNS);
        found.extend(rows(db, &sql, [], SubjectRow::read)?);
    }
    Ok(found)
}

/// The rows that meet a condition on `hydration`.
pub fn matching(db: &Connection, condition: &str) -> Result<Vec<SubjectRow>> {
    with_ids(db, column(db, &format!("SELECT id FROM hydration WHERE {condition}"), [])?, COLUMNS)
}

pub fn find(db: &Connection, subjects: &[String]) -> Result<Vec<SubjectRow>> {
    matching(db, &among("subject_key", subjects.iter().map(|subject| key_of(subject))))
}

/// The rows that have one of the keys, without their subjects and reasons.
pub fn find_by_key(db: &Connection, keys: Vec<i64>) -> Result<Vec<SubjectRow>> {
    const MOST_KEYS_FOR_A_JOIN: usize = 2000;
    const BITMAP_BITS: usize = 1 << 22;
    let mut ids = Vec::new();
    if keys.len() > MOST_KEYS_FOR_A_JOIN {
        // A large join misses the processor's cache on every row of the table. A bitmap of the keys stays in it.
        let bit_of = |key: i64| (key as usize % BITMAP_BITS / 64, 1u64 << (key as usize % 64));
        let mut bitmap = vec![0; BITMAP_BITS / 64];
        keys.iter().map(|key| bit_of(*key)).for_each(|(word, bit)| bitmap[word] |= bit);
        let keys: foldhash::HashSet<i64> = keys.into_iter().collect();
        scan_keys(db, |key, id| {
            let (word, bit) = bit_of(key);
            ids.extend((bitmap[word] & bit != 0 && keys.contains(&key)).then_some(id));
        })?;
    } else if !keys.is_empty() {
        ids = column(db, &format!("SELECT id FROM hydration WHERE {}", among("subject_key", keys)), [])?;
    }
    with_ids(db, ids, "'', state, '', attempted_at, subject_key, labeled_cid_key, stored_cid_key")
}

/// Hands `visit` the key and the id of every subject.
pub fn scan_keys(db: &Connection, mut visit: impl FnMut(i64, i64)) -> Result<()> {
    for table in ["subject_history", "subject_queue"] {
        for batch in db.prepare(&format!("SELECT subject_key, id FROM {table}"))?.stream_arrow([])? {
            let batch = batch?;
            let [keys, ids] = [0, 1].map(|index| batch.column(index).as_primitive::<Int64Type>().values());
            keys.iter().zip(ids).for_each(|(key, id)| visit(*key, *id));
        }
    }
    Ok(())
}

/// The next subjects that have stored content, with their ids, from after the id `after` up to `last`.
pub fn stored_after(db: &Connection, after: i64, last: i64, most: usize) -> Result<Vec<(i64, String)>> {
    let stored =
        |last: i64| format!("FROM hydration WHERE id > {after} AND id <= {last} AND stored_cid_key IS NOT NULL");
    let sql = format!("SELECT max(id) FROM (SELECT id {} ORDER BY id ASC LIMIT {most})", stored(last));
    let end = value::<Option<i64>>(db, &sql, [])?.unwrap_or(after);
    rows(db, &format!("SELECT id, subject {} ORDER BY id ASC", stored(end)), [], |row| row.try_into())
}

/// How many subjects have come to each state since `time`.
pub fn outcomes_since(db: &Connection, time: Time) -> Result<Vec<(String, i64)>> {
    let sql = "SELECT state, count(*) FROM hydration WHERE attempted_at >= ? GROUP BY state ORDER BY count(*) DESC, state ASC";
    rows(db, sql, [time], |row| row.try_into())
}
