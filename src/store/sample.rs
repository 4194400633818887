//! The posts that a watch has sampled.

use super::sql::{column, has_rows};
use anyhow::Result;
use duckdb::Connection;

pub fn exists(db: &Connection) -> Result<bool> {
    has_rows(db, "posts WHERE origin = 'sample'")
}

pub fn authors_with_unknown_opt_out(db: &Connection) -> Result<Vec<String>> {
    let sql = "SELECT did FROM accounts WHERE hides_from_logged_out IS NULL AND coalesce(status, 'active') = 'active'
        AND did IN (SELECT did FROM posts WHERE origin = 'sample')";
    column(db, sql, [])
}
