//! Gives each chosen row its cluster and its split.

use super::links::{Effect, Links};
use super::options::{Options, SplitBy};
use crate::store::Append;
use crate::store::sql::{column, value};
use anyhow::Result;
use duckdb::Connection;

const ROWS_AT_ONCE: usize = 1 << 16;

/// Returns what each kind of link did.
pub fn assign(db: &Connection, options: &Options) -> Result<Vec<Effect>> {
    db.execute_batch(include_str!("../../../sql/export/links.sql"))?;
    let mut links = Links::find(db, options, value(db, "SELECT count(*) FROM export_kept", [])?)?;
    let (exported, clusters): (Vec<u32>, _) =
        (column(db, "SELECT number FROM export_kept WHERE is_exported", [])?, links.clusters(None));
    for numbers in exported.chunks(ROWS_AT_ONCE) {
        Append::new(numbers)
            .column("number", |number| i64::from(*number))
            .column("cluster", |number| i64::from(clusters[*number as usize]))
            .into_temporary(db, "export_clusters")?;
    }
    db.execute_batch(match options.split_by {
        SplitBy::Cluster => include_str!("../../../sql/export/split_by_cluster.sql"),
        SplitBy::Time => include_str!("../../../sql/export/split_by_time.sql"),
    })?;
    Ok(links.effects(&exported))
}
