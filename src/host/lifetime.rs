//! Lets go of the database when the user does.
//!
//! The extension's connections keep the database open and its file locked, and DuckDB gives no notice of
//! a close. So a thread counts the connections, and winds up when only the extension's remain.

use super::pool::{CONNECTIONS, Pool};
use super::{exit, quoted};
use crate::failure::contain;
use crate::locks::lock;
use anyhow::Result;
use duckdb::Connection;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// The pool's connections and the watcher's.
const OURS: usize = CONNECTIONS + 1;
const POLL: Duration = Duration::from_millis(100);
/// Chores that can wait run on every so many polls.
const POLLS_PER_CHORE: u64 = 10;
/// From 2.0 on, a client that reconnects gets the same instance, which is useless once it has let go. So
/// it lets go only after the moment in which a reconnect is likely.
const GRACE: Duration = Duration::from_millis(500);
/// How long a call waits for a checkpoint to end, to learn whether its connection is the only one.
const COUNT_PATIENCE: Duration = Duration::from_secs(3);

/// What the watcher ends.
pub trait Guest: Send + Sync + 'static {
    fn pool(&self) -> &Arc<Pool>;
    /// Stops every job, and returns once they have stored what they hold.
    fn stop_jobs(&self, why: &str);
    /// The same, and leaves no trace of them for whoever opens the database next.
    fn close(&self);
    /// Runs before each call, with the id of the caller's connection.
    fn notice_caller(&self, connection: u64);
}

#[derive(Default)]
pub struct Lifetime {
    pub keep_open: AtomicBool,
    owed_checkpoints: Mutex<BTreeSet<String>>,
    /// The last caller's connection, as long as the user has been seen to have no other.
    sole_caller: Mutex<Option<u64>>,
    /// Held while jobs are ended for a close, so that no call starts in the middle of that.
    closing: Mutex<()>,
    commits_begun: AtomicUsize,
    commits_ended: AtomicUsize,
}

impl Lifetime {
    /// For a checkpoint that an open transaction holds off: it is tried until it works.
    pub fn checkpoint_later(&self, database: &str) {
        lock(&self.owed_checkpoints).insert(database.to_owned());
    }

    /// Runs a commit or a checkpoint. DuckDB opens a connection of its own for the length of a checkpoint.
    pub fn committing<T>(&self, work: impl FnOnce() -> T) -> T {
        self.commits_begun.fetch_add(1, Ordering::SeqCst);
        let outcome = work();
        self.commits_ended.fetch_add(1, Ordering::SeqCst);
        outcome
    }

    /// The fewest and the most connections that the user may have.
    fn count_users(&self, connection: &Connection) -> duckdb::Result<(usize, usize)> {
        let ended = self.commits_ended.load(Ordering::SeqCst);
        let most = ask::<usize>(connection, "FROM system.main.duckdb_connection_count()")?.saturating_sub(OURS);
        Ok((most.saturating_sub(self.commits_begun.load(Ordering::SeqCst) - ended), most))
    }

    /// From 2.0 on, a client that closes the database and opens it again between two polls gets the same
    /// instance back. The sign of that is a caller that is new and alone, where the last one was alone too.
    pub fn close_if_reopened(&self, caller: u64, guest: &dyn Guest) {
        let _closing = lock(&self.closing);
        let (last, asked) = (*lock(&self.sole_caller), Instant::now());
        let is_alone = || {
            let db = guest.pool().lease().ok().filter(|db| hands_instance_back(db))?;
            loop {
                match self.count_users(&db).ok()? {
                    (_, ..=1) => return Some(()),
                    (..=1, _) if last.is_some() && asked.elapsed() < COUNT_PATIENCE => std::thread::sleep(POLL / 50),
                    _ => return None,
                }
            }
        };
        if last != Some(caller) {
            let sole_caller = is_alone().map(|()| caller);
            *lock(&self.sole_caller) = sole_caller;
            if sole_caller.and(last).is_some() && !self.keep_open.load(Ordering::Relaxed) {
                guest.close();
            }
        }
    }

