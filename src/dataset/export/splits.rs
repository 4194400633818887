//! Gives each chosen row its cluster and its split.

use super::assignment::{Size, splits_of};
use super::options::{Options, SplitBy};
use crate::dataset::clusters::Clusters;
use crate::dataset::near_duplicates::{self, Picture};
use crate::store::sql::rows;
use anyhow::Result;
use duckdb::{Connection, params};

pub fn assign(db: &Connection, options: &Options) -> Result<()> {
    db.execute_batch(include_str!("../../../sql/export/links.sql"))?;
    let sql = "SELECT posts, profiles, (account & 4294967295)::UINTEGER FROM export_authors ORDER BY author ASC";
    let (authors, lots): (Vec<Size>, Vec<u32>) =
        rows(db, sql, [], |row| Ok(([row.get(0)?, row.get(1)?], row.get::<_, u32>(2)?)))?.into_iter().unzip();
    let mut clusters = link(db, authors.len())?;

    let mut sizes: Vec<Size> = vec![[0, 0]; authors.len()];
    for (author, [posts, profiles]) in (0..).zip(&authors) {
        let size = &mut sizes[clusters.of(author) as usize];
        *size = [size[0] + posts, size[1] + profiles];
    }
    let splits = splits_of(&sizes, &lots, options.shares);
    let mut appender = db.appender_to_catalog_and_db("export_clusters", "temp", "main")?;
    for author in 0..authors.len() as u32 {
        let cluster = clusters.of(author);
        appender.append_row(params![author as i32, cluster as i32, i32::from(splits[cluster as usize])])?;
    }
    appender.flush()?;
    drop(appender);

    Ok(db.execute_batch(match options.split_by {
        SplitBy::Cluster => include_str!("../../../sql/export/split_by_cluster.sql"),
        SplitBy::Time => include_str!("../../../sql/export/split_by_time.sql"),
    })?)
}

fn link(db: &Connection, authors: usize) -> Result<Clusters> {
    let mut clusters = Clusters::new(authors);
    for (author, other) in rows(db, "FROM export_links", [], |row| Ok((row.get::<_, u32>(0)?, row.get::<_, u32>(1)?)))?
    {
        clusters.link(author, other);
    }
    let pictures = rows(db, "FROM export_pictures", [], |row| {
        Ok(Picture::new(row.get(0)?, [row.get(1)?, row.get(2)?, row.get(3)?, row.get(4)?]))
    })?;
    near_duplicates::link(pictures, &mut clusters)?;
    Ok(clusters)
}
