//! What each file holds.

use crate::atproto::datetime::Time;
use crate::store::sql::rows;
use anyhow::Result;
use duckdb::Connection;

pub struct Summary {
    pub kinds: [Kind; 2],
}

/// Posts or profiles.
pub struct Kind {
    pub name: &'static str,
    /// In the order of `SPLITS`.
    pub files: [File; 3],
}

#[derive(Default)]
pub struct File {
    pub subjects: u64,
    pub labeled: u64,
    pub retracted: u64,
    pub reviewed: u64,
    pub corrected: u64,
    pub other_label: u64,
    pub presumed: u64,
    pub seen_earlier: u64,
    pub largest_cluster: u64,
    pub earliest: Option<Time>,
    pub latest: Option<Time>,
    pub warnings: Vec<String>,
}

impl Summary {
    pub(super) fn read(db: &Connection) -> Result<Self> {
        db.execute_batch(include_str!("../../../sql/export/summary.sql"))?;
        let files = rows(db, "FROM export_files", [], |row| {
            let file = File {
                subjects: row.get("subjects")?,
                labeled: row.get("labeled")?,
                retracted: row.get("retracted")?,
                reviewed: row.get("reviewed")?,
                corrected: row.get("corrected")?,
                other_label: row.get("other_label")?,
                presumed: row.get("presumed")?,
                seen_earlier: row.get("seen_earlier")?,
                largest_cluster: row.get("largest_cluster")?,
                earliest: row.get("earliest")?,
                latest: row.get("latest")?,
                warnings: Vec::new(),
            };
            Ok((row.get::<_, bool>("is_profile")?, row.get::<_, usize>("split")?, file))
        })?;
        let mut kinds = ["posts", "profiles"].map(|name| Kind { name, files: Default::default() });
        for (is_profile, split, file) in files {
            kinds[usize::from(is_profile)].files[split] = file;
        }
        Ok(Self { kinds })
    }
}

impl Kind {
    pub fn subjects(&self) -> u64 {
        self.files.iter().map(|file| file.subjects).sum()
    }

    pub fn share(&self, split: usize) -> f64 {
        self.files[split].subjects as f64 / self.subjects().max(1) as f64
    }
}
