//! What a model is, and what it is given.

use crate::atproto::excerpt;
use crate::words::words;
use anyhow::{Result, ensure};
use serde_json::Value;

const LONGEST_NAME: usize = 64;

/// Says whether the work should be given up.
pub type IsStopped<'a> = &'a (dyn Fn() -> bool + Sync);

words!(
    /// `Ngrams` and `Linear` are trained here, the second on embeddings. `Classifier` and `Embedder` are ONNX files.
    Kind, "kind": Ngrams "ngrams", Linear "linear", Classifier "classifier", Embedder "embedder", Service "service"
);

words!(
    /// What a model takes.
    Medium, "input": Text "text", Image "image"
);

/// A text, or the bytes of an image file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Input<'a> {
    Text(&'a str),
    Image(&'a [u8]),
}

impl Input<'_> {
    pub fn medium(self) -> Medium {
        match self {
            Self::Text(_) => Medium::Text,
            Self::Image(_) => Medium::Image,
        }
    }
}

/// A row of `models`, without how it scored.
#[derive(Debug, Clone, PartialEq)]
pub struct Description {
    pub name: String,
    pub kind: Kind,
    pub medium: Medium,
    /// What a high score means.
    pub label: Option<String>,
    /// The embedder that it is trained on.
    pub features: Option<String>,
    /// Where it came from, if it was not trained here.
    pub source: Option<String>,
    /// Whatever else its kind needs, as an object.
    pub parameters: Value,
    /// A hash of all that decides its output, and so not of where its files lie.
    pub version: i64,
}

impl Description {
    pub fn check_scores(&self) -> Result<()> {
        ensure!(
            self.kind != Kind::Embedder,
            "the model {0} gives embeddings and no score; train on it with skywatch_train(…, features := '{0}')",
            self.name
        );
        Ok(())
    }

    pub fn check_embeds(&self) -> Result<()> {
        ensure!(
            self.kind == Kind::Embedder,
            "the model {} gives scores and no embeddings; add an embedder with skywatch_add_model",
            self.name
        );
        Ok(())
    }

    pub fn check_is_trained_here(&self) -> Result<()> {
        ensure!(
            matches!(self.kind, Kind::Ngrams | Kind::Linear),
            "the model {} was not trained here, and so has no examples; skywatch_backtest measures a rule that uses it",
            self.name
        );
        Ok(())
    }
}

/// Returns the name in lower case, as SQL reads it in `scores.NAME`.
pub fn check_name(name: &str) -> Result<String> {
    let name = name.trim().to_ascii_lowercase();
    ensure!(
        name.starts_with(|first: char| first.is_ascii_alphabetic())
            && name.len() <= LONGEST_NAME
            && name.chars().all(|next| next.is_ascii_alphanumeric() || matches!(next, '_' | '-')),
        "a model's name starts with a letter, and has up to {LONGEST_NAME} letters, digits, _ and -, unlike {}",
        excerpt(&name)
    );
    Ok(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_no_dot_since_that_names_a_database() {
        assert_eq!(check_name(" Spam_2 ").unwrap(), "spam_2");
        assert!(["", "a.b", "2nd", "a,b", "a'b", &"a".repeat(65)].iter().all(|name| check_name(name).is_err()));
    }
}
