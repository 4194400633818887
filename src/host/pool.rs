//! The extension's own connections. DuckDB lets it open them during `LOAD` only.

use super::exit;
use crate::locks::lock;
use anyhow::{Result, bail};
use duckdb::Connection;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

pub const CONNECTIONS: usize = 12;
const PATIENCE: Duration = Duration::from_secs(60);
const PATIENCE_AT_CLOSE: Duration = Duration::from_secs(5);
/// A user's `SET` of these can reach every connection, and would change what our SQL means or how its rows arrive.
const PINNED_SETTINGS: [&str; 8] = [
    "arrow_lossless_conversion = false",
    "arrow_output_version = '1.0'",
    "default_collation = ''",
    "default_null_order = 'NULLS_LAST'",
    "default_order = 'ASC'",
    "ieee_floating_point_ops = true",
    "integer_division = false",
    "preserve_insertion_order = true",
];

pub struct Pool {
    /// `None` once closed.
    free: Mutex<Option<Vec<Connection>>>,
    returned: Condvar,
}

pub struct Lease {
    pool: Arc<Pool>,
    connection: Option<Connection>,
}

impl Pool {
    pub fn open(first: &Connection) -> Result<Arc<Self>> {
        let free: Vec<_> = (0..CONNECTIONS).map(|_| first.try_clone()).collect::<Result<_, _>>()?;
        free.iter().chain([first]).for_each(pin_settings);
        Ok(Arc::new(Self { free: Mutex::new(Some(free)), returned: Condvar::new() }))
    }

    pub fn lease(self: &Arc<Self>) -> Result<Lease> {
        exit::check()?;
        let waited = self
            .returned
            .wait_timeout_while(lock(&self.free), PATIENCE, |free| free.as_ref().is_some_and(Vec::is_empty));
        match waited.unwrap_or_else(PoisonError::into_inner).0.as_mut().map(Vec::pop) {
            Some(Some(connection)) => Ok(Lease { pool: Arc::clone(self), connection: Some(connection) }),
            Some(None) => bail!("all {CONNECTIONS} of skywatch's connections are busy; run fewer jobs at once"),
            None => bail!(
                "skywatch let go of this database when its last connection closed. Open the database anew; \
                 if your client keeps it open with no connection, set SKYWATCH_KEEP_OPEN=true before LOAD"
            ),
        }
    }

    /// A connection on which unqualified names mean the tables of `database`.
    pub fn lease_in(self: &Arc<Self>, database: &str) -> Result<Lease> {
        let lease = self.lease()?;
        lease.execute_batch(&format!("USE {}.main", super::quoted(database)))?;
        Ok(lease)
    }

    /// Keeps DuckDB's worker threads asleep for a moment, so that the call that is being bound runs on the
    /// client's own thread. In 1.5 that thread would otherwise spin on a whole core for as long as a worker waits.
    pub fn distract_workers(self: &Arc<Self>) {
        let Ok(db) = self.lease() else { return };
        let sql = "SELECT if(version() LIKE 'v1.%', current_setting('threads'), 1)";
        if let Ok(threads @ 2..) = db.query_row(sql, [], |row| row.get::<_, usize>(0)) {
            let naps = vec!["SELECT sleep_ms(40) AS nap FROM range(1)"; threads].join(" UNION ALL ");
            // If this fails, the cost is only the spinning.
            let _ = std::thread::Builder::new()
                .spawn(move || db.execute_batch(&format!("SELECT count(nap) FROM ({naps})")));
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Waits a while for the connections on lease. Any that come back later close then.
    pub fn close(&self) {
        let is_short = |free: &mut Option<Vec<_>>| free.as_ref().is_some_and(|free| free.len() < CONNECTIONS);
        let waited = self.returned.wait_timeout_while(lock(&self.free), PATIENCE_AT_CLOSE, is_short);
        let free = waited.unwrap_or_else(PoisonError::into_inner).0.take();
        self.returned.notify_all();
        drop(free);
    }
}

fn pin_settings(connection: &Connection) {
    for setting in PINNED_SETTINGS {
        // `lock_configuration` refuses this, which is no reason not to load.
        let _ = connection.execute_batch(&format!("SET SESSION {setting}"));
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
        // The next user must not depend on a database that may be detached by then.
        let _ = exit::check().map(|()| self.execute_batch("RESET search_path"));
        if let Some(free) = lock(&self.pool.free).as_mut() {
            free.extend(self.connection.take());
        }
        self.pool.returned.notify_all();
    }
}
