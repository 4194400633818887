//! Which of the attached databases a call means.

use super::sql::rows;
use crate::atproto::excerpt;
use crate::host::disk::room_for;
use anyhow::{Context, Result, bail};
use duckdb::Connection;
use std::path::PathBuf;

/// What even a small commit may need, since a checkpoint writes whole blocks.
const SPARE_BYTES: u64 = 4 << 20;
/// A checkpoint writes each table's last row group anew before it frees the old one.
const REWRITTEN_BYTES: u64 = 256 << 20;

#[derive(Debug, Clone)]
pub struct Database {
    pub name: String,
    /// `None` in memory.
    pub file: Option<PathBuf>,
    is_read_only: bool,
    kind: String,
}

impl Database {
    /// The database `named`, or else the one that the caller's `search_path` starts with.
    pub fn find(db: &Connection, named: Option<&str>, search_path: &str) -> Result<Self> {
        let sql = "SELECT database_name, path, readonly, type FROM duckdb_databases() WHERE NOT internal";
        let all = rows(db, sql, [], |row| {
            let file = row.get::<_, Option<String>>(1)?.filter(|path| path != ":memory:").map(PathBuf::from);
            Ok(Self { name: row.get(0)?, file, is_read_only: row.get(2)?, kind: row.get(3)? })
        })?;
        let by_name = |name: &str| all.iter().find(|database| database.name.eq_ignore_ascii_case(name)).cloned();
        if let Some(name) = named {
            let names: Vec<&str> = all.iter().map(|database| database.name.as_str()).collect();
            return by_name(name).with_context(|| {
                format!("no database {} is attached; there are: {}", excerpt(name), names.join(", "))
            });
        }
        by_name(&first_name(search_path)).map_or_else(
            || {
                by_name(&db.query_row("SELECT current_database()", [], |row| row.get::<_, String>(0))?)
                    .context("no database is in use")
            },
            Ok,
        )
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
        let log = self.file.as_ref().map(|file| format!("{}.wal", file.display()));
        log.and_then(|log| std::fs::metadata(log).ok()).map_or(0, |log| log.len())
    }

    /// A checkpoint that runs out of space invalidates the whole database, so writing stops short of that.
    pub fn check_room(&self, bytes: u64) -> Result<()> {
        let Some(file) = &self.file else { return Ok(()) };
        let rewritten = file.metadata().map_or(0, |file| file.len()).min(REWRITTEN_BYTES);
        let needed = SPARE_BYTES + rewritten + self.log_bytes() + 2 * bytes;
        match room_for(file).filter(|room| *room < needed) {
            Some(room) => bail!(
                "the disk is full: no space left for {} to grow ({} MB free or allowed, {} MB needed)",
                file.display(),
                room >> 20,
                needed.div_ceil(1 << 20)
            ),
            None => Ok(()),
        }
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
