//! Describes the tables, views, columns and macros in DuckDB's catalog, in the words of the manual.

use super::sql::{column, literal, rows};
use crate::host::quoted;
use crate::manual::{self, Entry};
use anyhow::Result;
use duckdb::Connection;
use std::fmt::Write;

const OURS: &str = "database_name = current_database() AND schema_name = 'main'";

fn find<'a>(entries: &'a [Entry], name: &str) -> Option<&'a Entry> {
    entries.iter().find(|entry| entry.name == name)
}

/// Leaves any comment of the user's as it is.
///
/// DuckDB 1.5 cannot replay a log that alters a table whose default calls a function, and a comment on a column counts
/// as that. So where the statements are logged, the columns of such a table get none.
pub fn add(db: &Connection, is_logged: bool) -> Result<()> {
    let objects = format!(
        "SELECT 'TABLE', table_name FROM duckdb_tables() WHERE {OURS} AND comment IS NULL
         UNION ALL SELECT 'VIEW', view_name FROM duckdb_views() WHERE {OURS} AND comment IS NULL
         UNION ALL SELECT if(function_type = 'macro', 'MACRO', 'MACRO TABLE'), function_name
             FROM duckdb_functions() WHERE {OURS} AND comment IS NULL"
    );
    let mut sql = String::new();
    for (kind, name) in rows(db, &objects, [], |row| <(String, String)>::try_from(row))? {
        if let Some(entry) = find(if kind.starts_with("MACRO") { &manual::FUNCTIONS } else { &manual::TABLES }, &name) {
            writeln!(sql, "COMMENT ON {kind} {} IS {};", quoted(&name), literal(&entry.description))?;
        }
    }
    let with_calls = format!(
        r"SELECT table_name FROM duckdb_columns() WHERE {OURS} AND {is_logged}
          AND NOT regexp_full_match(column_default, 'CAST\([^(]*\)|''[^'']*''|\d+|true|false')"
    );
    let left_out: Vec<String> = column(db, &with_calls, [])?;
    let columns = format!("SELECT table_name, column_name FROM duckdb_columns() WHERE {OURS} AND comment IS NULL");
    for (table, name) in rows(db, &columns, [], |row| <(String, String)>::try_from(row))? {
        let meaning = find(&manual::TABLES, &table).and_then(|entry| entry.meaning_of(&name));
        if let Some(meaning) = meaning.filter(|_| !left_out.contains(&table)) {
            writeln!(sql, "COMMENT ON COLUMN {}.{} IS {};", quoted(&table), quoted(&name), literal(meaning))?;
        }
    }
    Ok(db.execute_batch(&sql)?)
}
