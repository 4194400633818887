//! The largest clusters of near-duplicate pictures and texts. A picture is shown only by its hash.

use super::charts::bar;
use super::figures::{count, count_of, percent, share};
use super::html::{self, Captured, Column, nothing, panels};
use crate::dataset::clusters::Clusters;
use crate::dataset::near_duplicates::{self, MAX_DISTANCE, Picture};
use crate::media::MIN_PDQ_QUALITY;
use crate::store::sql::rows;
use anyhow::Result;
use duckdb::Connection;

const UNQUOTED: &str = "<i>Not quoted: deleted, or not for logged-out readers</i>";

struct Cluster {
    example: Option<Captured>,
    copies: i64,
    accounts: i64,
    variants: i64,
    /// The commonest value in force, and how many copies have it.
    val: Option<Captured>,
    labeled: i64,
}

pub fn section(db: &Connection) -> Result<String> {
    cluster_pictures(db)?;
    db.execute_batch(query!("picture_copies"))?;
    let pictures = largest(db, "similar-pictures", "Pictures", "PDQ hash", "code")?;
    db.execute_batch(query!("text_copies"))?;
    let texts = largest(db, "copied-texts", "Texts of posts", "Text", "bdi")?;

    let body = if pictures.is_empty() && texts.is_empty() {
        nothing("No picture or text appears twice.")
    } else {
        panels(&[pictures, texts])
    };
    let lead = format!(
        "Pictures joined by PDQ distances of {MAX_DISTANCE} bits or less, and texts that differ only in case, accents, \
         punctuation, mentions and links. Pass a hash to skywatch_similar to list its neighbours."
    );
    Ok(html::section("clusters", "Largest near-duplicate clusters", &lead, &body))
}

/// Fills `report_picture_clusters`.
fn cluster_pictures(db: &Connection) -> Result<()> {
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

/// A table of the clusters in `report_copies`, with each one's example in an element named `tag`.
fn largest(db: &Connection, id: &str, title: &str, heading: &'static str, tag: &str) -> Result<String> {
    let clusters = rows(db, query!("clusters"), [], |row| {
        Ok(Cluster {
            example: row.get(0)?,
            copies: row.get(1)?,
            accounts: row.get(2)?,
            variants: row.get(3)?,
            val: row.get(4)?,
            labeled: row.get(5)?,
        })
    })?;
    let most = clusters.first().map_or(0, |cluster| cluster.copies);
    let line = |cluster: &Cluster| {
        [cluster.describe(tag), count(cluster.copies), bar(share(cluster.copies, most)), count(cluster.accounts)]
    };
    let lines: Vec<[String; 4]> = clusters.iter().map(line).collect();
    let columns = [Column::Name(heading), Column::Figure("Copies"), Column::Chart(""), Column::Figure("Accounts")];
    Ok(html::table(id, title, columns, &lines))
}

impl Cluster {
    fn describe(&self, tag: &str) -> String {
        let example =
            self.example.as_ref().map_or_else(|| UNQUOTED.to_owned(), |text| format!("<{tag}>{text}</{tag}>"));
        let verdict = match &self.val {
            Some(val) => format!("{} labeled <bdi>{val}</bdi>", percent(self.labeled, self.copies)),
            None => "no label in force".to_owned(),
        };
        format!("{example} <small>{}, {verdict}</small>", count_of(self.variants, "variant"))
    }
}
