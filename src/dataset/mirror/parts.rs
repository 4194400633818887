//! Cuts the tables into a part for each day, and finds the parts that have changed.

use crate::store::sql::{literal, rows};
use anyhow::Result;
use duckdb::Connection;
use std::collections::BTreeMap;
use std::path::Path;

/// The day of rows that have no time. Its file is there even if empty: it gives an empty table its columns, and DuckDB,
/// which opens the first file well before it reads it, then starts on one that is seldom replaced.
const NO_DAY: &str = "1970-01-01";
pub const DIGEST_OF_NO_ROWS: &str = "0:0";

struct Table {
    name: &'static str,
    /// `None` for a table that is the same on every shard, and so has one file that they share.
    time: Option<&'static str>,
    /// Columns that mean something in this database alone.
    left_out: &'static str,
    /// What changes whenever a row does, where reading the whole row would be slow.
    version: Option<&'static str>,
}

const fn table(name: &'static str, time: &'static str, left_out: &'static str, version: Option<&'static str>) -> Table {
    Table { name, time: Some(time), left_out, version }
}

const TABLES: [Table; 12] = [
    table("labels", "cts", "fingerprint", Some("id, sig_status, cts, neg, val")),
    table("posts", "fetched_at", "createdAt", Some("uri, cid, fetched_at")),
    table("profiles", "fetched_at", "displayName", None),
    table("records", "fetched_at", "version_key", Some("version_key, fetched_at")),
    table("blobs", "captured_at", "blob_key", None),
    table("profile_blobs", "captured_at", "blob_key", None),
    table("accounts", "updated_at", "did_key", None),
    table("deletions", "noticed_at", "", None),
    table("hydration", "attempted_at", "id, priority, host, subject_key, labeled_cid_key, stored_cid_key", Some("id")),
    table("ozone_events", "created_at", "", Some("id")),
    Table { name: "labelers", time: None, left_out: "", version: None },
    Table { name: "label_definitions", time: None, left_out: "", version: None },
];

pub fn table_names() -> impl Iterator<Item = &'static str> {
    TABLES.iter().map(|table| table.name)
}

/// By file, the digest of its rows. An empty one stands for a file in an unknown state.
pub type Manifest = BTreeMap<String, String>;

#[derive(Debug, Clone)]
pub struct Part {
    pub file: String,
    pub rows: i64,
    pub(super) digest: String,
    query: String,
}

impl Table {
    fn part(&self, writer: &str, day: &str, rows: i64, digest: String) -> Part {
        let Self { name, left_out, .. } = self;
        let columns = if left_out.is_empty() { "*".into() } else { format!("* EXCLUDE ({left_out})") };
        let (file, condition) = match self.time {
            None => (format!("{name}/all.parquet"), "true".into()),
            Some(time) => {
                let within = format!("{time} >= DATE {0} AND {time} < DATE {0} + 1", literal(day));
                let condition = if day == NO_DAY { format!("{} = {}", day_of(time), literal(NO_DAY)) } else { within };
                (format!("{name}/day={day}/{writer}.parquet"), condition)
            }
        };
        Part { file, rows, digest, query: format!("SELECT {columns} FROM {name} WHERE {condition}") }
    }

    /// A day that has lost its last row gets an empty file, since a reader may have listed the old one.
    fn parts(&self, db: &Connection, writer: &str, manifest: &Manifest) -> Result<Vec<Part>> {
        let (name, version) = (self.name, self.version.unwrap_or(self.name));
        let digest = format!("count(*), coalesce(sum(hash({version})), 0)::VARCHAR FROM {name}");
        let sql = match self.time.map(day_of) {
            Some(day) => format!("SELECT ({day})::VARCHAR, {digest} GROUP BY {day}"),
            None => format!("SELECT '', {digest}"),
        };
        let mut days: BTreeMap<String, (i64, String)> =
            rows(db, &sql, [], |row| Ok((row.get(0)?, (row.get(1)?, row.get(2)?))))?.into_iter().collect();
        let prefix = format!("{name}/day=");
        let earlier = manifest.keys().filter_map(|file| file.strip_prefix(&prefix)?.split('/').next());
        for day in earlier.chain(self.time.map(|_| NO_DAY)) {
            days.entry(day.to_owned()).or_insert((0, "0".into()));
        }
        Ok(days
            .into_iter()
            .map(|(day, (rows, digest))| self.part(writer, &day, rows, format!("{rows}:{digest}")))
            .collect())
    }
}

/// Times from the network can be absurd, and must not make a file each.
fn day_of(time: &str) -> String {
    format!("if({time} >= DATE '2022-01-01' AND {time} < DATE '2100-01-01', {time}::DATE, DATE '{NO_DAY}')")
}

/// Writes the parts that differ from the manifest into `folder`, named by their index.
pub fn stage(db: &Connection, folder: &Path, writer: &str, manifest: &Manifest) -> Result<Vec<Part>> {
    let mut changed = Vec::new();
    for table in &TABLES {
        let is_due = |part: &Part| manifest.get(&part.file) != Some(&part.digest);
        changed.extend(table.parts(db, writer, manifest)?.into_iter().filter(is_due));
    }
    for (index, part) in changed.iter().enumerate() {
        let path = literal(&folder.join(index.to_string()).to_string_lossy());
        db.execute_batch(&format!("COPY ({}) TO {path} (FORMAT parquet, COMPRESSION zstd)", part.query))?;
    }
    Ok(changed)
}
