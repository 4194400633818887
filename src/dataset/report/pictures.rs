//! Groups the report's pictures into clusters of near-duplicates, which SQL is too slow for.

use crate::dataset::clusters::Clusters;
use crate::dataset::near_duplicates::{self, Picture};
use crate::media::MIN_PDQ_QUALITY;
use crate::store::sql::rows;
use anyhow::Result;
use duckdb::Connection;

/// Fills `report_picture_clusters`.
pub fn cluster(db: &Connection) -> Result<()> {
    db.execute(query!("pictures"), [MIN_PDQ_QUALITY])?;
    let pictures = rows(db, query!("picture_hashes"), [], |row| {
        Ok(Picture::new(row.get(0)?, [row.get(1)?, row.get(2)?, row.get(3)?, row.get(4)?]))
    })?;
    let (total, mut clusters) = (pictures.len() as u32, Clusters::new(pictures.len()));
    near_duplicates::link(pictures, &mut clusters)?;

    db.execute_batch("CREATE TEMP TABLE report_picture_clusters (picture BIGINT, cluster BIGINT)")?;
    let mut appender = db.appender_to_catalog_and_db("report_picture_clusters", "temp", "main")?;
    for picture in 0..total {
        appender.append_row([i64::from(picture), i64::from(clusters.of(picture))])?;
    }
    Ok(appender.flush()?)
}
