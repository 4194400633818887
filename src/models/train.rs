//! Trains a classifier on one split, calibrates it and picks its threshold on another, and measures it on the third.

use super::calibration::Calibration;
use super::classifier::Classifier;
use super::description::{Input, IsStopped, Medium};
use super::example::{Example, Split};
use super::folds::held_out_margins;
use super::logistic::sigmoid;
use super::metrics::{Cut, average_precision, best_threshold};
use super::model::Model;
use super::ngrams::Counter;
use crate::progress::Progress;
use crate::text::normalize;
use anyhow::{Context, Result, ensure};
use rayon::prelude::*;

const COST: f64 = 10.0;
const FEWEST_OF_A_CLASS: usize = 10;
const FEWEST_TO_TRAIN_ON: usize = 5;
/// With fewer of a class in validation, cross-validation on the training split adds to it.
const FEWEST_TO_CALIBRATE_ON: usize = 50;
const FEWEST_FOR_FIRM_FIGURES: usize = 30;
const EMBEDDED_AT_ONCE: usize = 256;

/// A classifier, and how it did.
pub struct Trained {
    pub weights: Vec<u8>,
    /// Each example's key, split and label, and its score if it is in the test split.
    pub examples: Vec<(u64, Split, bool, Option<f64>)>,
    /// On the test split, at the chosen threshold.
    pub cut: Cut,
    pub average_precision: Option<f64>,
    /// The score of a text with no known n-gram. `None` for a classifier of embeddings.
    unknown_score: Option<f64>,
}

impl Trained {
    /// The test split cannot show this danger, since its texts are like those that were learnt.
    pub fn note_on_unknown_texts(&self) -> Option<String> {
        let score = self.unknown_score.filter(|score| *score >= self.cut.threshold)?;
        Some(format!(
            "a text unlike any example, such as an emoji or a post in another script, scores about {score:.3}, so keep a \
             rule's threshold well above that, or train with more ordinary posts"
        ))
    }
}

/// The numbers of negatives and of positives.
fn class_sizes<'a>(examples: impl IntoIterator<Item = &'a Example>) -> [usize; 2] {
    let mut sizes = [0; 2];
    examples.into_iter().for_each(|example| sizes[usize::from(example.is_positive)] += 1);
    sizes
}

/// `hints` say where to get more negatives, and more positives.
pub fn check_classes(examples: &[Example], hints: [&str; 2]) -> Result<()> {
    let [negatives, positives] = class_sizes(examples);
    let fault =
        if negatives.min(positives) == 0 && !examples.is_empty() { "one class only" } else { "too few examples" };
    ensure!(
        negatives.min(positives) >= FEWEST_OF_A_CLASS,
        "{fault}: {positives} positive and {negatives} negative, where training needs at least {FEWEST_OF_A_CLASS} of each; {}",
        hints[usize::from(positives <= negatives)]
    );
    Ok(())
}

/// Gives each text its embedding, or else normalises it. Images come with their embeddings.
pub fn prepare(
    examples: &mut [Example],
    embedder: Option<&Model>,
    progress: &Progress,
    is_stopped: IsStopped,
) -> Result<()> {
    let total = examples.len();
    match embedder {
        None => examples.par_iter_mut().for_each(|example| example.text = normalize(&example.text).into()),
        Some(embedder) if embedder.description.medium == Medium::Text => {
            for (index, some) in examples.chunks_mut(EMBEDDED_AT_ONCE).enumerate() {
                progress.set(format!("embedding: {} of {total} texts", index * EMBEDDED_AT_ONCE));
                let texts = Vec::from_iter(some.iter().map(|example| Input::Text(&example.text)));
                for (embedding, example) in embedder.embed(&texts, is_stopped)?.into_iter().zip(some) {
                    example.embedding = embedding.context("the embedder gave nothing for a text")?.into();
                }
            }
        }
        Some(_) => {}
    }
    Ok(())
}

/// The examples must have been through `prepare`, and be in an order that depends on nothing but them.
pub fn train(examples: &[Example], seed: u64, progress: &Progress, is_stopped: IsStopped) -> Result<Trained> {
    let of_split = |split| Vec::from_iter(examples.iter().filter(|example| example.split == split));
    let [training, validation, test] = [Split::Train, Split::Validation, Split::Test].map(of_split);
    let [negatives, positives] = class_sizes(training.iter().copied());
    ensure!(
        negatives.min(positives) >= FEWEST_TO_TRAIN_ON,
        "too few examples are in the training split: {positives} positive and {negatives} negative. Copies of a text and \
         posts by one author stay in one split, so try another seed := …, or get more varied examples"
    );
    progress.set(format!("training on {} examples", training.len()));
    let is_short = class_sizes(validation.iter().copied()).iter().any(|size| *size < FEWEST_TO_CALIBRATE_ON);
    let (classifier, more) = rayon::join(
        || Classifier::fit(&training, COST, seed, is_stopped),
        || if is_short { held_out_margins(&training, 3, COST, seed, is_stopped) } else { Ok(Vec::new()) },
    );
    let mut classifier = classifier?;
    let margins = [classifier.margins(validation), more?].concat();
    let calibration = Calibration::fit(&margins);
    classifier.calibrate(calibration);
    let score = |(margin, label): &(f64, bool)| (sigmoid(calibration.slope * margin + calibration.offset), *label);
    let threshold = best_threshold(&Vec::from_iter(margins.iter().map(score)));

    let tested = Vec::from_iter(classifier.margins(test).into_iter().map(|(odds, label)| (sigmoid(odds), label)));
    let mut scores = tested.iter().map(|(score, _)| *score);
    let row = |Example { key, split, is_positive, .. }: &Example| {
        (*key, *split, *is_positive, (*split == Split::Test).then(|| scores.next()).flatten())
    };
    Ok(Trained {
        weights: classifier.to_bytes(),
        examples: examples.iter().map(row).collect(),
        cut: Cut::at(threshold, &tested),
        average_precision: average_precision(&tested),
        unknown_score: classifier
            .is_of_texts()
            .then(|| sigmoid(classifier.margin_of_text("", &mut Counter::default()))),
    })
}

/// What the figures on the test split are worth. `origin` says where the base rate comes from.
pub fn describe(cut: Cut, base_rate: f64, origin: &str) -> Vec<String> {
    let Cut { positives, negatives, .. } = cut;
    let held = format!("the test split has {positives} positive and {negatives} negative examples");
    if !cut.has_both_classes() {
        return vec![format!(
            "{held}, so its precision is unknown; try another seed := …, or get more varied examples"
        )];
    }
    let expected = match cut.precision_at(base_rate) {
        Some(precision) => format!(
            "at the firehose's base rate of 1 in {:.0} ({origin}), expect a precision of about {precision:.digits$} at this \
             threshold; skywatch_thresholds shows stricter ones",
            base_rate.recip(),
            digits = if precision < 0.01 { 4 } else { 2 }
        ),
        None => "it matches nothing in the test split, and so is of no use at the firehose's base rate".into(),
    };
    let is_rough = positives.min(negatives) < FEWEST_FOR_FIRM_FIGURES;
    [expected].into_iter().chain(is_rough.then(|| format!("{held}, so the figures are rough"))).collect()
}
