//! A loaded graph, with the means to feed it texts or images.

use super::files::Files;
use super::graph::{Graph, Output};
use super::images::Images;
use super::layout::PREPROCESSOR;
use super::texts::{self, Texts};
use super::workers::{self, Worker};
use crate::failure::contain;
use crate::models::description::{Input, IsStopped, Medium};
use anyhow::{Result, bail, ensure};

pub struct Session {
    pub graph: Graph,
    encoder: Encoder,
}

enum Encoder {
    Texts(Box<Texts>),
    Images(Box<Images>),
}

impl Session {
    /// Takes the weights out of `files`.
    pub fn load(files: &mut Files) -> Result<Self> {
        workers::apart(move || {
            let graph = Graph::load(files)?;
            let image = graph.inputs.iter().find(|port| port.name == "pixel_values" || port.shape.len() == 4);
            let encoder = match image {
                None => Encoder::Texts(Box::new(Texts::new(files, &graph)?)),
                Some(port) => {
                    let names = Vec::from_iter(graph.inputs.iter().map(|port| port.name.escape_debug().to_string()));
                    ensure!(
                        names.len() == 1,
                        "it needs more than a text or an image ({}); if it has a file for each, pick one with file :=",
                        names.join(", ")
                    );
                    Encoder::Images(Box::new(Images::new(&files.json(PREPROCESSOR)?, port)?))
                }
            };
            Ok(Self { graph, encoder })
        })
    }

    pub fn medium(&self) -> Medium {
        match self.encoder {
            Encoder::Texts(_) => Medium::Text,
            Encoder::Images(_) => Medium::Image,
        }
    }

    /// What `read` makes of the named output for each input, or `None` for bytes that are no image.
    pub fn run<T: Send>(
        &self,
        inputs: &[Input],
        output: &str,
        is_stopped: IsStopped,
        read: impl Fn(Output) -> Result<Option<T>> + Sync,
    ) -> Result<Vec<Option<T>>> {
        let found: Vec<(usize, Option<T>)> = match &self.encoder {
            Encoder::Texts(encoder) => {
                let tokens = contain(|| tokenize(encoder, inputs, is_stopped))?;
                let batches = texts::batches(&tokens, self.graph.takes_batches);
                workers::run_all(&batches, is_stopped, |batch: &Vec<usize>, worker: &Worker| {
                    let rows: Vec<&[u32]> = batch.iter().map(|index| tokens[*index].as_slice()).collect();
                    let outputs = self.graph.run(encoder.feed(&rows)?, rows.len(), output, worker)?;
                    let mut results = Vec::new();
                    for (index, one) in batch.iter().zip(outputs) {
                        results.push((*index, read(Output { tokens: Some(rows[0].len()), ..one })?));
                    }
                    Ok(results)
                })?
            }
            // One image is work enough for a run.
            Encoder::Images(encoder) => {
                workers::run_all(&Vec::from_iter(0..inputs.len()), is_stopped, |index: &usize, worker: &Worker| {
                    let Input::Image(bytes) = inputs[*index] else { bail!("it takes an image, not a text") };
                    let mut results = Vec::new();
                    if let Some(tensor) = encoder.tensor(bytes)? {
                        for one in self.graph.run(vec![(self.graph.inputs[0].id, tensor)], 1, output, worker)? {
                            results.push((*index, read(one)?));
                        }
                    }
                    Ok(results)
                })?
            }
        };
        let mut results: Vec<Option<T>> = inputs.iter().map(|_| None).collect();
        for (index, result) in found {
            results[index] = result;
        }
        Ok(results)
    }
}

fn tokenize(encoder: &Texts, inputs: &[Input], is_stopped: IsStopped) -> Result<Vec<Vec<u32>>> {
    let mut tokens = Vec::with_capacity(inputs.len());
    for input in inputs {
        let Input::Text(text) = input else { bail!("it takes a text, not an image") };
        ensure!(!is_stopped(), "interrupted");
        tokens.push(encoder.tokens(text)?);
    }
    Ok(tokens)
}
