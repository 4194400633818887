//! Puts the kept pictures into the Parquet files, in the form that `datasets` reads as images.

use super::parquet::{self, as_glob};
use crate::config::S3Settings;
use crate::host::interrupt::block_on;
use crate::media::storage::Storage;
use crate::store::sql::{literal, rows, value};
use anyhow::{Context, Result};
use duckdb::Connection;
use futures_util::{StreamExt, TryStreamExt, stream};
use sha2::{Digest, Sha256};
use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::Path;

/// A part is joined in memory.
const BYTES_PER_PART: usize = 32 << 20;
const ROWS_PER_PART: i64 = 8192;
const READS_AT_ONCE: usize = 8;
/// Small row groups, since each is gathered in memory. The metadata is where `datasets` looks for a column's kind.
const PARQUET: &str = r#"FORMAT parquet, ROW_GROUP_SIZE 64, KV_METADATA {huggingface:
    '{"info": {"features": {"image": {"_type": "Image"}, "other_images": [{"_type": "Image"}]}}}'}"#;

/// What became of the pictures that the exported rows show, each counted as often as it is shown.
#[derive(Default)]
pub struct Counts {
    pub written: u64,
    pub not_kept: u64,
    pub withheld: u64,
    /// Kept once, but now gone from their place, or changed.
    pub missing: u64,
}

struct Shown {
    row: i64,
    sha256: String,
    storage_path: String,
}

pub struct Images<'a> {
    db: &'a Connection,
    s3: &'a S3Settings,
    pub counts: Counts,
}

impl<'a> Images<'a> {
    pub fn new(db: &'a Connection, s3: &'a S3Settings) -> Result<Self> {
        db.execute_batch(include_str!("../../../sql/export/withheld.sql"))?;
        Ok(Self { db, s3, counts: Counts::default() })
    }

    /// Writes the rows of the file `source` to `path`, with their pictures.
    pub fn add(&mut self, source: &str, path: &str) -> Result<()> {
        let file =
            format!("read_parquet({}, file_row_number = true, hive_partitioning = false)", literal(&as_glob(source)));
        let (shown, total) = (self.list(&file)?, value::<i64>(self.db, &format!("SELECT count(*) FROM {file}"), [])?);
        let (folder, mut parts) = (format!("{path}.pictures"), Vec::new());
        block_on(async {
            let (mut rest, mut start, mut stores) = (&shown[..], 0, HashMap::new());
            while start < total || parts.is_empty() {
                fs::create_dir(&folder)?;
                // A pattern that matches no file is an error.
                fs::write(format!("{folder}/none"), "")?;
                let end = self.stage(&mut rest, start + ROWS_PER_PART, Path::new(&folder), &mut stores).await?;
                let query = include_str!("../../../sql/export/part_images.sql")
                    .replace("{rows}", &format!("file_row_number >= {start} AND file_row_number < {end}"));
                let pictures = format!("read_blob({})", literal(&format!("{}/*", as_glob(&folder))));
                let query =
                    format!("WITH export_file AS (FROM {file}), export_bytes AS (FROM {pictures}) FROM ({query})");
                parts.push(format!("{path}.{}", parts.len()));
                parquet::copy_in_order(self.db, &query, &parts[parts.len() - 1], PARQUET)?;
                fs::remove_dir_all(&folder)?;
                start = end;
            }
            Ok(())
        })?;
        parquet::join(self.db, &parts, path, PARQUET)?;
        Ok(fs::remove_file(source)?)
    }

    /// The pictures that may be written, in the order of their rows.
    fn list(&mut self, file: &str) -> Result<Vec<Shown>> {
        let sql = format!(
            "SELECT file_row_number, one.blob_cid IN (FROM export_withheld), one.sha256, one.storage_path
             FROM (SELECT file_row_number, unnest(media) AS one FROM {file})
             WHERE one.kind IN ('image', 'avatar', 'banner') ORDER BY 1 ASC"
        );
        let mut shown = Vec::new();
        for found in rows(self.db, &sql, [], |row| <(i64, bool, Option<String>, Option<String>)>::try_from(row))? {
            match found {
                (_, true, ..) => self.counts.withheld += 1,
                (row, _, Some(sha256), Some(storage_path)) => shown.push(Shown { row, sha256, storage_path }),
                _ => self.counts.not_kept += 1,
            }
        }
        Ok(shown)
    }

    /// Copies the pictures of the next rows into `folder`, named by their hashes. Returns the row after the last.
    async fn stage(&mut self, rest: &mut &[Shown], limit: i64, folder: &Path, stores: &mut Stores) -> Result<i64> {
        let (mut bytes, mut staged) = (0, HashSet::new());
        while let Some(next) = rest.first().map(|shown| shown.row).filter(|row| *row < limit) {
            if bytes >= BYTES_PER_PART {
                return Ok(next);
            }
            let last = rest[READS_AT_ONCE.min(rest.len()) - 1].row.min(limit - 1);
            let (some, later) = rest.split_at(rest.partition_point(|shown| shown.row <= last));
            let places =
                some.iter().map(|shown| self.place_of(&shown.storage_path, stores)).collect::<Result<Vec<_>>>()?;
            let read = |(store, name): (Option<Storage>, String)| async move {
                let Some(store) = store else { return Ok(None) };
                store.get(&name).await.with_context(|| format!("cannot read the kept picture {name}"))
            };
            let found: Vec<_> = stream::iter(places).map(read).buffered(READS_AT_ONCE).try_collect().await?;
            for (shown, content) in some.iter().zip(found) {
                // The path comes from a table, so only the hash shows that it leads to that picture and no other file.
                let Some(content) = content.filter(|content| hex::encode(Sha256::digest(content)) == shown.sha256)
                else {
                    self.counts.missing += 1;
                    continue;
                };
                (self.counts.written, bytes) = (self.counts.written + 1, bytes + content.len());
                if staged.insert(&shown.sha256) {
                    fs::write(folder.join(&shown.sha256), content)?;
                }
            }
            *rest = later;
        }
        Ok(limit)
    }

    /// The storage that has the path, unless its folder is gone, and the name in there.
    fn place_of(&self, path: &str, stores: &mut Stores) -> Result<(Option<Storage>, String)> {
        let (place, name) = path.rsplit_once('/').unwrap_or((".", path));
        if !stores.contains_key(place) {
            stores.insert(place.to_owned(), Storage::at(place, self.s3)?);
        }
        Ok((stores[place].clone(), name.to_owned()))
    }
}

/// By their places.
type Stores = HashMap<String, Option<Storage>>;
