//! What the two work queues, `subject_queue` and `blob_queue`, have in common.
//!
//! Rows wait in a queue for each priority and host, in the order of their ids. A row that changes is written anew with
//! a higher id, so a reader need only remember the last id that it took from each.

use super::append::Append;
use super::sql::{column, near, rows, value};
use crate::atproto::datetime::Time;
use anyhow::Result;
use duckdb::{Connection, Row, params};
use std::collections::HashSet;
use std::time::Duration;

/// Where posts wait first.
pub const APPVIEW: &str = "appview";
/// Where everything else waits first: its host is not known until its DID is resolved.
pub const DIRECTORY: &str = "directory";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Priority {
    /// A caller is waiting for it.
    Requested,
    Live,
    /// Labeled within the last day, so it has the best chance of still being there.
    Recent,
    Backlog,
    /// For what nobody has labeled or asked for, and so is stored without its blobs: context, and sampled profiles.
    Last,
}

impl Priority {
    pub fn by_age(labeled_at: Time, now: Time) -> Self {
        if now.since(labeled_at) < Duration::from_secs(86_400) { Self::Recent } else { Self::Backlog }
    }

    pub fn is_urgent(self) -> bool {
        self <= Self::Live
    }

    fn from_stored(number: i64) -> Self {
        [Self::Requested, Self::Live, Self::Recent, Self::Last]
            .into_iter()
            .find(|priority| *priority as i64 == number)
            .unwrap_or(Self::Backlog)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Queue {
    Subjects,
    Blobs,
}

impl Queue {
    pub const ALL: [Self; 2] = [Self::Subjects, Self::Blobs];

    fn table(self) -> &'static str {
        match self {
            Self::Subjects => "subject_queue",
            Self::Blobs => "blob_queue",
        }
    }
}

/// The rows of one priority that wait for one host.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct HostQueue {
    pub queue: Queue,
    pub priority: Priority,
    pub host: String,
}

/// Where a row stands: in a host's queue if it has a host, waiting if it has a retry time, and otherwise done.
#[derive(Debug, Clone)]
pub struct Position {
    /// 0 until it is stored.
    pub id: i64,
    pub priority: Priority,
    pub host: Option<std::borrow::Cow<'static, str>>,
    pub attempts: i32,
    pub retry_at: Option<Time>,
}

impl Position {
    pub(super) const COLUMNS: &str = "id, priority, host, attempts, retry_at";

    pub fn new(priority: Priority, host: Option<&'static str>) -> Self {
        Self { id: 0, priority, host: host.map(Into::into), attempts: 0, retry_at: None }
    }

    pub fn is_queued(&self) -> bool {
        self.host.is_some() || self.retry_at.is_some()
    }

    pub(super) fn read(row: &Row) -> duckdb::Result<Self> {
        let (priority, host) = (Priority::from_stored(row.get(1)?), row.get::<_, Option<String>>(2)?.map(Into::into));
        Ok(Self { id: row.get(0)?, priority, host, attempts: row.get(3)?, retry_at: row.get(4)? })
    }

    pub(super) fn columns<'a, R>(append: Append<'a, R>, position: impl Fn(&'a R) -> &'a Self) -> Append<'a, R> {
        append
            .column("priority", |row| position(row).priority as i64)
            .column("host", |row| position(row).host.as_deref())
            .column("attempts", |row| position(row).attempts)
            .column("retry_at", |row| position(row).retry_at)
    }
}

/// What a write has added to the queues.
#[derive(Debug, Default)]
pub struct Queued {
    pub host_queues: HashSet<HostQueue>,
    pub next_retry: Option<Time>,
    /// Stored bytes may have to be removed now.
    pub needs_purge: bool,
    /// A label has named something that is stored already, so no fetch will bring its context.
    pub may_lack_context: bool,
}

impl Queued {
    pub(super) fn note<'a>(&mut self, queue: Queue, positions: impl IntoIterator<Item = &'a Position>) {
        let mut seen = Vec::new();
        for position in positions {
            self.retry_at(position.retry_at);
            if let Some(host_queue) = position
                .host
                .as_deref()
                .map(|host| (position.priority, host))
                .filter(|host_queue| !seen.contains(host_queue))
            {
                seen.push(host_queue);
                self.host_queues.insert(HostQueue { queue, priority: host_queue.0, host: host_queue.1.to_owned() });
            }
        }
    }

    fn retry_at(&mut self, time: Option<Time>) {
        self.next_retry = self.next_retry.into_iter().chain(time).min();
    }
}

