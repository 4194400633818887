//! Which of the attached databases a call means, and whether its name still means it.

use super::sql::{rows, value};
use crate::atproto::excerpt;
use crate::host::pool::{Lease, Pool};
use crate::host::{disk, exit, quoted};
use anyhow::{Context, Result, bail};
use duckdb::Connection;
use std::path::PathBuf;
use std::sync::Arc;

#[derive(Debug, thiserror::Error)]
#[error("the database {0} was detached or renamed")]
pub struct Detached(pub String);

#[derive(Debug, Clone)]
#[cfg_attr(test, derive(Default))]
pub struct Database {
    pub name: String,
    /// Unlike the name, it is never given to another database.
    pub id: i64,
    /// `None` in memory.
    pub file: Option<PathBuf>,
    is_read_only: bool,
    kind: String,
}

impl Database {
    /// The database `named`, or else the one that the caller's `search_path` starts with.
    pub fn find(db: Lease, named: Option<&str>, search_path: &str) -> Result<Self> {
        let sql = "SELECT database_name, path, readonly, type, database_oid FROM duckdb_databases() WHERE NOT internal";
        let all = rows(&db, sql, [], |row| {
            let file = row.get::<_, Option<String>>(1)?.filter(|path| path != ":memory:").map(PathBuf::from);
            Ok(Self { name: row.get(0)?, file, is_read_only: row.get(2)?, kind: row.get(3)?, id: row.get(4)? })
        })?;
        let by_name = |name: &str| all.iter().find(|database| database.name.eq_ignore_ascii_case(name)).cloned();
        if let Some(name) = named {
            let names: Vec<&str> = all.iter().map(|database| database.name.as_str()).collect();
            return by_name(name).with_context(|| {
                format!("no database {} is attached; there are: {}", excerpt(name), names.join(", "))
            });
        }
        let default = || {
            db.execute_batch("RESET search_path").ok()?;
            by_name(&value::<String>(&db, "SELECT system.main.current_database()", []).ok()?)
        };
        (by_name(&first_name(search_path)).or_else(default))
            .context("no database is in use; choose one with USE, or name it with database := '…'")
    }

    /// A connection on which unqualified names mean the tables of this database.
    pub fn connect(&self, pool: &Arc<Pool>) -> Result<Lease> {
        let db = pool.lease()?;
        self.confirm(&db, db.execute_batch(&format!("USE {}.main", quoted(&self.name))).map_err(Into::into))?;
        Ok(db)
    }

    /// Statements find the database by its name, which another file can take at any moment.
    pub fn check_attached(&self, db: &Connection) -> Result<()> {
        exit::check()?;
        let sql = "SELECT database_name, database_oid FROM system.main.duckdb_databases()";
        let all: Vec<(String, i64)> = rows(db, sql, [], |row| row.try_into())?;
        let is_attached = all.iter().any(|(name, id)| (name, *id) == (&self.name, self.id));
        if is_attached { Ok(()) } else { Err(Detached(self.name.clone()).into()) }
    }

    /// Passes on the outcome of some statements, unless they may have run on another database.
    pub fn confirm<T>(&self, db: &Connection, outcome: Result<T>) -> Result<T> {
        match self.check_attached(db) {
            Err(error) if outcome.is_ok() || error.is::<Detached>() => Err(error),
            _ => outcome,
        }
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.is_read_only {
            bail!("the database {} is read-only; open it for writing, or name another with database := '…'", self.name);
        }
        if self.kind != "duckdb" {
            bail!(
                "the database {} is of type {}; skywatch writes to DuckDB's own databases only",
                self.name,
                self.kind
            );
        }
        Ok(())
    }

    pub fn log_bytes(&self) -> u64 {
        self.file.as_deref().map_or(0, disk::log_bytes)
    }

    pub fn check_room(&self, bytes: u64) -> Result<()> {
        Ok(self.file.as_deref().map_or(Ok(()), |file| disk::check_room(file, bytes))?)
    }
}

/// The first identifier of a search path such as `"my.db".main,other`.
fn first_name(search_path: &str) -> String {
    let mut is_quoted = false;
    let end = search_path.find(|character| {
        is_quoted ^= character == '"';
        !is_quoted && matches!(character, '.' | ',')
    });
    let name = &search_path[..end.unwrap_or(search_path.len())];
    name.strip_prefix('"').and_then(|name| name.strip_suffix('"')).unwrap_or(name).replace("\"\"", "\"")
}
