//! Turns what a graph gave into a score or an embedding.

use super::graph::Output;
use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Serialize};

/// The first three give the score of a class, by its number. The others pool a vector for each token into one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Head {
    Softmax(usize),
    Sigmoid(usize),
    Probability(usize),
    Mean,
    Max,
    First,
    Last,
}

impl Head {
    /// `None` if the graph gave no number.
    pub fn score(self, output: &Output) -> Result<Option<f64>> {
        let (Self::Softmax(class) | Self::Sigmoid(class) | Self::Probability(class)) = self else {
            bail!("it is no classifier")
        };
        ensure!(class < output.values.len(), "it gave no score for class {class}");
        let own = f64::from(output.values[class]);
        let score = match self {
            Self::Softmax(_) => 1.0 / output.values.iter().map(|other| (f64::from(*other) - own).exp()).sum::<f64>(),
            Self::Sigmoid(_) => 1.0 / (1.0 + (-own).exp()),
            _ => own,
        };
        Ok(score.is_finite().then(|| score.clamp(0.0, 1.0)))
    }

    /// `None` if the vector has no direction.
    pub fn embed(self, output: &Output) -> Result<Option<Vec<f32>>> {
        // A sum serves for a mean, since the length is divided out.
        let vector: Vec<f32> = match output.shape[..] {
            [tokens, width] => {
                let tokens = output.tokens.map_or(tokens, |unpadded| unpadded.clamp(1, tokens));
                self.pool(&output.values[..tokens * width], width)?
            }
            [_, height, width] => output.values.chunks(height * width).map(|plane| plane.iter().sum::<f32>()).collect(),
            _ => output.values.clone(),
        };
        let length = vector.iter().map(|value| f64::from(*value).powi(2)).sum::<f64>().sqrt();
        Ok(length.is_normal().then(|| vector.iter().map(|value| (f64::from(*value) / length) as f32).collect()))
    }

    fn pool(self, values: &[f32], width: usize) -> Result<Vec<f32>> {
        let combine: fn(f32, f32) -> f32 = match self {
            Self::Mean => |sum, next| sum + next,
            Self::Max => f32::max,
            Self::First => |first, _| first,
            Self::Last => |_, next| next,
            _ => bail!("it is no embedder"),
        };
        let mut pooled = values[..width].to_vec();
        for token in values[width..].chunks(width) {
            for (kept, next) in pooled.iter_mut().zip(token) {
                *kept = combine(*kept, *next);
            }
        }
        Ok(pooled)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn output(shape: &[usize], values: &[f32], tokens: Option<usize>) -> Output {
        Output { shape: shape.to_vec(), values: values.to_vec(), tokens }
    }

    #[test]
    fn scores_stay_in_range_however_large_the_logits() {
        let logits = output(&[3], &[0.0, 5000.0, 5000.0], None);
        assert_eq!(Head::Softmax(0).score(&logits).unwrap(), Some(0.0));
        assert_eq!(Head::Softmax(1).score(&logits).unwrap(), Some(0.5));
        assert_eq!(Head::Sigmoid(0).score(&logits).unwrap(), Some(0.5));
        assert_eq!(Head::Sigmoid(0).score(&output(&[1], &[f32::NAN], None)).unwrap(), None);
    }

    #[test]
    fn pooling_leaves_out_the_padding() {
        let tokens = output(&[3, 2], &[3.0, 0.0, 0.0, 4.0, 9.0, 9.0], Some(2));
        assert_eq!(Head::Mean.embed(&tokens).unwrap(), Some(vec![0.6, 0.8]));
        assert_eq!(Head::First.embed(&tokens).unwrap(), Some(vec![1.0, 0.0]));
        assert_eq!(Head::Last.embed(&tokens).unwrap(), Some(vec![0.0, 1.0]));
        assert_eq!(Head::Mean.embed(&output(&[2], &[0.0, 0.0], None)).unwrap(), None);
    }
}
