//! Lets go of the database when the user does.
//!
//! The extension's connections keep the database open and its file locked, and DuckDB gives no notice of
//! a close. So a thread counts the connections, and winds up when only the extension's remain.

use super::pool::{ALL_CONNECTIONS, Pool, roll_back};
use super::reopening::{Reopening, committing};
use super::{disk, exit, memory, quoted};
use crate::failure::contain;
use crate::locks::lock;
use anyhow::Result;
use duckdb::Connection;
use std::collections::BTreeSet;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

const POLL: Duration = Duration::from_millis(100);
/// Maintenance runs on every so many polls.
const POLLS_PER_MAINTENANCE: u64 = 10;
/// From 2.0 on, a client that reconnects gets the same instance, which is useless once it has let go. So
/// it lets go only after the moment in which a reconnect is likely.
const GRACE: Duration = Duration::from_millis(500);
const CHECKPOINT: &str = "CHECKPOINT {database}";

/// What the watcher ends.
pub trait Guest: Send + Sync + 'static {
    fn pool(&self) -> &Arc<Pool>;
    /// Stops every job, and returns once they have stored what they hold.
    fn stop_jobs(&self, why: &str);
    /// The same, and leaves no trace of them for whoever opens the database next.
    fn close(&self);
    fn before_call(&self);
}

pub struct Lifetime {
    pub keep_open: AtomicBool,
    pub reopening: Arc<Reopening>,
    /// A transaction on `{database}` that gives a checkpoint work to do, and changes nothing.
    empty_change: &'static str,
    /// By the databases' ids.
    owed_checkpoints: Mutex<BTreeSet<i64>>,
    /// Those whose checkpoints may have left small row groups.
    unmerged: Mutex<BTreeSet<i64>>,
    /// Held while jobs are ended for a close, so that no call starts in the middle of that.
    closing: Mutex<()>,
}

impl Lifetime {
    pub fn new(keep_open: bool, empty_change: &'static str) -> Self {
        Self {
            keep_open: keep_open.into(),
            reopening: Arc::default(),
            empty_change,
            owed_checkpoints: Mutex::default(),
            unmerged: Mutex::default(),
            closing: Mutex::default(),
        }
    }

    /// Checkpoints a database that is still attached: now, or as soon as open transactions and a shortage allow.
    ///
    /// A checkpoint cannot merge row groups while the caller's transaction is open. The closing one could, but is skipped
    /// if nothing has changed since. So an empty change comes before it, or each run of a script would add 2 MB to the file.
    pub fn checkpoint(&self, connection: &Connection, database_id: i64) {
        if exit::allows_last_queries() {
            lock(&self.unmerged).insert(database_id);
            self.run_or_owe(connection, database_id, CHECKPOINT);
        } else {
            self.run_or_owe(connection, database_id, &format!("{CHECKPOINT}; {}", self.empty_change));
        }
    }

    fn change_unmerged(&self, connection: &Connection) {
        let ids = std::mem::take(&mut *lock(&self.unmerged));
        let ids = ids.into_iter().filter(|_| exit::allows_queries());
        ids.for_each(|database_id| self.run_or_owe(connection, database_id, self.empty_change));
    }

    /// Owes a checkpoint if `sql` cannot run now.
    fn run_or_owe(&self, connection: &Connection, database_id: i64, sql: &str) {
        let must_wait = || -> duckdb::Result<bool> {
            let find = "SELECT database_name, path FROM system.main.duckdb_databases() WHERE database_oid = ?";
            let (name, path): (String, Option<String>) =
                connection.query_row(find, [database_id], |row| row.try_into())?;
            let is_short = path.is_some_and(|path| disk::check_room(Path::new(&path), 0).is_err())
                || !memory::allows_checkpoint(connection);
            let run = || {
                connection
                    .execute_batch(&sql.replace("{database}", &quoted(&name)))
                    .inspect_err(|_| drop(roll_back(connection)))
            };
            Ok(is_short || committing(run).is_err_and(|error| error.to_string().contains("transaction")))
        };
        // Whatever happens, the data is safe in the log.
        if memory::without_trimming(must_wait).unwrap_or_else(|error| error.to_string().starts_with("Out of Memory")) {
            lock(&self.owed_checkpoints).insert(database_id);
        }
    }

    /// From 2.0 on, a client that closes the database and opens it again between two polls gets the same instance back.
    pub fn close_if_reopened(&self, guest: &dyn Guest) {
        let _closing = lock(&self.closing);
        if self.reopening.take() && !self.keep_open.load(Ordering::Relaxed) {
            guest.close();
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
                self.change_unmerged(&connection);
                let _ = self.checkpoint_all(&connection);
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
            self.close_if_reopened(guest);
            let closing = lock(&self.closing);
            let deserted_before = deserted_at.take();
            match count_users(connection) {
                Ok(0) if !(may_keep_open && self.keep_open.load(Ordering::Relaxed)) => {
                    guest.close();
                    // The checkpoint is left to DuckDB's close, which a client that reconnects waits for.
                    self.change_unmerged(connection);
                    let since = *deserted_at.insert(deserted_before.unwrap_or_else(Instant::now));
                    // The user may have opened it again meanwhile.
                    let is_deserted = || count_users(connection).is_ok_and(|users| users == 0);
                    if since.elapsed() >= grace && exit::allows_queries() && is_deserted() {
                        break;
                    }
                }
                // Only reopening mends an invalidated database, and that needs the file released.
                Err(error) if error.to_string().contains("invalidated") => break,
                _ => {}
            }
            drop(closing);
            if poll % POLLS_PER_MAINTENANCE == 0 {
                if !allows_external_access(connection).unwrap_or(true) {
                    guest.stop_jobs("enable_external_access was set to false");
                }
                let owed = std::mem::take(&mut *lock(&self.owed_checkpoints));
                owed.into_iter().for_each(|database_id| self.run_or_owe(connection, database_id, CHECKPOINT));
            }
        }
        false
    }

    fn checkpoint_all(&self, connection: &Connection) -> Result<()> {
        let sql =
            "SELECT database_oid FROM duckdb_databases() WHERE type = 'duckdb' AND path IS NOT NULL AND NOT readonly";
        let ids: Vec<i64> = connection.prepare(sql)?.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
        ids.into_iter().for_each(|database_id| self.run_or_owe(connection, database_id, CHECKPOINT));
        Ok(())
    }
}

fn ask<T: duckdb::types::FromSql>(connection: &Connection, sql: &str) -> duckdb::Result<T> {
    connection.prepare_cached(sql)?.query_row([], |row| row.get(0))
}

/// A checkpoint's connection passes for one of them.
pub fn count_users(connection: &Connection) -> duckdb::Result<usize> {
    Ok(ask::<usize>(connection, "FROM system.main.duckdb_connection_count()")?.saturating_sub(ALL_CONNECTIONS))
}

fn hands_instance_back(connection: &Connection) -> bool {
    ask(connection, "SELECT version() NOT LIKE 'v1.%'").unwrap_or(false)
}

fn allows_external_access(connection: &Connection) -> duckdb::Result<bool> {
    // Not prepared: the setting's value would be fixed in the plan.
    connection.query_row("SELECT system.main.current_setting('enable_external_access')", [], |row| row.get(0))
}
