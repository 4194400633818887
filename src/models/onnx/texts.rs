//! Turns texts into the tensors that a graph takes.

use super::files::Files;
use super::graph::Graph;
use super::layout::{CONFIG, SENTENCE_CONFIG, TOKENIZER, TOKENIZER_CONFIG};
use crate::atproto::excerpt;
use anyhow::{Context, Result, anyhow, bail, ensure};
use rten::{NodeId, Value};
use tokenizers::{EncodeOptions, Tokenizer, TruncationParams};

/// Attention takes time by the square of the length, and a post is far shorter.
const MOST_TOKENS: usize = 512;
const FEWEST_TOKENS: usize = 4;
/// What follows would be cut off anyway, and is not worth tokenizing.
const MOST_BYTES: usize = 1 << 16;
/// Enough to multiply at full speed, and few enough to stay in the cache and to stop soon.
const TOKENS_IN_BATCH: usize = 512;

#[derive(Clone, Copy)]
enum Role {
    Ids,
    Mask,
    Types,
    Positions,
}

pub struct Texts {
    tokenizer: Tokenizer,
    options: EncodeOptions,
    /// Each input, and whether it takes floats.
    inputs: Vec<(NodeId, Role, bool)>,
    /// If the graph takes only one length.
    fixed_length: Option<usize>,
    padding: u32,
}

impl Texts {
    pub fn new(files: &Files, graph: &Graph) -> Result<Self> {
        let mut inputs = Vec::new();
        for port in &graph.inputs {
            let role = match port.name.as_str() {
                "input_ids" => Role::Ids,
                "attention_mask" | "input_mask" => Role::Mask,
                "token_type_ids" | "segment_ids" => Role::Types,
                "position_ids" => Role::Positions,
                _ if graph.inputs.len() == 1 && !port.is_float => Role::Ids,
                name => bail!("it needs the input {}, which is neither a text's tokens nor an image", excerpt(name)),
            };
            inputs.push((port.id, role, port.is_float));
        }
        let json = files.companion(TOKENIZER).with_context(|| format!("it takes texts, but has no {TOKENIZER}"))?;
        let tokenizer =
            tokenizers::from_bytes(json).map_err(|why| anyhow!("{TOKENIZER} is damaged or not supported: {why}"))?;

        let (config, fixed_length) = (files.json(CONFIG)?, graph.inputs.iter().find_map(|port| port.fixed(1)));
        ensure!(fixed_length.is_none_or(|length| length <= 1 << 16), "it takes too many tokens at once");
        let count = |value: &serde_json::Value| value.as_u64().map(|count| count as usize);
        // RoBERTa and its kin number their positions from after the padding's id, which is 1.
        let unused_positions = if config["pad_token_id"] == 1 { 2 } else { 0 };
        let limits = [
            fixed_length,
            count(&files.json(SENTENCE_CONFIG)?["max_seq_length"])
                .or_else(|| tokenizer.get_truncation().map(|own| own.max_length)),
            count(&files.json(TOKENIZER_CONFIG)?["model_max_length"]),
            count(&config["max_position_embeddings"]).map(|all| all.saturating_sub(unused_positions)),
        ];
        let most = limits.into_iter().flatten().fold(MOST_TOKENS, usize::min);
        ensure!(most >= FEWEST_TOKENS, "its settings allow a text only {most} tokens");
        let padding = tokenizer.get_padding().map(|own| own.pad_id);
        let padding = padding.or_else(|| count(&config["pad_token_id"]).map(|id| id as u32)).unwrap_or(0);
        let options = EncodeOptions::default().without_padding().with_truncation(TruncationParams::new(most));
        Ok(Self { tokenizer, options, inputs, fixed_length, padding })
    }

    /// Gives at least one token.
    pub fn tokens(&self, text: &str) -> Result<Vec<u32>> {
        let text = &text[..text.floor_char_boundary(MOST_BYTES)];
        let encodings = self.tokenizer.encode(text, &self.options).wait();
        let encodings = encodings.map_err(|why| anyhow!("its tokenizer failed: {why}"))?;
        let ids = encodings.first().map(|one| one.ids().to_vec()).unwrap_or_default();
        Ok(if ids.is_empty() { vec![self.padding] } else { ids })
    }

    /// The graph's inputs for texts of one length.
    pub fn feed(&self, rows: &[&[u32]]) -> Result<Vec<(NodeId, Value)>> {
        let length = self.fixed_length.unwrap_or(rows[0].len());
        let mut feed = Vec::new();
        for &(id, role, is_float) in &self.inputs {
            let mut numbers: Vec<i32> = Vec::with_capacity(rows.len() * length);
            for row in rows {
                numbers.extend((0..length).map(|position| match role {
                    Role::Ids => row.get(position).copied().unwrap_or(self.padding) as i32,
                    Role::Mask => i32::from(position < row.len()),
                    Role::Types => 0,
                    Role::Positions => position as i32,
                }));
            }
            let shape = [rows.len(), length];
            let value = if is_float {
                let floats: Vec<f32> = numbers.into_iter().map(|number| number as f32).collect();
                Value::from_shape(shape, floats)?
            } else {
                Value::from_shape(shape, numbers)?
            };
            feed.push((id, value));
        }
        Ok(feed)
    }
}

/// Groups the texts' numbers, the longest first. A batch has texts of one length only, so that no time goes on padding,
/// and no result depends on it.
pub fn batches(tokens: &[Vec<u32>], takes_batches: bool) -> Vec<Vec<usize>> {
    let mut order = Vec::from_iter(0..tokens.len());
    order.sort_by_key(|index| std::cmp::Reverse(tokens[*index].len()));
    let mut batches = Vec::new();
    for equals in order.chunk_by(|one, other| tokens[*one].len() == tokens[*other].len()) {
        let most = if takes_batches { TOKENS_IN_BATCH.div_ceil(tokens[equals[0]].len()) } else { 1 };
        batches.extend(equals.chunks(most).map(<[usize]>::to_vec));
    }
    batches
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_has_one_length_and_a_bounded_size() {
        let tokens = [3, 256, 3, 256, 256, 7].map(|length| vec![0; length]);
        assert_eq!(batches(&tokens, true), [vec![1, 3], vec![4], vec![5], vec![0, 2]]);
        assert_eq!(batches(&tokens, false).len(), tokens.len());
    }
}
