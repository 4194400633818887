//! The tables `image_embeddings` and `image_texts`: what they lack, what is added to them, and when that goes.

use super::analysis::{Analysis, Analyzers, Embedding};
use super::takedowns;
use crate::models::{Description, Model};
use crate::store::Append;
use crate::store::queue::DIRECTORY;
use crate::store::sql::{among, column, has_rows, key_of, literal, rows};
use anyhow::Result;
use duckdb::Connection;
use std::collections::HashSet;
use std::sync::Arc;

const TABLES: [&str; 2] = ["image_embeddings", "image_texts"];

/// What the tables have of some blobs.
#[derive(Default)]
pub struct Present {
    /// Each blob's key, with a model's name and version.
    embeddings: HashSet<(i64, String, i64)>,
    texts: HashSet<i64>,
}

impl Present {
    pub fn among<'a>(db: &Connection, cids: impl Iterator<Item = &'a str>) -> Result<Self> {
        let keys = among("blob_key", cids.map(key_of));
        let sql = format!("SELECT blob_key, model, model_version FROM image_embeddings WHERE {keys}");
        let embeddings = rows(db, &sql, [], |row| <(i64, String, i64)>::try_from(row))?;
        let texts: Vec<i64> = column(db, &format!("SELECT blob_key FROM image_texts WHERE {keys}"), [])?;
        Ok(Self { embeddings: embeddings.into_iter().collect(), texts: texts.into_iter().collect() })
    }

    /// Those of the analyzers that are still to run on a blob.
    pub fn lacking(&self, cid: &str, analyzers: &Analyzers) -> Analyzers {
        let key = key_of(cid);
        let is_lacking = |model: &&Arc<Model>| {
            !self.embeddings.contains(&(key, model.description.name.clone(), model.description.version))
        };
        Analyzers {
            embedders: analyzers.embedders.iter().filter(is_lacking).cloned().collect(),
            ocr: analyzers.ocr.filter(|_| !self.texts.contains(&key)),
        }
    }
}

/// Adds what is new of each CID's analysis.
pub fn store(db: &Connection, analyses: &[(&str, &Analysis)]) -> Result<()> {
    if analyses.is_empty() {
        return Ok(());
    }
    let mut present = Present::among(db, analyses.iter().map(|(cid, _)| *cid))?;
    // A model may have been dropped or replaced while it ran.
    let models = rows(db, "SELECT name, version FROM models", [], |row| <(String, i64)>::try_from(row))?;
    let mut embeddings: Vec<(&str, &Embedding, String)> = Vec::new();
    let mut texts: Vec<(&str, &str)> = Vec::new();
    for &(cid, analysis) in analyses {
        let key = key_of(cid);
        for one in &analysis.embeddings {
            if let Some(vector) = &one.vector
                && models.contains(&(one.model.clone(), one.version))
                && present.embeddings.insert((key, one.model.clone(), one.version))
            {
                // The appender casts this to a list, and each number reads back as it was.
                embeddings.push((cid, one, format!("{vector:?}")));
            }
        }
        if let Some(text) = &analysis.text
            && present.texts.insert(key)
        {
            texts.push((cid, text.as_str()));
        }
    }
    Append::new(&embeddings)
        .column("blob_cid", |(cid, ..)| *cid)
        .column("model", |(_, one, _)| one.model.as_str())
        .column("embedding", |(.., vector)| vector.as_str())
        .column("model_version", |(_, one, _)| one.version)
        .column("blob_key", |(cid, ..)| key_of(cid))
        .to(db, "image_embeddings")?;
    Append::new(&texts)
        .column("blob_cid", |(cid, _)| *cid)
        .column("text", |(_, text)| *text)
        .column("blob_key", |(cid, _)| key_of(cid))
        .to(db, "image_texts")
}

/// Queues the images that were hashed without some of the analyzers. One under a takedown is not fetched again for that.
pub fn queue_lacking(db: &Connection, analyzers: &Analyzers, keep_taken_down: bool) -> Result<()> {
    if analyzers.is_empty() {
        return Ok(());
    }
    let of_model = |model: &Arc<Model>| {
        let Description { name, version, .. } = &model.description;
        format!("image_embeddings WHERE model = {} AND model_version = {version}", literal(name))
    };
    let sources = analyzers.embedders.iter().map(of_model).chain(analyzers.ocr.map(|_| "image_texts".to_owned()));
    let lacks = Vec::from_iter(sources.map(|source| format!("blob_key NOT IN (SELECT blob_key FROM {source})")));
    let mut condition = format!("({})", lacks.join(" OR "));
    if !keep_taken_down && has_rows(db, "takedowns")? {
        condition += &format!(" AND blob_cid NOT IN ({})", takedowns::withheld_cids());
    }
    Ok(db.execute_batch(&format!(
        "INSERT INTO blob_queue BY NAME
         SELECT DISTINCT blob_cid, did, owner, kind, '{DIRECTORY}' AS host
         FROM (
             FROM all_blobs
             WHERE state IN ('hashed', 'stored', 'withheld') AND kind IN ('image', 'unknown') AND pdq IS NOT NULL
                 AND {condition}
         ) ANTI JOIN blob_queue USING (blob_cid, owner)"
    ))?)
}

/// Removes what was made of those of the blobs that have no reference left.
pub fn erase_unused(db: &Connection, blob_keys: Vec<i64>) -> Result<()> {
    if blob_keys.is_empty() {
        return Ok(());
    }
    let keys = among("blob_key", blob_keys);
    let unused = format!("{keys} AND blob_key NOT IN (SELECT blob_key FROM blob_references WHERE {keys})");
    for table in TABLES {
        if has_rows(db, table)? {
            db.execute_batch(&format!("DELETE FROM {table} WHERE {unused}"))?;
        }
    }
    Ok(())
}
