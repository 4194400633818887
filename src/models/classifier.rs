//! The linear classifier that is trained here: on TF-IDF of n-grams, or on embeddings. Also its stored form.

use super::calibration::Calibration;
use super::description::IsStopped;
use super::example::Example;
use super::logistic::{self, Problem, Row};
use super::ngrams::{BUCKETS, Counter, block_of};
use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

const MAGIC: &[u8; 8] = b"skywatch";
/// To be raised with any change to the layout, to the n-grams or to how text is normalised.
const FORMAT: u32 = 1;
/// In how many texts a bucket must be, for words and for characters.
const FEWEST_TEXTS: [u32; 2] = [1, 2];

/// For an n-gram, `scale` is its inverse document frequency, and zero if it is unknown.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
struct Feature {
    scale: f32,
    weight: f32,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Classifier {
    features: Vec<Feature>,
    bias: f32,
}

fn frequency(count: u32) -> f32 {
    if count == 1 { 1.0 } else { 1.0 + (count as f32).ln() }
}

/// The words and the characters each have a length of one.
fn row_of(counts: &[(u32, u32)], scales: &[f32]) -> Row {
    let (mut row, mut squares) = (Row::with_capacity(counts.len()), [0f32; 2]);
    for &(bucket, count) in counts {
        let value = frequency(count) * scales[bucket as usize];
        if value > 0.0 {
            squares[block_of(bucket)] += value * value;
            row.push((bucket, value));
        }
    }
    let factors = squares.map(|square| square.sqrt().recip());
    row.iter_mut().for_each(|(bucket, value)| *value *= factors[block_of(*bucket)]);
    row
}

fn inverse_frequencies(examples: &[&Example], is_stopped: IsStopped) -> Result<Vec<f32>> {
    let (mut texts, mut counter) = (vec![0u32; BUCKETS], Counter::default());
    for example in examples {
        ensure!(!is_stopped(), "interrupted");
        counter.count(&example.text).iter().for_each(|(bucket, _)| texts[*bucket as usize] += 1);
    }
    let scale = |(found, bucket): (u32, u32)| match found >= FEWEST_TEXTS[block_of(bucket)] {
        true => 1.0 + ((1 + examples.len()) as f32 / (1 + found) as f32).ln(),
        false => 0.0,
    };
    Ok(texts.into_iter().zip(0..).map(scale).collect())
}

impl Classifier {
    /// Learns from the embeddings if the examples have any, or else from their normalised texts. It needs both classes.
    pub fn fit(examples: &[&Example], cost: f64, seed: u64, is_stopped: IsStopped) -> Result<Self> {
        let labels = Vec::from_iter(examples.iter().map(|example| example.is_positive));
        let scales = match examples[0].embedding.len() {
            0 => inverse_frequencies(examples, is_stopped)?,
            dimensions => vec![1.0; dimensions],
        };
        let rows = |numbers: &[u32]| {
            let mut counter = Counter::default();
            let row = |number: &u32| match examples[*number as usize] {
                Example { embedding, text, .. } if embedding.is_empty() => row_of(counter.count(text), &scales),
                Example { embedding, .. } => (0..).zip(embedding.iter().copied()).collect(),
            };
            numbers.iter().map(row).collect()
        };
        let problem = Problem { labels: &labels, dimensions: scales.len(), cost, seed, rows: &rows };
        let (weights, bias) = logistic::solve(&problem, is_stopped)?;
        let features = scales.iter().zip(weights).map(|(scale, weight)| Feature { scale: *scale, weight }).collect();
        Ok(Self { features, bias })
    }

    /// From then on, its margins are log odds.
    pub fn calibrate(&mut self, Calibration { slope, offset }: Calibration) {
        let known = self.features.iter_mut().filter(|feature| feature.scale > 0.0);
        known.for_each(|feature| feature.weight *= slope as f32);
        self.bias = (f64::from(self.bias) * slope + offset) as f32;
    }

    pub fn is_of_texts(&self) -> bool {
        self.features.len() == BUCKETS
    }

    /// The text must be normalised.
    pub fn margin_of_text(&self, text: &str, counter: &mut Counter) -> f64 {
        let counts = counter.count(text);
        let (words, runs) = counts.split_at(counts.partition_point(|(bucket, _)| block_of(*bucket) == 0));
        let of_block = |counts: &[(u32, u32)]| {
            let (dot, square) = counts.iter().fold((0f32, 0f32), |(dot, square), (bucket, count)| {
                let Feature { scale, weight } = self.features[*bucket as usize];
                let value = frequency(*count) * scale;
                (dot + value * weight, square + value * value)
            });
            if square > 0.0 { dot / square.sqrt() } else { 0.0 }
        };
        (of_block(words) + of_block(runs) + self.bias).into()
    }

