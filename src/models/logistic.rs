//! Logistic regression with an L2 penalty, in which both classes weigh the same.
//!
//! It is solved by coordinate descent on the dual (Yu, Huang and Lin, 2011). That needs one row at a time and no
//! learning rate, so rows that do not fit in memory can be made anew in each pass.

use super::description::IsStopped;
use anyhow::{Result, ensure};
use rayon::prelude::*;

/// Above this many values, the rows are not kept between passes.
const MOST_KEPT_VALUES: usize = 16 << 20;
const ROWS_AT_ONCE: usize = 2048;
const MOST_PASSES: usize = 60;
/// For rows that are made anew, of which there are so many that few passes suffice.
const MOST_SLOW_PASSES: usize = 8;
/// It ends when a pass has moved the dual variables by less than this share.
const TOLERANCE: f64 = 0.02;

/// The positions and the values that are not zero.
pub type Row = Vec<(u32, f32)>;

/// What to learn from.
pub struct Problem<'a> {
    pub labels: &'a [bool],
    pub dimensions: usize,
    /// The inverse of the penalty, which is usually called C.
    pub cost: f64,
    pub seed: u64,
    /// Makes the rows at these positions.
    pub rows: &'a (dyn Fn(&[u32]) -> Vec<Row> + Sync),
}

pub fn sigmoid(margin: f64) -> f64 {
    1.0 / (1.0 + (-margin).exp())
}

/// Returns the weights and the bias.
pub fn solve(problem: &Problem, is_stopped: IsStopped) -> Result<(Vec<f32>, f32)> {
    let Problem { labels, dimensions, cost, seed, rows } = *problem;
    let positives = labels.iter().filter(|is_positive| **is_positive).count();
    let costs = [labels.len() - positives, positives].map(|count| cost * labels.len() as f64 / (2 * count) as f64);
    let make = |numbers: &[u32]| Vec::from_par_iter(numbers.par_chunks(128).flat_map_iter(rows));
    let mut order = Vec::from_iter(0..labels.len() as u32);
    let sample = make(&Vec::from_iter(order.iter().copied().step_by(labels.len().div_ceil(256))));
    let values = sample.iter().map(Vec::len).sum::<usize>() * labels.len() / sample.len();
    let kept = (values <= MOST_KEPT_VALUES).then(|| make(&order));

    let (mut weights, mut bias, mut duals) = (vec![0f32; dimensions], 0f64, vec![0f64; labels.len()]);
    let mut random = fastrand::Rng::with_seed(seed);
    for _ in 0..if kept.is_some() { MOST_PASSES } else { MOST_SLOW_PASSES } {
        random.shuffle(&mut order);
        let mut moved = 0.0;
        for numbers in order.chunks(ROWS_AT_ONCE) {
            ensure!(!is_stopped(), "interrupted");
            let made = if kept.is_some() { Vec::new() } else { make(numbers) };
            for (index, number) in numbers.iter().map(|number| *number as usize).enumerate() {
                let row = kept.as_ref().map_or_else(|| &made[index], |kept| &kept[number]);
                let (dot, length) = row.iter().fold((0f32, 1f32), |(dot, length), (position, value)| {
                    (dot + weights[*position as usize] * value, length + value * value)
                });
                let sign = if labels[number] { 1.0 } else { -1.0 };
                let (margin, cost) = (sign * (f64::from(dot) + bias), costs[usize::from(labels[number])]);
                let step = best_dual(duals[number], margin, length.into(), cost) - duals[number];
                row.iter().for_each(|(position, value)| weights[*position as usize] += (sign * step) as f32 * value);
                (bias, moved) = (bias + sign * step, moved + step.abs());
                duals[number] += step;
            }
        }
        if moved < TOLERANCE * duals.iter().sum::<f64>() {
            break;
        }
    }
    Ok((weights, bias as f32))
}

/// The best value is `cost * sigmoid(t)` at the root of a function that rises in `t`. Newton's method finds that, and
/// halving takes over where a step would leave the bracket.
fn best_dual(dual: f64, margin: f64, squared_length: f64, cost: f64) -> f64 {
    let (mut low, mut high) = (-margin - squared_length * (cost - dual), -margin + squared_length * dual);
    let mut t = -margin;
    for _ in 0..50 {
        let share = sigmoid(t);
        let error = squared_length * (cost * share - dual) + margin + t;
        if error.abs() < 1e-4 {
            break;
        }
        *(if error > 0.0 { &mut high } else { &mut low }) = t;
        let next = t - error / (1.0 + squared_length * cost * share * (1.0 - share));
        t = if low < next && next < high { next } else { (low + high) / 2.0 };
    }
    cost * sigmoid(t)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn solved(points: &[(f32, bool)], is_stopped: bool) -> Result<(Vec<f32>, f32)> {
        let labels = Vec::from_iter(points.iter().map(|(_, label)| *label));
        let rows = |numbers: &[u32]| numbers.iter().map(|number| vec![(0, points[*number as usize].0)]).collect();
        solve(&Problem { labels: &labels, dimensions: 1, cost: 1.0, seed: 0, rows: &rows }, &|| is_stopped)
    }

    #[test]
    fn it_finds_the_odds_that_made_the_data() {
        let mut random = fastrand::Rng::with_seed(1);
        let point = |_| {
            let x = random.f32() * 2.0 - 1.0;
            (x, random.f64() < sigmoid(3.0 * f64::from(x)))
        };
        let (weights, bias) = solved(&Vec::from_iter((0..20_000).map(point)), false).unwrap();
        assert!((weights[0] - 3.0).abs() < 0.2 && bias.abs() < 0.15, "{weights:?} {bias}");
    }

    #[test]
    fn a_rare_class_weighs_as_much_as_a_common_one() {
        let points = Vec::from_iter((0..1000).map(|number| (0.0, number % 20 == 0)));
        assert!(solved(&points, false).unwrap().1.abs() < 0.15);
        assert_eq!(solved(&points, true).unwrap_err().to_string(), "interrupted");
    }
}
