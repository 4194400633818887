//! A model that runs elsewhere, and is asked over HTTP.

use super::description::{Description, Input, Medium};
use crate::media::{MAX_IMAGE_BYTES, looks_like_image};
use crate::net::{Fault, Net, origin_of};
use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::time::Duration;
use url::Url;

pub const MOST_IN_BATCH: usize = 10_000;

/// What `models.parameters` holds of a service.
#[derive(Serialize, Deserialize)]
pub struct Parameters {
    pub url: String,
    pub timeout_ms: u64,
    pub batch_size: usize,
}

pub struct Service {
    url: Url,
    medium: Medium,
    label: Option<String>,
    timeout: Duration,
    batch_size: usize,
}

impl Service {
    pub fn new(description: &Description) -> Result<Self> {
        const DAMAGED: &str = "its parameters are damaged; add it again";
        let parameters: Parameters = serde_json::from_value(description.parameters.clone()).context(DAMAGED)?;
        ensure!((1..=MOST_IN_BATCH).contains(&parameters.batch_size), DAMAGED);
        Ok(Self {
            url: Url::parse(&parameters.url).context(DAMAGED)?,
            medium: description.medium,
            label: description.label.clone(),
            timeout: Duration::from_millis(parameters.timeout_ms).min(Duration::from_secs(86_400)),
            batch_size: parameters.batch_size,
        })
    }

    /// The most inputs in one request.
    pub fn batch_size(&self) -> usize {
        self.batch_size
    }

    /// A score for each input, from one request after another. It is `None` for bytes that are no image, which are
    /// not sent, and where the service answered null.
    pub async fn score(&self, net: &Net, inputs: &[Input<'_>]) -> Result<Vec<Option<f64>>, Fault> {
        let (mut scores, sent) = (vec![None; inputs.len()], self.worth_sending(inputs));
        for batch in sent.chunks(self.batch_size()) {
            let answer = net.scoring.ask(&self.url, self.request(inputs, batch), self.timeout).await?;
            let answered = read_scores(&answer, batch.len())
                .map_err(|why| Fault::Failed(format!("the answer from {} {why}", origin_of(&self.url))))?;
            for (index, score) in batch.iter().zip(answered) {
                scores[*index] = score;
            }
        }
        Ok(scores)
    }

    fn worth_sending(&self, inputs: &[Input]) -> Vec<usize> {
        let is_worth = |input: Input| match input {
            Input::Text(_) => self.medium == Medium::Text,
            Input::Image(bytes) => {
                self.medium == Medium::Image && bytes.len() <= MAX_IMAGE_BYTES && looks_like_image(bytes)
            }
        };
        (0..inputs.len()).filter(|index| is_worth(inputs[*index])).collect()
    }

    fn request(&self, inputs: &[Input], batch: &[usize]) -> String {
        let items = batch.iter().map(|index| match inputs[*index] {
            Input::Text(text) => text.to_owned(),
            Input::Image(bytes) => STANDARD.encode(bytes),
        });
        let mut body = json!({});
        body[if self.medium == Medium::Text { "texts" } else { "images" }] = Value::from(Vec::from_iter(items));
        if let Some(label) = &self.label {
            body["label"] = Value::from(label.as_str());
        }
        body.to_string()
    }
}

/// The error ends a sentence, and quotes no text of the answer's, which might hold the token.
fn read_scores(answer: &Value, count: usize) -> Result<Vec<Option<f64>>, String> {
    let Some(scores) = answer["scores"].as_array() else { return Err("has no list \"scores\"".into()) };
    if scores.len() != count {
        return Err(format!("has {} scores for {count} inputs", scores.len()));
    }
    let read = |score: &Value| match score.as_f64() {
        Some(number) if (0.0..=1.0).contains(&number) => Ok(Some(number)),
        Some(number) => Err(format!("has the score {number}, which is not from 0 to 1")),
        None if score.is_null() => Ok(None),
        None => Err("has a score that is no number".to_owned()),
    };
    scores.iter().map(read).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_has_a_probability_or_null_for_each_input() {
        assert_eq!(read_scores(&json!({"scores": [0, null, 0.5]}), 3), Ok(vec![Some(0.0), None, Some(0.5)]));
        for wrong in [json!([0.5]), json!({"scores": []}), json!({"scores": [1.5]}), json!({"scores": ["0.5"]})] {
            assert!(read_scores(&wrong, 1).is_err(), "{wrong}");
        }
    }
}
