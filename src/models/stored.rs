//! The tables `models`, `model_weights` and `model_examples`.

use super::description::{Description, Kind, Medium};
use super::example::Split;
use super::metrics::Cut;
use crate::atproto::datetime::Time;
use crate::atproto::excerpt;
use crate::store::Append;
use crate::store::sql::{column, rows};
use anyhow::{Context, Result, anyhow, ensure};
use duckdb::{Connection, params};

const ROWS_AT_ONCE: usize = 1 << 16;

/// What is kept of training, beside the model itself.
pub struct Training<'a> {
    pub weights: &'a [u8],
    pub examples: &'a [(u64, Split, bool, Option<f64>)],
    pub cut: Cut,
    pub average_precision: Option<f64>,
    pub base_rate: f64,
}

/// `None` if there is no such model. `prefix` is empty, or leads to the tables of another database.
pub fn describe(db: &Connection, prefix: &str, name: &str) -> Result<Option<Description>> {
    let sql = format!(
        "SELECT name, kind, input, label, features, source, parameters::VARCHAR, version FROM {prefix}models WHERE name = ?"
    );
    type Columns = (String, String, String, Option<String>, Option<String>, Option<String>, String, i64);
    let found = rows(db, &sql, [name.trim().to_ascii_lowercase()], |row| Columns::try_from(row))?.pop();
    let read = |(name, kind, medium, label, features, source, parameters, version): Columns| {
        let (kind, medium, parameters) =
            (Kind::parse(&kind)?, Medium::parse(&medium)?, serde_json::from_str(&parameters)?);
        Ok(Description { name, kind, medium, label, features, source, parameters, version })
    };
    found.map(read).transpose()
}

/// The same in the connection's own database, where it must be.
pub fn require(db: &Connection, name: &str) -> Result<Description> {
    describe(db, "", name)?.ok_or_else(|| names(db, "").map_or_else(|error| error, |all| no_such_model(name, &all)))
}

pub fn names(db: &Connection, prefix: &str) -> Result<Vec<String>> {
    column(db, &format!("SELECT name FROM {prefix}models ORDER BY name ASC"), [])
}

pub fn no_such_model(name: &str, all: &[String]) -> anyhow::Error {
    match all {
        [] => anyhow!("there is no model {}; make one with skywatch_train or skywatch_add_model", excerpt(name)),
        _ => anyhow!("there is no model {}; the models are: {}", excerpt(name), all.join(", ")),
    }
}

pub fn weights(db: &Connection, prefix: &str, name: &str) -> Result<Vec<u8>> {
    let sql = format!("SELECT weights FROM {prefix}model_weights WHERE model = ?");
    column(db, &sql, [name])?.pop().context("its weights are missing; train it again")
}

/// Adds or replaces a model, and says whether it replaced one.
pub fn save(db: &Connection, description: &Description, training: Option<&Training>) -> Result<bool> {
    let Description { name, kind, medium, label, features, source, parameters, version } = description;
    let old = describe(db, "", name)?;
    if old.as_ref().is_some_and(|old| old.version != *version) {
        remove(db, name)?;
    }
    remove_rows(db, name)?;
    let cut = training.map(|training| training.cut);
    let count = |is_counted: fn(bool) -> bool| {
        training.map(|training| training.examples.iter().filter(|example| is_counted(example.2)).count() as i64)
    };
    db.execute(
        "INSERT INTO models (name, kind, label, threshold, created_at, examples, positives, precision, recall, f1,
            average_precision, base_rate, expected_precision, input, features, source, parameters, version)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        params![
            name,
            kind.as_str(),
            label,
            cut.map(|cut| cut.threshold),
            Time::now(),
            count(|_| true),
            count(|is_positive| is_positive),
            cut.and_then(Cut::precision),
            cut.and_then(Cut::recall),
            cut.and_then(Cut::f1),
            training.and_then(|training| training.average_precision),
            training.map(|training| training.base_rate),
            training.and_then(|training| training.cut.precision_at(training.base_rate)),
            medium.as_str(),
            features,
            source,
            parameters.to_string(),
            version,
        ],
    )?;
    if let Some(Training { weights, examples, .. }) = training {
        db.execute("INSERT INTO model_weights VALUES (?, ?)", params![name, weights])?;
        for some in examples.chunks(ROWS_AT_ONCE) {
            Append::new(some)
                .column("model", |_| name.as_str())
                .column("split", |(_, split, ..)| split.as_str())
                .column("example_key", |(key, ..)| (key >> 1) as i64)
                .column("positive", |(_, _, is_positive, _)| *is_positive)
                .column("score", |(.., score)| *score)
                .to(db, "model_examples")?;
        }
    }
    Ok(old.is_some())
}

/// Also removes the embeddings of images that it has made. It refuses while another model is trained on this one.
pub fn remove(db: &Connection, name: &str) -> Result<()> {
    let users: Vec<String> = column(db, "SELECT name FROM models WHERE features = ? ORDER BY name ASC", [name])?;
    ensure!(users.is_empty(), "these models are trained on {name}, so drop them first: {}", users.join(", "));
    db.execute("DELETE FROM image_embeddings WHERE model = ?", [name])?;
    remove_rows(db, name)
}

fn remove_rows(db: &Connection, name: &str) -> Result<()> {
    for (table, column) in [("models", "name"), ("model_weights", "model"), ("model_examples", "model")] {
        db.execute(&format!("DELETE FROM {table} WHERE {column} = ?"), [name])?;
    }
    Ok(())
}

/// The scores and the labels of the test split.
pub fn test_scores(db: &Connection, name: &str) -> Result<Vec<(f64, bool)>> {
    let sql = "SELECT score, positive FROM model_examples WHERE model = ? AND split = 'test'";
    rows(db, sql, [name], |row| row.try_into())
}

/// The condition that a model has learnt from `content`, which is the SQL of a text or of an image's CID.
pub fn has_learnt_from(name: &str, content: &str) -> String {
    format!(
        "(md5_number_lower({content}) >> 1)::BIGINT IN (SELECT example_key FROM model_examples WHERE model = {} AND split <> 'test')",
        crate::store::sql::literal(name)
    )
}
