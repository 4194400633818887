//! Gives each chosen row its cluster and its split.

use super::links::{Effects, Links};
use super::options::{Options, SplitBy};
use crate::store::Append;
use crate::store::sql::{column, value};
use anyhow::Result;
use duckdb::Connection;

const ROWS_AT_ONCE: usize = 1 << 16;

/// Returns what each kind of link did.
pub fn assign(db: &Connection, options: &Options) -> Result<Effects> {
    db.execute_batch(include_str!("../../../sql/export/links.sql"))?;
    db.execute_batch(include_str!("../../../sql/export/texts.sql"))?;
    let mut links = Links::find(db, options, value(db, "SELECT count(*) FROM export_kept", [])?)?;
    let numbers_of = |is_profile: bool| {
        column(db, "SELECT number FROM export_kept WHERE is_exported AND is_profile = ?", [is_profile])
    };
    let (exported, clusters): ([Vec<u32>; 2], _) = ([numbers_of(false)?, numbers_of(true)?], links.clusters(None));
    let drawn: Vec<i32> = column(db, "FROM export_drawn_splits", [])?;
    for some in clusters.chunks(ROWS_AT_ONCE) {
        Append::new(some)
            .column("cluster", |cluster| i64::from(*cluster))
            .column("drawn_split", |cluster| drawn[*cluster as usize])
            .into_temporary(db, "export_clusters")?;
    }
    db.execute_batch(match options.split_by {
        SplitBy::Cluster => include_str!("../../../sql/export/split_by_cluster.sql"),
        SplitBy::Time => include_str!("../../../sql/export/split_by_time.sql"),
    })?;
    Ok(links.effects(&exported, &clusters))
}
