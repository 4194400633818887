//! Creates the tables, or brings them up to this version.

use super::sql::{columns_of, copy_database, has_table, value};
use super::{Turn, Writer, comments, legacy};
use crate::host::interrupt::stopping_when;
use crate::host::pool::{Lease, Pool, roll_back};
use crate::host::quoted;
use crate::progress::Progress;
use anyhow::{Context, Result, bail, ensure};
use duckdb::Connection;
use std::sync::Arc;
use tokio_util::sync::CancellationToken;

/// Entry `n` takes version `n` to `n + 1`, in SQL or in Rust. A released entry never changes.
const MIGRATIONS: [fn(&Connection) -> Result<()>; 2] = [to_version_1, to_version_2];
/// Undoes `require`, for a connection on which that is not rolled back.
pub const DROP_STAND_INS: &str = "
    DROP VIEW IF EXISTS temp.main.accepted_labels; DROP VIEW IF EXISTS temp.main.all_blobs; DROP VIEW IF EXISTS temp.main.reports;
    DROP VIEW IF EXISTS temp.main.active_corrections; DROP VIEW IF EXISTS temp.main.models; DROP VIEW IF EXISTS temp.main.image_texts;
    DROP VIEW IF EXISTS temp.main.untrusted_labelers";
/// It changes rows, since a change to the catalog would stop all checkpoints while a call waits.
pub const EMPTY_CHANGE: &str = "BEGIN;
    INSERT INTO {database}.main.skywatch_schema SELECT -version FROM {database}.main.skywatch_schema;
    DELETE FROM {database}.main.skywatch_schema WHERE version > 0;
    INSERT INTO {database}.main.skywatch_schema SELECT -version FROM {database}.main.skywatch_schema;
    DELETE FROM {database}.main.skywatch_schema WHERE version < 0;
    COMMIT";
const NOT_CREATED: &str =
    "skywatch's tables could not be created; if the names are taken, ATTACH another file and pass database := '…'";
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
        include_str!("../../sql/002_all_labelers.sql"),
        include_str!("../../sql/002_rules.sql"),
        include_str!("../../sql/002_labeler.sql"),
        include_str!("../../sql/002_posting.sql"),
        include_str!("../../sql/002_rule_views.sql"),
        include_str!("../../sql/002_brief_views.sql"),
        include_str!("../../sql/002_corrections.sql"),
        include_str!("../../sql/002_models.sql")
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

/// Creates or upgrades the tables in one transaction, so that a failure, a kill or `stop` changes nothing.
pub async fn prepare(writer: &Writer, stop: &CancellationToken, progress: &Progress) -> Result<Change> {
    let (found, is_legacy) = writer.try_read(|db| Ok((version(db)?, legacy::is_present(db)?))).await?;
    if found == VERSION {
        return Ok(Change::Unchanged);
    }
    let pool = Arc::clone(&writer.pool);
    // Without it, all that is lost is some comments.
    let make = move || (found == 0 && !is_legacy).then(|| Template::new(&pool).ok()).flatten();
    let template = tokio::task::spawn_blocking(make).await?;
    let (source, target) = (template.as_ref().map(|one| one.name.clone()), quoted(&writer.database.name));
    let (stop, shown) = (stop.clone(), progress.clone());
    let write = move |db: &Connection| {
        let found = version(db)?;
        match &source {
            _ if found == VERSION => Ok(Change::Unchanged),
            Some(source) if found == 0 => {
                db.execute_batch(&copy_database(source, &target)).context(NOT_CREATED)?;
                Ok(Change::Created)
            }
            _ if found == 0 && !legacy::is_present(db)? => {
                migrate(db, 0, true).context(NOT_CREATED).map(|()| Change::Created)
            }
            _ => upgrade(db, found, &stop, &shown).map(|()| Change::Upgraded),
        }
    };
    writer.try_write(Turn::Next, 0, write).await
}

fn upgrade(db: &Connection, found: usize, stop: &CancellationToken, progress: &Progress) -> Result<()> {
    progress.set(format!("upgrading the tables to schema {VERSION}"));
    let outcome = stopping_when(db, || stop.is_cancelled(), || migrate(db, found, true));
    progress.clear();
    let whose = if found == 0 { "skywatch-tail's" } else { "skywatch's" };
    ensure!(!stop.is_cancelled(), "the upgrade was interrupted, and {whose} tables are unchanged");
    outcome.with_context(|| format!("{whose} tables could not be upgraded, and are unchanged"))
}

fn migrate(db: &Connection, found: usize, is_logged: bool) -> Result<()> {
    MIGRATIONS[found..].iter().try_for_each(|step| step(db))?;
    comments::add(db, is_logged)?;
    Ok(db.execute_batch(&format!("DELETE FROM skywatch_schema; INSERT INTO skywatch_schema VALUES ({VERSION})"))?)
}

/// The columns of a table or view in this version, in their order.
pub fn present_columns(pool: &Arc<Pool>, table: &str) -> Result<Vec<String>> {
    columns_of(&Template::new(pool)?.db, table)
}

/// The empty tables, in a database in memory. A copy of them has its comments from the start, so none has to be logged.
struct Template {
    db: Lease,
    name: String,
}

impl Template {
    fn new(pool: &Arc<Pool>) -> Result<Self> {
        let template = Self { db: pool.lease()?, name: format!("skywatch_template_{:x}", fastrand::u64(..)) };
        let Self { db, name } = &template;
        db.execute_batch(&format!("ATTACH ':memory:' AS {name} (READ_WRITE); USE {name}; BEGIN"))?;
        migrate(db, 0, false)?;
        db.execute_batch("COMMIT")?;
        Ok(template)
    }
}

impl Drop for Template {
    fn drop(&mut self) {
        let detach = format!("SET search_path = 'system.main'; DETACH DATABASE IF EXISTS {}", self.name);
        let _ = roll_back(&self.db).map(|()| self.db.execute_batch(&detach));
    }
}
