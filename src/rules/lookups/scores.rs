//! The column `scores`, which has a field for each model: its score of an event's text, or the highest of its images'.

use super::images::Images;
use super::lookup::{Column, Fetch, Lookup, Question, Setup, ask_all};
use crate::cpu::compute_long;
use crate::locks::lock;
use crate::models::{self, Input, Kind, Medium, Model};
use crate::net::{Fault, Net};
use crate::rules::event::Event;
use crate::store::shortage::Shortage;
use crate::store::sql::key_of;
use anyhow::Result;
use duckdb::Connection;
use hashlink::LruCache;
use rayon::prelude::*;
use serde_json::Value;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

pub const SCORES: &str = "scores";
const CACHED_SCORES: usize = 50_000;
/// Scores are kept after each this many texts, so that a timeout loses few.
const TEXTS_AT_ONCE: usize = 32;
/// After a fault a live model is left alone for this long, so that events do not pile up behind its timeouts.
const PAUSE_AFTER_A_FAULT: Duration = Duration::from_secs(5);

pub const COLUMN: Column = Column {
    name: SCORES,
    column: SCORES,
    fields: &[],
    structure: r#""MAP(VARCHAR, DOUBLE)""#,
    expression: "found",
    new: |setup| {
        Arc::new(Scores { name: String::new(), clients: Arc::new(Clients::new(setup)), state: Mutex::default() })
    },
};

struct Clients {
    /// `None` in a trial that makes no request.
    net: Option<Net>,
    images: Option<Images>,
}

impl Clients {
    fn new(setup: &Setup) -> Self {
        Self { net: setup.author.is_none().then(|| setup.net.clone()), images: Images::new(setup) }
    }
}

/// The lookup of one model.
struct Scores {
    name: String,
    clients: Arc<Clients>,
    state: Mutex<State>,
}

struct State {
    /// As it stood at the last fetch.
    model: Option<Arc<Model>>,
    /// By the model's version and the key of a text or a CID. It is trimmed between batches.
    cache: LruCache<(i64, i64), Option<f64>>,
    last_fault: Option<(Instant, Fault)>,
}

impl Default for State {
    fn default() -> Self {
        Self { model: None, cache: LruCache::new_unbounded(), last_fault: None }
    }
}

/// An event's text, or the CIDs of its images.
fn contents(event: &Event, medium: Medium) -> Vec<String> {
    if medium == Medium::Text { Vec::from_iter(event.text_for_models()) } else { event.images.clone() }
}

fn failing(fault: Fault) -> Result<Option<Fetch>> {
    Ok(Some(Box::pin(async move { Err(fault) })))
}

impl Scores {
    fn keep(&self, model: &Model, content: &str, score: Option<f64>) {
        lock(&self.state).cache.insert((model.description.version, key_of(content)), score);
    }

    /// `inputs` are texts or images, as the model takes. Dropping the future ends the work.
    async fn score(&self, model: &Arc<Model>, inputs: Vec<Vec<u8>>) -> Result<Vec<Option<f64>>, Fault> {
        fn typed<'a>(model: &Model, inputs: &'a [Vec<u8>]) -> Vec<Input<'a>> {
            let input = |bytes: &'a Vec<u8>| match model.description.medium {
                Medium::Text => Input::Text(str::from_utf8(bytes).unwrap_or_default()),
                Medium::Image => Input::Image(bytes),
            };
            inputs.iter().map(input).collect()
        }
        let outcome = match (model.service(), &self.clients.net) {
            (Some(service), Some(net)) => service.score(net, &typed(model, &inputs)).await,
            (Some(_), None) => {
                Err(Fault::Refused(format!("{} is a service, which this trial does not ask", self.name)))
            }
            (None, _) => {
                let model = Arc::clone(model);
                compute_long(true, move |is_stopped| model.score(&typed(&model, &inputs), is_stopped))
                    .await
                    .map_err(Fault::from)
            }
        };
        outcome.inspect_err(|fault| lock(&self.state).last_fault = Some((Instant::now(), fault.clone())))
    }

    async fn score_texts(&self, model: &Arc<Model>, texts: Vec<String>) -> Result<(), Fault> {
        for some in texts.chunks(model.service().map_or(TEXTS_AT_ONCE, |service| service.batch_size())) {
            let scores = self.score(model, some.iter().map(|text| text.clone().into_bytes()).collect()).await?;
            some.iter().zip(scores).for_each(|(text, score)| self.keep(model, text, score));
        }
        Ok(())
    }

    async fn score_image(&self, model: &Arc<Model>, cid: String, did: String) -> Result<(), Fault> {
        let Some(images) = &self.clients.images else { return Ok(()) };
        if let Some(bytes) = images.download(&cid, &did).await? {
            self.keep(model, &cid, self.score(model, vec![bytes]).await?.pop().flatten());
        }
        Ok(())
    }
}