    pub fn watch(self: Arc<Self>, connection: Connection, guest: Arc<dyn Guest>) -> Result<()> {
        let awaited = exit::await_at_exit(&connection)?;
        std::thread::Builder::new().name("skywatch-watch".into()).spawn(move || {
            let is_exiting = contain(|| Ok(self.wait_for_end(&connection, &*guest))).unwrap_or(false);
            guest.close();
            if is_exiting && exit::allows_queries() {
                // The database would have checkpointed on closing. Really closing it now could run the
                // destructors of a client whose runtime is already gone.
                let _ = checkpoint_all(&connection);
                std::mem::forget((connection, guest));
            } else {
                guest.pool().close();
                drop(connection);
            }
            drop(awaited);
        })?;
        Ok(())
    }

    /// Returns whether the end is that of the process.
    fn wait_for_end(&self, connection: &Connection, guest: &dyn Guest) -> bool {
        // Python's next connect() would wait for ever on a database that is held open.
        let may_keep_open = ask(connection, "SELECT current_setting('duckdb_api') NOT LIKE 'python%'").unwrap_or(true);
        let grace = if hands_instance_back(connection) { GRACE } else { Duration::ZERO };
        let mut deserted_at = None;
        for poll in 1.. {
            if exit::comes_within(POLL) {
                return true;
            }
            let closing = lock(&self.closing);
            let deserted_before = deserted_at.take();
            match self.count_users(connection) {
                Ok((_, 0)) if !(may_keep_open && self.keep_open.load(Ordering::Relaxed)) => {
                    guest.close();
                    let since = *deserted_at.insert(deserted_before.unwrap_or_else(Instant::now));
                    // The user may have opened it again meanwhile.
                    let is_deserted = || self.count_users(connection).is_ok_and(|(_, most)| most == 0);
                    if since.elapsed() >= grace && exit::allows_queries() && is_deserted() {
                        break;
                    }
                }
                Ok((2.., _)) => *lock(&self.sole_caller) = None,
                // Only reopening mends an invalidated database, and that needs the file released.
                Err(error) if error.to_string().contains("invalidated") => break,
                _ => {}
            }
            drop(closing);
            if poll % POLLS_PER_CHORE == 0 {
                if !allows_external_access(connection).unwrap_or(true) {
                    guest.stop_jobs("enable_external_access was set to false");
                }
                let mut owed = std::mem::take(&mut *lock(&self.owed_checkpoints));
                owed.retain(|database| {
                    self.committing(|| checkpoint(connection, database))
                        .is_err_and(|error| error.to_string().contains("transaction"))
                });
                lock(&self.owed_checkpoints).append(&mut owed);
            }
        }
        false
    }
}

fn ask<T: duckdb::types::FromSql>(connection: &Connection, sql: &str) -> duckdb::Result<T> {
    connection.prepare_cached(sql)?.query_row([], |row| row.get(0))
}

fn hands_instance_back(connection: &Connection) -> bool {
    ask(connection, "SELECT version() NOT LIKE 'v1.%'").unwrap_or(false)
}

fn allows_external_access(connection: &Connection) -> duckdb::Result<bool> {
    // Not prepared: the setting's value would be fixed in the plan.
    connection.query_row("SELECT system.main.current_setting('enable_external_access')", [], |row| row.get(0))
}

pub fn checkpoint(connection: &Connection, database: &str) -> duckdb::Result<()> {
    connection.execute_batch(&format!("CHECKPOINT {}", quoted(database)))
}

fn checkpoint_all(connection: &Connection) -> Result<()> {
    let sql =
        "SELECT database_name FROM duckdb_databases() WHERE type = 'duckdb' AND path IS NOT NULL AND NOT readonly";
    let databases: Vec<String> = connection.prepare(sql)?.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
    for database in databases {
        // One that cannot be checkpointed has its data safe in the log.
        let _ = checkpoint(connection, &database);
    }
    Ok(())
}
