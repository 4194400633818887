//! The extension's own connections. DuckDB lets it open them during `LOAD` only.

use super::exit;
use crate::locks::lock;
use anyhow::{Result, bail};
use duckdb::Connection;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

const CONNECTIONS: usize = 12;
/// With the one that watches for a close.
pub const ALL_CONNECTIONS: usize = CONNECTIONS + 1;
const LEASE_TIMEOUT: Duration = Duration::from_secs(60);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);
/// A user's `SET` of these can reach every connection, and would change what our SQL means or how its rows arrive.
const PINNED_SETTINGS: [&str; 9] = [
    "arrow_lossless_conversion = false",
    "arrow_output_version = '1.0'",
    "default_collation = ''",
    "default_null_order = 'NULLS_LAST'",
    "default_order = 'ASC'",
    "ieee_floating_point_ops = true",
    "integer_division = false",
    // The default would hold half a million posts in memory while an export sorts them into parts.
    "partitioned_write_flush_threshold = 32768",
    "preserve_insertion_order = true",
];
/// The default database can be detached, and on 1.5 a connection that is in it then finds not even a function.
const LEAVE_DATABASE: &str = "SET search_path = 'system.main'";

pub struct Pool {
    /// `None` once closed. Each says whether it could be reset, which takes a little memory.
    free: Mutex<Option<Vec<(Connection, bool)>>>,
    returned: Condvar,
}

pub struct Lease {
    pool: Arc<Pool>,
    connection: Option<Connection>,
    /// Removes what the next user must not find.
    pub cleanup: Option<&'static str>,
}

impl Pool {
    pub fn open(first: &Connection) -> Result<Arc<Self>> {
        let free: Vec<_> = (0..CONNECTIONS).map(|_| first.try_clone()).collect::<Result<_, _>>()?;
        for connection in free.iter().chain([first]) {
            connection.execute_batch(LEAVE_DATABASE)?;
            pin_settings(connection);
        }
        let free = free.into_iter().map(|connection| (connection, true)).collect();
        Ok(Arc::new(Self { free: Mutex::new(Some(free)), returned: Condvar::new() }))
    }

    /// A connection that is in none of the user's databases.
    pub fn lease(self: &Arc<Self>) -> Result<Lease> {
        exit::check()?;
        let waited = self
            .returned
            .wait_timeout_while(lock(&self.free), LEASE_TIMEOUT, |free| free.as_ref().is_some_and(Vec::is_empty));
        let taken = waited.unwrap_or_else(PoisonError::into_inner).0.as_mut().map(Vec::pop);
        match taken {
            Some(Some((connection, is_reset))) => {
                let lease = Lease { pool: Arc::clone(self), connection: Some(connection), cleanup: None };
                if !is_reset {
                    reset(&lease)?;
                }
                Ok(lease)
            }
            Some(None) => bail!("all {CONNECTIONS} of skywatch's connections are busy; run fewer jobs at once"),
            None => bail!(
                "skywatch let go of this database when its last connection closed. Open the database anew; \
                 if your client keeps it open with no connection, set SKYWATCH_KEEP_OPEN=true before LOAD"
            ),
        }
    }

    /// Waits a while for the connections on lease. Any that come back later close then.
    pub fn close(&self) {
        let is_short = |free: &mut Option<Vec<_>>| free.as_ref().is_some_and(|free| free.len() < CONNECTIONS);
        let waited = self.returned.wait_timeout_while(lock(&self.free), CLOSE_TIMEOUT, is_short);
        let free = waited.unwrap_or_else(PoisonError::into_inner).0.take();
        self.returned.notify_all();
        drop(free);
    }
}

/// Ends the transaction, if there is one. Even this can run out of memory, and then leaves it open and aborted.
pub fn roll_back(connection: &Connection) -> Result<()> {
    exit::check()?;
    match connection.execute_batch("ROLLBACK") {
        Err(error) if error.to_string().contains("no transaction is active") => Ok(()),
        outcome => Ok(outcome?),
    }
}

/// The next user must find no transaction, and not depend on a database that may be detached by then.
fn reset(connection: &Connection) -> Result<()> {
    let leave = || exit::check().and_then(|()| Ok(connection.execute_batch(LEAVE_DATABASE)?));
    leave().or_else(|_| roll_back(connection).and_then(|()| leave()))
}

fn pin_settings(connection: &Connection) {
    for setting in PINNED_SETTINGS {
        // `lock_configuration` refuses this, which is no reason not to load.
        let _ = connection.execute_batch(&format!("SET SESSION {setting}"));
    }
    // DuckDB 1.5 writes a parsed lambda back with an arrow, and then warns of it. 2.0 warns of this setting instead.
    if connection.query_row("SELECT version() LIKE 'v1.%'", [], |row| row.get(0)).unwrap_or(false) {
        let _ = connection.execute_batch("SET SESSION lambda_syntax = 'ENABLE_SINGLE_ARROW'");
    }
}

impl std::ops::Deref for Lease {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        self.connection.as_ref().expect("a lease has its connection until it is dropped")
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let is_reset = reset(self).is_ok();
        let _ = self.cleanup.filter(|_| is_reset).map(|sql| self.execute_batch(sql));
        if let Some(free) = lock(&self.pool.free).as_mut() {
            free.extend(self.connection.take().map(|connection| (connection, is_reset)));
        }
        self.pool.returned.notify_all();
    }
}
