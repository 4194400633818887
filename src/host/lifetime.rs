//! Lets go of the database when the user does.
//!
//! The extension's connections keep the database open and its file locked, and DuckDB gives no notice of
//! a close. So a thread counts the connections, and winds up when only the extension's remain.

use super::exit;
use super::pool::{CONNECTIONS, Pool};
use super::quoted;
use crate::threads::{contain, lock};
use anyhow::Result;
use duckdb::Connection;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// The pool's connections and the watcher's.
const OURS: usize = CONNECTIONS + 1;
const POLL: Duration = Duration::from_millis(100);
/// Chores that can wait run on every so many polls.
const POLLS_PER_CHORE: u64 = 10;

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
}

impl Lifetime {
    /// For a checkpoint that an open transaction holds off: it is tried until it works.
    pub fn checkpoint_later(&self, database: &str) {
        lock(&self.owed_checkpoints).insert(database.to_owned());
    }

    /// From 2.0 on, a client that closes the database and opens it again between two polls gets the same
    /// instance back. The sign of that is a caller that is new and alone, where the last one was alone too.
    pub fn was_reopened(&self, caller: u64, pool: &Arc<Pool>) -> bool {
        let last = *lock(&self.sole_caller);
        if last == Some(caller) {
            return false;
        }
        let sql = format!(
            "SELECT count = {OURS} + 1 AND version() NOT LIKE 'v1.%' FROM system.main.duckdb_connection_count()"
        );
        let is_alone = pool.lease().is_ok_and(|db| ask(&db, &sql).unwrap_or(false));
        *lock(&self.sole_caller) = is_alone.then_some(caller);
        is_alone && last.is_some() && !self.keep_open.load(Ordering::Relaxed)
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
        for poll in 1.. {
            if exit::comes_within(POLL) {
                return true;
            }
            let count = || ask::<usize>(connection, "FROM system.main.duckdb_connection_count()");
            match count() {
                Ok(..=OURS) if !(may_keep_open && self.keep_open.load(Ordering::Relaxed)) => {
                    guest.close();
                    // The user may have opened it again meanwhile.
                    if exit::allows_queries() && count().is_ok_and(|count| count <= OURS) {
                        break;
                    }
                }
                Ok(count) if count > OURS + 1 => *lock(&self.sole_caller) = None,
                // Only reopening mends an invalidated database, and that needs the file released.
                Err(error) if error.to_string().contains("invalidated") => break,
                _ => {}
            }
            if poll % POLLS_PER_CHORE == 0 {
                if !allows_external_access(connection).unwrap_or(true) {
                    guest.stop_jobs("enable_external_access was set to false");
                }
                let mut owed = std::mem::take(&mut *lock(&self.owed_checkpoints));
                owed.retain(|database| {
                    checkpoint(connection, database).is_err_and(|error| error.to_string().contains("transaction"))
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
