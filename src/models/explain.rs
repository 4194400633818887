//! Says which words drove a score, by leaving out each in turn. That works for any model of texts.

use std::collections::HashSet;
use unicode_segmentation::UnicodeSegmentation;

const MOST_TRIED: usize = 100;
const MOST_NAMED: usize = 5;
/// A word is named only if it does at least this share of what the strongest does.
const LEAST_SHARE: f64 = 0.1;

/// The words without which the score would be lowest, as they are written. `score` scores several texts.
pub fn explain(
    text: &str,
    score: impl FnOnce(&[String]) -> anyhow::Result<Vec<Option<f64>>>,
) -> anyhow::Result<Vec<String>> {
    let parts = Vec::from_iter(text.split_word_bounds().map(|part| (part, crate::text::normalize(part))));
    let is_word = |plain: &str| plain.chars().any(|next| !next.is_ascii_punctuation());
    let mut seen = HashSet::new();
    let words = Vec::from_iter(parts.iter().filter(|(_, plain)| is_word(plain) && seen.insert(plain)).take(MOST_TRIED));
    let without = |word: &str| parts.iter().map(|(part, plain)| if plain == word { " " } else { part }).collect();
    let texts = Vec::from_iter([text.to_owned()].into_iter().chain(words.iter().map(|(_, plain)| without(plain))));
    let log_odds = |score: f64| score.max(f64::MIN_POSITIVE).ln() - (1.0 - score).max(f64::EPSILON).ln();
    let odds = Vec::from_iter(score(&texts)?.into_iter().map(|score| score.map(log_odds)));
    let gain = |(word, without): (&&(&str, String), &Option<f64>)| Some((word.0.to_owned(), odds[0]? - (*without)?));
    let mut gains = Vec::from_iter(words.iter().zip(&odds[1..]).filter_map(gain));
    gains.sort_by(|one, other| other.1.total_cmp(&one.1));
    let least = gains.first().map_or(0.0, |(_, most)| (most * LEAST_SHARE).max(0.0));
    Ok(gains.into_iter().take_while(|(_, gain)| *gain > least).take(MOST_NAMED).map(|(word, _)| word).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::models::logistic::sigmoid;

    #[test]
    fn words_that_raise_the_score_are_named_once_from_the_strongest() {
        let weights = [("free", 1.0), ("coins", 2.0), ("🎁", 0.5), ("thanks", -3.0), ("now", 0.01)];
        let score = |text: &String| {
            let text = text.to_lowercase();
            Some(sigmoid(weights.iter().filter(|(word, _)| text.contains(word)).map(|(_, weight)| weight).sum()))
        };
        let of = |text| explain(text, |texts| Ok(texts.iter().map(score).collect())).unwrap();
        assert_eq!(of("FREE coins, free 🎁 now! thanks"), ["coins", "FREE", "🎁"]);
        assert!(of("thanks").is_empty() && of("").is_empty());
    }
}