impl Lookup for Scores {
    fn of_field(&self, field: &str) -> Option<Arc<dyn Lookup>> {
        Some(Arc::new(Self { name: field.to_owned(), clients: Arc::clone(&self.clients), state: Mutex::default() }))
    }

    fn slow_after(&self) -> Duration {
        Duration::from_millis(100)
    }

    fn fetch(self: Arc<Self>, db: &Connection, questions: &[Question]) -> Result<Option<Fetch>> {
        let loaded = models::load(db, &self.name).and_then(|model| model.description.check_scores().map(|()| model));
        let mut state = lock(&self.state);
        state.model = loaded.as_ref().ok().cloned();
        let model = match loaded {
            Err(why) if Shortage::of(&why).is_some() => return Err(why),
            Err(why) => return failing(why.into()),
            // It is quicker than a cache.
            Ok(model) if model.description.kind == Kind::Ngrams => return Ok(None),
            Ok(model) => model,
        };
        while state.cache.len() > CACHED_SCORES {
            state.cache.remove_lru();
        }
        let (version, medium) = (model.description.version, model.description.medium);
        let of_event =
            |event: &Event| Vec::from_iter(contents(event, medium).into_iter().map(|one| (one, event.did.clone())));
        let all = questions.iter().flat_map(|question| of_event(question.event));
        let mut lacking: HashMap<String, String> =
            all.filter(|(one, _)| state.cache.get(&(version, key_of(one))).is_none()).collect();
        let last_fault = state.last_fault.clone().filter(|(at, _)| at.elapsed() < PAUSE_AFTER_A_FAULT);
        drop(state);
        if medium == Medium::Image && !lacking.is_empty() {
            for (cid, score) in model.score_stored_images(db, lacking.keys())? {
                lacking.remove(&cid);
                self.keep(&model, &cid, Some(score));
            }
        }
        match last_fault {
            _ if lacking.is_empty() => Ok(None),
            Some((_, fault)) => failing(fault),
            None if medium == Medium::Text => {
                Ok(Some(Box::pin(async move { self.score_texts(&model, lacking.into_keys().collect()).await })))
            }
            None => Ok(Some(Box::pin(async move {
                ask_all(lacking.into_iter().map(|(cid, did)| self.score_image(&model, cid, did)).collect()).await
            }))),
        }
    }

    fn values(&self, _: &Connection, questions: &[Question], _: bool) -> Result<Vec<Value>> {
        let Some(model) = lock(&self.state).model.clone() else { return Ok(vec![Value::Null; questions.len()]) };
        if model.description.kind == Kind::Ngrams {
            let score_some = |some: &[Question]| {
                let texts = Vec::from_iter(some.iter().map(|question| question.event.text_for_models()));
                let inputs = Vec::from_iter(texts.iter().flatten().map(|text| Input::Text(text)));
                let mut scores = model.score(&inputs, &|| false)?.into_iter();
                Ok(Vec::from_iter(texts.iter().map(|text| text.as_ref().and_then(|_| scores.next()?).into())))
            };
            return Ok(questions.par_chunks(256).map(score_some).collect::<Result<Vec<Vec<Value>>>>()?.concat());
        }
        let state = lock(&self.state);
        let value = |question: &Question| {
            let known = |one: String| *state.cache.peek(&(model.description.version, key_of(&one)))?;
            contents(question.event, model.description.medium).into_iter().filter_map(known).reduce(f64::max).into()
        };
        Ok(questions.iter().map(value).collect())
    }

    fn has_missed(&self, event: &Event, value: &Value) -> bool {
        let has_content = |model: &Arc<Model>| !contents(event, model.description.medium).is_empty();
        value.is_null() && lock(&self.state).model.as_ref().is_none_or(has_content)
    }
}
