//! Creates the tables, or brings them up to this version.

use super::legacy;
use super::sql::{columns_of, has_table, value};
use anyhow::{Context, Result, bail};
use duckdb::Connection;

/// Entry `n` takes version `n` to `n + 1`, in SQL or in Rust. A released entry never changes.
const MIGRATIONS: [fn(&Connection) -> Result<()>; 2] = [to_version_1, to_version_2];
/// Undoes `require`, for a connection on which that is not rolled back.
pub const DROP_STAND_INS: &str = "DROP VIEW IF EXISTS temp.main.accepted_labels; DROP VIEW IF EXISTS temp.main.all_blobs; DROP VIEW IF EXISTS temp.main.reports";
pub const VERSION: usize = MIGRATIONS.len();

fn to_version_1(db: &Connection) -> Result<()> {
    let sql = concat!(
        include_str!("../../sql/001_tables.sql"),
        include_str!("../../sql/001_views.sql"),
        include_str!("../../sql/001_ozone.sql"),
        include_str!("../../sql/001_rules.sql")
    );
    let create_tables = || Ok(db.execute_batch(sql)?);
    if legacy::is_present(db)? { legacy::upgrade(db, create_tables) } else { create_tables() }
}

fn to_version_2(db: &Connection) -> Result<()> {
    // These tables are made anew, so a column after their last would be lost.
    for (table, last) in [
        ("blobs", "blob_key"),
        ("profile_blobs", "blob_key"),
        ("hydration", "stored_cid_key"),
        ("rule_actions", "action_key"),
        ("rules", "created_at"),
        ("rule_counters", "count_distinct"),
    ] {
        if let Some(added) = columns_of(db, table)?.iter().skip_while(|column| *column != last).nth(1) {
            bail!("the column {added} was added to {table}; copy it to a table of your own, and drop it");
        }
    }
    Ok(db.execute_batch(concat!(
        include_str!("../../sql/002_tables.sql"),
        include_str!("../../sql/002_views.sql"),
        include_str!("../../sql/002_rules.sql"),
        include_str!("../../sql/002_labeler.sql"),
        include_str!("../../sql/002_rule_views.sql")
    ))?)
}

/// What `prepare` has done.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Unchanged,
    Created,
    Upgraded,
}

/// 0 if there are no tables of ours.
pub fn version(db: &Connection) -> Result<usize> {
    if !has_table(db, "skywatch_schema")? {
        return Ok(0);
    }
    let found = value::<Option<usize>>(db, "SELECT max(version) FROM skywatch_schema", [])?
        .context("skywatch_schema holds no version")?;
    if found > VERSION {
        bail!(
            "its schema is version {found}, newer than version {VERSION}, which this skywatch knows; upgrade the extension"
        );
    }
    Ok(found)
}

/// Readies a connection for a call that only reads, and so takes an earlier version as it is.
pub fn require(db: &Connection) -> Result<()> {
    match version(db)? {
        0 if legacy::is_present(db)? => {
            bail!("this database's tables are of an earlier version; call skywatch_init() to upgrade them")
        }
        0 => bail!(
            "this database has no skywatch tables; capture something or call skywatch_init() first, or name another with database := '…'"
        ),
        1 => Ok(db.execute_batch(include_str!("../../sql/schema_1_views.sql"))?),
        _ => Ok(()),
    }
}

/// Must run in a transaction, so that a failure or a kill changes nothing.
pub fn prepare(db: &Connection) -> Result<Change> {
    let found = version(db)?;
    if found == VERSION {
        return Ok(Change::Unchanged);
    }
    let (change, failure) = match found {
        0 if legacy::is_present(db)? => {
            (Change::Upgraded, "skywatch-tail's tables could not be upgraded, and are unchanged")
        }
        0 => (
            Change::Created,
            "skywatch's tables could not be created; if the names are taken, ATTACH another file and pass database := '…'",
        ),
        _ => (Change::Upgraded, "skywatch's tables could not be upgraded, and are unchanged"),
    };
    MIGRATIONS[found..].iter().try_for_each(|migrate| migrate(db)).context(failure)?;
    db.execute_batch(&format!("DELETE FROM skywatch_schema; INSERT INTO skywatch_schema VALUES ({VERSION})"))?;
    Ok(change)
}
