//! Finds the examples whose labels are most likely wrong.

use super::calibration::Calibration;
use super::description::IsStopped;
use super::example::Example;
use super::folds::held_out_margins;
use super::logistic::sigmoid;
use anyhow::Result;

const FOLDS: usize = 5;
/// Lower than in training, so that one wrong label does not teach the classifier to expect the next.
const COST: f64 = 1.0;

/// The positions and the scores of the examples, from the most doubted. A model knows its own training rows by heart, so
/// each is scored by one that was trained without it.
pub fn rank(examples: &[Example], seed: u64, is_stopped: IsStopped) -> Result<Vec<(usize, f64)>> {
    let margins = held_out_margins(&Vec::from_iter(examples), FOLDS, COST, seed, is_stopped)?;
    let Calibration { slope, offset } = Calibration::fit(&margins);
    let mut ranked = Vec::from_iter(margins.iter().map(|(margin, _)| sigmoid(slope * margin + offset)).enumerate());
    let doubt = |(index, score): &(usize, f64)| if examples[*index].is_positive { 1.0 - score } else { *score };
    ranked.sort_by(|one, other| doubt(other).total_cmp(&doubt(one)));
    Ok(ranked)
}