    pub fn margin_of_embedding(&self, embedding: &[f32]) -> f64 {
        let dot: f32 = self.features.iter().zip(embedding).map(|(feature, value)| feature.weight * value).sum();
        (dot + self.bias).into()
    }

    pub fn margins<'a>(&self, examples: impl IntoIterator<Item = &'a Example>) -> Vec<(f64, bool)> {
        let mut counter = Counter::default();
        let margin = |example: &Example| match example.embedding.is_empty() {
            true => (self.margin_of_text(&example.text, &mut counter), example.is_positive),
            false => (self.margin_of_embedding(&example.embedding), example.is_positive),
        };
        examples.into_iter().map(margin).collect()
    }

    /// The layout is in docs/reference.md.
    pub fn to_bytes(&self) -> Vec<u8> {
        let known = (0u32..).zip(&self.features).filter(|(_, feature)| feature.scale > 0.0);
        let entries =
            known.flat_map(|(position, feature)| [position, feature.scale.to_bits(), feature.weight.to_bits()]);
        let numbers = [FORMAT, self.features.len() as u32, self.bias.to_bits()].into_iter().chain(entries);
        let mut bytes = Vec::from_iter(MAGIC.iter().copied().chain(numbers.flat_map(u32::to_le_bytes)));
        bytes.extend(Sha256::digest(&bytes));
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        const DAMAGED: &str = "its weights are damaged; train it again";
        let (content, sum) = bytes.split_last_chunk::<32>().context(DAMAGED)?;
        let numbers = content.strip_prefix(MAGIC).context(DAMAGED)?.as_chunks().0;
        let numbers = Vec::from_iter(numbers.iter().copied().map(u32::from_le_bytes));
        let ([format, dimensions, bias], entries) = numbers.split_first_chunk().context(DAMAGED)?;
        ensure!(
            *format <= FORMAT,
            "its weights are of format {format}, newer than format {FORMAT}, which this skywatch knows; upgrade the extension"
        );
        ensure!(Sha256::digest(content)[..] == sum[..] && *dimensions as usize <= BUCKETS, DAMAGED);
        let mut features = vec![Feature::default(); *dimensions as usize];
        for [position, scale, weight] in entries.as_chunks().0 {
            *features.get_mut(*position as usize).context(DAMAGED)? =
                Feature { scale: f32::from_bits(*scale), weight: f32::from_bits(*weight) };
        }
        Ok(Self { features, bias: f32::from_bits(*bias) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::models::example::Split;

    fn fitted(points: &[(&str, &[f32], bool)]) -> Classifier {
        let example = |(text, embedding, is_positive): &(&str, &[f32], bool)| Example {
            key: 0,
            subject: None,
            text: (*text).into(),
            embedding: (*embedding).into(),
            is_positive: *is_positive,
            split: Split::Train,
            cluster: 0,
        };
        let examples = Vec::from_iter(points.iter().map(example));
        Classifier::fit(&Vec::from_iter(&examples), 10.0, 0, &|| false).unwrap()
    }

    #[test]
    fn a_word_that_it_never_saw_is_judged_by_its_letters() {
        let spam = ["win free coins", "free coins here"].map(|text| (text, &[][..], true));
        let model = fitted(&[spam, ["a walk outside", "walking home"].map(|text| (text, &[][..], false))].concat());
        let margin = |text| model.margin_of_text(text, &mut Counter::default());
        assert!(margin("freecoins") > 1.0 && margin("walks") < -1.0);
        assert!(Classifier::from_bytes(&model.to_bytes()).unwrap() == model);
    }

    #[test]
    fn damaged_or_newer_weights_are_refused() {
        let bytes = fitted(&[("", &[1.0, 0.0], true), ("", &[0.0, 1.0], false)]).to_bytes();
        let error = |bytes: &[u8]| Classifier::from_bytes(bytes).unwrap_err().to_string();
        for index in (0..bytes.len()).filter(|index| !(8..12).contains(index)) {
            let mut changed = bytes.clone();
            changed[index] ^= 1;
            assert!(error(&changed).contains("damaged") && error(&bytes[..index]).contains("damaged"));
        }
        assert!(error(&[&bytes[..8], &[2], &bytes[9..]].concat()).contains("upgrade the extension"));
    }

    /// If this fails, stored models would give other scores than they did.
    #[test]
    fn the_features_of_format_1_never_change() {
        let text = crate::text::normalize("𝐅𝐑𝐄𝐄 cöins, 無料 🎁 at example.test");
        let counts = Counter::default().count(&text).to_vec();
        let sum: u64 = counts.iter().map(|(bucket, count)| u64::from(*bucket) * u64::from(*count)).sum();
        assert_eq!((counts.len(), sum), (107, 155_354_971));
    }
}
