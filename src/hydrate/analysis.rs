//! Embeds an image and reads its text, while it is in memory for hashing.

use crate::config::{Languages, MediaSettings};
use crate::cpu::compute_long;
use crate::engine::{Context, Job};
use crate::failure::in_words;
use crate::locks::lock;
use crate::media::ocr;
use crate::models::{self, Input, Medium, Model};
use crate::store::shortage::Shortage;
use anyhow::{Context as _, Result, ensure};
use bytes::Bytes;
use duckdb::Connection;
use std::sync::{Arc, Mutex, Weak};

/// What the settings ask to be made of each image.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Wanted {
    models: Vec<String>,
    ocr: Option<Languages>,
}

/// What each running job wants. Any job may fetch what another has queued, so each does what all of them want.
#[derive(Default)]
pub struct WantedByJobs(Mutex<Vec<(Weak<Job>, Wanted)>>);

/// What is run on an image.
#[derive(Default)]
pub struct Analyzers {
    pub embedders: Vec<Arc<Model>>,
    pub ocr: Option<Languages>,
}

/// What came of it. It also says what has failed, so that a job tries each image once.
#[derive(Debug, Default)]
pub struct Analysis {
    pub embeddings: Vec<Embedding>,
    pub tried_ocr: bool,
    pub text: Option<String>,
}

#[derive(Debug)]
pub struct Embedding {
    pub model: String,
    pub version: i64,
    /// `None` if the model has failed.
    pub vector: Option<Vec<f32>>,
}

fn load_embedder(db: &Connection, name: &str) -> Result<Arc<Model>> {
    let load = || {
        let model = models::load(db, name)?;
        model.description.check_embeds()?;
        ensure!(model.description.medium == Medium::Image, "the model {name} takes texts, not images");
        anyhow::Ok(model)
    };
    load().context("SKYWATCH_IMAGE_MODELS names a model that cannot embed images")
}

impl Wanted {
    pub fn of(media: &MediaSettings) -> Self {
        let mut wanted = Self::default();
        wanted.add(&Self { models: media.image_models.clone(), ocr: media.ocr });
        wanted
    }

    fn add(&mut self, other: &Self) {
        self.models.extend(other.models.iter().map(|name| name.to_ascii_lowercase()));
        self.models.sort_unstable();
        self.models.dedup();
        self.ocr = self.ocr.or(other.ocr);
    }

    /// The models as they stand now. One that has been dropped since the job began does not stop the fetching.
    pub fn load(&self, db: &Connection, job: &Job) -> Result<Analyzers> {
        let mut embedders = Vec::new();
        for name in &self.models {
            match load_embedder(db, name) {
                Ok(model) => embedders.push(model),
                Err(why) if Shortage::of(&why).is_some() => return Err(why),
                Err(why) => job.note(in_words(&why)),
            }
        }
        Ok(Analyzers { embedders, ocr: self.ocr })
    }
}

impl WantedByJobs {
    /// Fails unless what the job's settings ask for can be done.
    pub async fn join(&self, context: &Context, media: &MediaSettings) -> Result<()> {
        ensure!(
            media.hash_images,
            "{} is set, but with SKYWATCH_HASH_IMAGES=false no image is downloaded; change one of them",
            if media.ocr.is_some() { "SKYWATCH_OCR" } else { "SKYWATCH_IMAGE_MODELS" }
        );
        let wanted = Wanted::of(media);
        let names = wanted.models.clone();
        let check = move |db: &Connection| names.iter().try_for_each(|name| load_embedder(db, name).map(drop));
        context.store.read(check).await?;
        if let Some(languages) = wanted.ocr {
            compute_long(true, move |is_stopped| ocr::check(languages, is_stopped)).await?;
        }
        lock(&self.0).push((Arc::downgrade(&context.job), wanted));
        Ok(())
    }

    /// The languages are those of the job that came first.
    pub fn all(&self) -> Wanted {
        let (mut jobs, mut all) = (lock(&self.0), Wanted::default());
        jobs.retain(|(job, _)| job.upgrade().is_some_and(|job| !job.has_ended()));
        jobs.iter().for_each(|(_, wanted)| all.add(wanted));
        all
    }
}

impl Analysis {
    /// About how many bytes it adds to the tables.
    pub fn size(&self) -> usize {
        let numbers: usize = self.embeddings.iter().filter_map(|one| one.vector.as_ref()).map(Vec::len).sum();
        numbers * size_of::<f32>() + self.text.as_ref().map_or(0, String::len)
    }
}

impl Analyzers {
    pub fn is_empty(&self) -> bool {
        self.embedders.is_empty() && self.ocr.is_none()
    }

    pub fn have_run_in(&self, analysis: Option<&Analysis>) -> bool {
        let Some(analysis) = analysis else { return self.is_empty() };
        let has_run = |model: &Arc<Model>| {
            let (name, version) = (&model.description.name, model.description.version);
            analysis.embeddings.iter().any(|one| one.model == *name && one.version == version)
        };
        self.embedders.iter().all(has_run) && (self.ocr.is_none() || analysis.tried_ocr)
    }

    /// A failure is noted in the job's status, and costs nothing but its own result. `None` if there is nothing to run.
    pub async fn run(&self, job: &Job, image: &Bytes, is_urgent: bool) -> Option<Arc<Analysis>> {
        if self.is_empty() {
            return None;
        }
        let mut analysis = Analysis { tried_ocr: self.ocr.is_some(), ..Analysis::default() };
        for model in &self.embedders {
            let (embedder, image) = (Arc::clone(model), image.clone());
            let outcome = compute_long(is_urgent, move |is_stopped| {
                let vector = embedder.embed(&[Input::Image(&image[..])], is_stopped)?.pop().flatten();
                vector.with_context(|| format!("the model {} could not decode them", embedder.description.name))
            });
            let vector = outcome.await.map_err(|why| job.note(format!("some images were not embedded: {why:#}"))).ok();
            let (model, version) = (model.description.name.clone(), model.description.version);
            analysis.embeddings.push(Embedding { model, version, vector });
        }
        if let Some(languages) = self.ocr {
            let image = image.clone();
            let outcome =
                compute_long(is_urgent, move |is_stopped| ocr::read_text(&image, languages, is_stopped)).await;
            analysis.text =
                outcome.map_err(|why| job.note(format!("the text of some images was not read: {why:#}"))).ok();
        }
        Some(Arc::new(analysis))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wanted(models: &[&str], ocr: &str) -> Wanted {
        Wanted { models: models.iter().map(|name| (*name).to_owned()).collect(), ocr: Languages::parse(ocr).unwrap() }
    }

    #[test]
    fn jobs_together_want_each_model_once_and_the_first_languages() {
        let mut all = wanted(&["clip"], "false");
        all.add(&wanted(&["CLIP", "colours"], "deu"));
        all.add(&wanted(&[], "eng"));
        assert_eq!(all, wanted(&["clip", "colours"], "deu"));
    }

    #[test]
    fn what_has_failed_counts_as_run() {
        let analyzers = Analyzers { ocr: Languages::parse("eng").unwrap(), ..Analyzers::default() };
        assert!(Analyzers::default().have_run_in(None));
        assert!(!analyzers.have_run_in(None));
        assert!(!analyzers.have_run_in(Some(&Analysis::default())));
        assert!(analyzers.have_run_in(Some(&Analysis { tried_ocr: true, ..Analysis::default() })));
    }
}