/// All that is in the queues.
pub fn survey(db: &Connection) -> Result<Queued> {
    let mut queued = Queued::default();
    for queue in Queue::ALL {
        let table = queue.table();
        queued.host_queues.extend(rows(
            db,
            &format!("SELECT DISTINCT priority, host FROM {table} WHERE host IS NOT NULL"),
            [],
            |row| Ok(HostQueue { queue, priority: Priority::from_stored(row.get(0)?), host: row.get(1)? }),
        )?);
        queued.retry_at(value(db, &format!("SELECT min(retry_at) FROM {table}"), [])?);
    }
    Ok(queued)
}

pub fn last_id(db: &Connection) -> Result<i64> {
    value(db, "SELECT coalesce(greatest((SELECT max(id) FROM hydration), (SELECT max(id) FROM blob_queue)), 0)", [])
}

/// Whether anything is in line, apart from what live labels have brought after the id `last`.
pub fn has_work_up_to(db: &Connection, last: i64) -> Result<bool> {
    let (recent, backlog) = (Priority::Recent as i64, Priority::Backlog as i64);
    let condition = format!("host IS NOT NULL AND (id <= {last} OR priority IN ({recent}, {backlog}))");
    value(
        db,
        &format!("SELECT EXISTS (FROM subject_queue WHERE {condition}) OR EXISTS (FROM blob_queue WHERE {condition})"),
        [],
    )
}

pub fn length(db: &Connection) -> Result<i64> {
    value(
        db,
        "SELECT (SELECT count(*) FROM subject_queue WHERE state IN ('pending', 'failed') OR host IS NOT NULL)
            + (SELECT count(*) FROM blob_queue)",
        [],
    )
}

/// The next rows of a host's queue after the id `after`.
pub(super) fn next_in<T>(
    db: &Connection,
    host_queue: &HostQueue,
    after: i64,
    most: usize,
    columns: &str,
    read: impl FnMut(&Row) -> duckdb::Result<T>,
) -> Result<Vec<T>> {
    let (table, position) = (host_queue.queue.table(), Position::COLUMNS);
    let condition = format!("id > {after} AND priority = {} AND host = ?", host_queue.priority as i64);
    // Sorting only the ids spares reading the text of the whole queue.
    let ids: Vec<i64> = column(
        db,
        &format!("SELECT id FROM {table} WHERE {condition} ORDER BY id ASC LIMIT {most}"),
        [&host_queue.host],
    )?;
    let Some(last) = ids.last() else { return Ok(Vec::new()) };
    rows(
        db,
        &format!("SELECT {position}, {columns} FROM {table} WHERE {condition} AND id <= {last} ORDER BY id ASC"),
        [&host_queue.host],
        read,
    )
}

/// Deletes rows, and returns the ids of those that were still there. Whoever deletes a row owns its
/// outcome, so work that was queued again or done twice is stored once.
pub fn take(db: &Connection, queue: Queue, ids: impl IntoIterator<Item = i64>) -> Result<HashSet<i64>> {
    let mut taken = HashSet::new();
    for condition in near("id", ids) {
        taken.extend(column::<i64>(db, &format!("SELECT id FROM {} WHERE {condition}", queue.table()), [])?);
        db.execute_batch(&format!("DELETE FROM {} WHERE {condition}", queue.table()))?;
    }
    Ok(taken)
}

/// Puts the rows whose retry is due by `time` back in their first queue.
pub fn release_retries(db: &Connection, time: Time) -> Result<Queued> {
    let mut queued = Queued::default();
    for queue in Queue::ALL {
        let table = queue.table();
        let host = match queue {
            Queue::Subjects => {
                format!("if(subject LIKE 'at://did:%/app.bsky.feed.post/%', '{APPVIEW}', '{DIRECTORY}')")
            }
            Queue::Blobs => format!("'{DIRECTORY}'"),
        };
        let due = rows(
            db,
            &format!("SELECT DISTINCT priority, {host} FROM {table} WHERE retry_at <= ?"),
            params![time],
            |row| Ok(HostQueue { queue, priority: Priority::from_stored(row.get(0)?), host: row.get(1)? }),
        )?;
        if !due.is_empty() {
            let copy = format!(
                "INSERT INTO {table} BY NAME SELECT * EXCLUDE (id, retry_at) REPLACE ({host} AS host) FROM {table} WHERE retry_at <= ?"
            );
            db.execute(&copy, params![time])?;
            db.execute(&format!("DELETE FROM {table} WHERE retry_at <= ?"), params![time])?;
        }
        queued.host_queues.extend(due);
        queued.retry_at(value(db, &format!("SELECT min(retry_at) FROM {table}"), [])?);
    }
    Ok(queued)
}
