//! A model that is ready to run, whatever its kind, and how one is found by its name.

use super::classifier::Classifier;
use super::description::{Description, Input, IsStopped, Kind};
use super::logistic::sigmoid;
use super::ngrams::Counter;
use super::onnx::Onnx;
use super::service::Service;
use super::stored;
use crate::atproto::excerpt;
use crate::host::quoted;
use crate::locks::lock;
use crate::store::sql::{among, column, key_of, rows, value};
use crate::text::normalize;
use anyhow::{Context, Result, bail, ensure};
use duckdb::Connection;
use std::sync::{Arc, Mutex};

const MOST_LOADED: usize = 16;

/// The models that were used last come last. Reading weights or an ONNX file takes far longer than scoring a chunk.
static LOADED: Mutex<Vec<Arc<Model>>> = Mutex::new(Vec::new());

pub struct Model {
    pub description: Description,
    body: Body,
}

enum Body {
    Ngrams(Classifier),
    /// With the embedder.
    Linear(Classifier, Arc<Model>),
    Onnx(Onnx),
    Service(Service),
}

/// The model of this name in the connection's database.
pub fn load(db: &Connection, name: &str) -> Result<Arc<Model>> {
    open(db, "", stored::require(db, name)?)
}

/// The model of this name in whichever attached database has it, or in the one that `database.name` names.
pub fn find(db: &Connection, asked: &str) -> Result<Arc<Model>> {
    let (database, name) =
        asked.trim().rsplit_once('.').map_or((None, asked), |(database, name)| (Some(database), name));
    let sql = "SELECT database_name FROM duckdb_tables()
               WHERE schema_name = 'main' AND table_name = 'model_weights' ORDER BY database_name ASC";
    let mut databases: Vec<String> = column(db, sql, [])?;
    databases.retain(|own| database.is_none_or(|named| own.eq_ignore_ascii_case(named.trim_matches('"'))));
    let (prefix_of, mut found) = (|database: &str| format!("{}.main.", quoted(database)), Vec::new());
    for database in &databases {
        found.extend(stored::describe(db, &prefix_of(database), name)?.map(|description| (database, description)));
    }
    if found.len() > 1 {
        let choices = Vec::from_iter(found.iter().map(|(database, one)| format!("'{database}.{}'", one.name)));
        bail!("several databases have a model {}; name one of {}", excerpt(name), choices.join(", "));
    }
    let Some((database, description)) = found.pop() else {
        let names = databases.iter().map(|database| stored::names(db, &prefix_of(database)));
        return Err(stored::no_such_model(asked, &names.collect::<Result<Vec<_>>>()?.concat()));
    };
    open(db, &prefix_of(database), description)
}

fn open(db: &Connection, prefix: &str, description: Description) -> Result<Arc<Model>> {
    let unusable = format!("the model {} cannot be used", description.name);
    ensure!(
        description.kind == Kind::Ngrams || value(db, "SELECT current_setting('enable_external_access')", [])?,
        "{unusable}: it lies outside the database, but enable_external_access is false"
    );
    let embedder = embedder_of(db, prefix, &description).context(unusable.clone())?;
    let is_same = |model: &Arc<Model>| {
        model.description == description && model.embedder().map(Arc::as_ptr) == embedder.as_ref().map(Arc::as_ptr)
    };
    let known = lock(&LOADED).iter().find(|model| is_same(model)).cloned();
    let model = match known {
        Some(model) => model,
        None => Arc::new(Model { body: body_of(db, prefix, &description, embedder).context(unusable)?, description }),
    };
    let mut loaded = lock(&LOADED);
    loaded.retain(|other| other.description != model.description);
    loaded.push(Arc::clone(&model));
    if loaded.len() > MOST_LOADED {
        loaded.remove(0);
    }
    Ok(model)
}

fn embedder_of(db: &Connection, prefix: &str, description: &Description) -> Result<Option<Arc<Model>>> {
    let Some(name) = description.features.as_ref().filter(|_| description.kind == Kind::Linear) else {
        return Ok(None);
    };
    let is_same =
        |one: &Description| one.kind == Kind::Embedder && description.parameters["features_version"] == one.version;
    let found = stored::describe(db, prefix, name)?.filter(is_same);
    open(db, prefix, found.with_context(|| format!("{name}, on which it is trained, has changed; train it again"))?)
        .map(Some)
}

