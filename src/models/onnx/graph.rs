//! An ONNX graph on the `rten` runtime: its inputs and outputs, and one run.

use super::files::Files;
use super::workers::Worker;
use crate::atproto::excerpt;
use aho_corasick::AhoCorasick;
use anyhow::{Context, Result, anyhow, ensure};
use rten::{DataType, Dimension, LoadErrorKind, ModelOptions, NodeId, Value, ValueOrView, ValueType};

/// It scales a whole batch by its largest value, so that one row's result would depend on the others.
const MIXES_ROWS: &str = "DynamicQuantizeLinear";

pub struct Graph {
    model: rten::Model,
    pub inputs: Vec<Port>,
    pub outputs: Vec<Port>,
    /// Whether several rows may go into one run.
    pub takes_batches: bool,
}

/// An input or an output.
pub struct Port {
    pub id: NodeId,
    pub name: String,
    /// The size of each dimension, where it is fixed. It is empty if the graph does not say.
    pub shape: Vec<Option<usize>>,
    pub is_float: bool,
}

/// What a graph gave for one row of a batch.
pub struct Output {
    pub shape: Vec<usize>,
    pub values: Vec<f32>,
    /// For a text, how many of its tokens are not padding.
    pub tokens: Option<usize>,
}

impl Port {
    pub fn fixed(&self, dimension: usize) -> Option<usize> {
        self.shape.get(dimension).copied().flatten()
    }
}

fn ports(model: &rten::Model, ids: &[NodeId]) -> Vec<Port> {
    let size = |dimension: Dimension| match dimension {
        Dimension::Fixed(size) if size > 0 => Some(size),
        _ => None,
    };
    let port = |id: NodeId| {
        let node = model.node_info(id)?;
        Some(Port {
            id,
            name: node.name().unwrap_or_default().to_owned(),
            shape: node.shape().unwrap_or_default().into_iter().map(size).collect(),
            is_float: node.dtype() == Some(ValueType::Tensor(DataType::Float)),
        })
    };
    ids.iter().copied().filter_map(port).collect()
}

fn of_rank<const N: usize>(value: &Value) -> Option<(Vec<usize>, Vec<f32>)> {
    let (shape, values) = value.clone().into_shape_vec::<f32, N>().ok()?;
    Some((shape.to_vec(), values))
}

impl Graph {
    pub fn load(files: &mut Files) -> Result<Self> {
        let (bytes, mut options) = (files.take_graph(), ModelOptions::with_all_ops());
        let mixes_rows = AhoCorasick::new([MIXES_ROWS])?.is_match(bytes.as_slice());
        // Otherwise each run would pack them anew, which takes about as long as a short text.
        options.prepack_weights(true);
        for (name, data) in files.take_external_data() {
            options.external_data(&name, data);
        }
        let name = &files.model;
        let model = options.load(bytes).map_err(|why| match why.kind() {
            LoadErrorKind::UnknownFileType | LoadErrorKind::FormatNotEnabled => {
                anyhow!("{name} is damaged, or is no ONNX file")
            }
            LoadErrorKind::ParseError => anyhow!("{name} is damaged: {why}"),
            LoadErrorKind::ExternalDataError => anyhow!("the weights outside {name} cannot be read: {why}"),
            _ => anyhow!("{name} is not supported: {why}"),
        })?;
        let (inputs, outputs) = (ports(&model, model.input_ids()), ports(&model, model.output_ids()));
        ensure!(!inputs.is_empty() && !outputs.is_empty(), "{name} has no input or no output");
        let rows = inputs.iter().find_map(|input| input.fixed(0));
        ensure!(
            rows.is_none_or(|rows| rows == 1),
            "{name} takes batches of a fixed size; export it with a batch of any size, or of one"
        );
        Ok(Self { model, inputs, outputs, takes_batches: rows.is_none() && !mixes_rows })
    }

    /// Gives the output of this name for each of the batch's rows.
    pub fn run(&self, feed: Vec<(NodeId, Value)>, rows: usize, output: &str, worker: &Worker) -> Result<Vec<Output>> {
        let port = self.outputs.iter().find(|port| port.name == output);
        let id = port.with_context(|| format!("it has no output {}", excerpt(output)))?.id;
        let feed: Vec<(NodeId, ValueOrView)> =
            feed.into_iter().map(|(id, value)| (id, ValueOrView::Value(value))).collect();
        let [value] = self.model.run_n(feed, [id], Some(worker.options())).map_err(|why| anyhow!("{why}"))?;
        let found = of_rank::<3>(&value)
            .or_else(|| of_rank::<2>(&value))
            .or_else(|| of_rank::<4>(&value))
            .or_else(|| of_rank::<1>(&value));
        let (shape, values) = found
            .filter(|(shape, values)| shape[0] == rows && !values.is_empty())
            .with_context(|| format!("its output {} is not a row of floats for each input", excerpt(output)))?;
        let one = |values: &[f32]| Output { shape: shape[1..].to_vec(), values: values.to_vec(), tokens: None };
        Ok(values.chunks(values.len() / rows).map(one).collect())
    }
}