fn body_of(db: &Connection, prefix: &str, description: &Description, embedder: Option<Arc<Model>>) -> Result<Body> {
    Ok(match description.kind {
        Kind::Classifier | Kind::Embedder => Body::Onnx(Onnx::new(description)?),
        Kind::Service => Body::Service(Service::new(description)?),
        Kind::Ngrams | Kind::Linear => {
            let classifier = Classifier::from_bytes(&stored::weights(db, prefix, &description.name)?)?;
            ensure!(classifier.is_of_texts() == embedder.is_none(), "its weights are of another kind of model");
            match embedder {
                Some(embedder) => Body::Linear(classifier, embedder),
                None => Body::Ngrams(classifier),
            }
        }
    })
}

impl Model {
    /// The model whose embeddings this one is trained on.
    pub fn embedder(&self) -> Option<&Arc<Model>> {
        if let Body::Linear(_, embedder) = &self.body { Some(embedder) } else { None }
    }

    /// If this is one, it must be asked instead of `score`.
    pub fn service(&self) -> Option<&Service> {
        if let Body::Service(service) = &self.body { Some(service) } else { None }
    }

    pub fn check_takes(&self, inputs: &[Input]) -> Result<()> {
        let Description { name, medium, .. } = &self.description;
        match inputs.iter().find(|input| input.medium() != *medium) {
            Some(Input::Text(_)) => bail!("the model {name} takes an image as a BLOB, not a text"),
            Some(Input::Image(_)) => bail!("the model {name} takes a text, not a BLOB"),
            None => Ok(()),
        }
    }

    /// A score from 0 to 1 for each input, or `None` for bytes that are no image.
    pub fn score(&self, inputs: &[Input], is_stopped: IsStopped) -> Result<Vec<Option<f64>>> {
        self.description.check_scores()?;
        self.check_takes(inputs)?;
        match &self.body {
            Body::Ngrams(classifier) => {
                let mut counter = Counter::default();
                let score = |input: &Input| match input {
                    Input::Text(text) => Some(sigmoid(classifier.margin_of_text(&normalize(text), &mut counter))),
                    Input::Image(_) => None,
                };
                Ok(inputs.iter().map(score).collect())
            }
            Body::Linear(_, embedder) => {
                Ok(embedder.embed(inputs, is_stopped)?.into_iter().map(|one| self.score_embedding(&one?)).collect())
            }
            Body::Onnx(onnx) => onnx.score(inputs, is_stopped).with_context(|| self.failed()),
            Body::Service(_) => bail!("internal error: the model {} is a service", self.description.name),
        }
    }

    /// The score of what its embedder has made.
    fn score_embedding(&self, embedding: &[f32]) -> Option<f64> {
        let Body::Linear(classifier, _) = &self.body else { return None };
        Some(sigmoid(classifier.margin_of_embedding(embedding)))
    }

    /// The scores of those images whose embeddings are stored, by their CIDs.
    pub fn score_stored_images<'a>(
        &self,
        db: &Connection,
        cids: impl Iterator<Item = &'a String>,
    ) -> Result<Vec<(String, f64)>> {
        let Some(embedder) = self.embedder() else { return Ok(Vec::new()) };
        let sql = format!(
            "SELECT blob_cid, to_json(embedding)::VARCHAR FROM image_embeddings WHERE model_version = ? AND {}",
            among("blob_key", cids.map(|cid| key_of(cid)))
        );
        let found = rows(db, &sql, [embedder.description.version], |row| <(String, String)>::try_from(row))?;
        let score = |(cid, json): (String, String)| {
            Some((cid, self.score_embedding(&serde_json::from_str::<Vec<f32>>(&json).ok()?)?))
        };
        Ok(found.into_iter().filter_map(score).collect())
    }

    /// A vector of length one for each input, or `None` for bytes that are no image.
    pub fn embed(&self, inputs: &[Input], is_stopped: IsStopped) -> Result<Vec<Option<Vec<f32>>>> {
        self.description.check_embeds()?;
        self.check_takes(inputs)?;
        let Body::Onnx(onnx) = &self.body else { bail!("internal error: an embedder is no ONNX model") };
        onnx.embed(inputs, is_stopped).with_context(|| self.failed())
    }

    fn failed(&self) -> String {
        format!("the model {} failed", self.description.name)
    }
}
