//! Turns a classifier's margins into probabilities, by Platt's method.

use super::logistic::sigmoid;

/// The score is `sigmoid(slope * margin + offset)`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Calibration {
    pub slope: f64,
    pub offset: f64,
}

impl Calibration {
    /// The margins must be of examples that the classifier has not learnt from. Each class's target stops short of
    /// certainty, the more so the fewer it has. A slope below zero would turn the ranking round, so it is left at zero.
    pub fn fit(margins: &[(f64, bool)]) -> Self {
        let positives = margins.iter().filter(|(_, is_positive)| *is_positive).count() as f64;
        let negatives = margins.len() as f64 - positives;
        let target = |is_positive| if is_positive { 1.0 - 1.0 / (positives + 2.0) } else { 1.0 / (negatives + 2.0) };
        let loss = |Self { slope, offset }: Self| -> f64 {
            let of_one = |(margin, is_positive): &(f64, bool)| {
                let odds = slope * margin + offset;
                odds.max(0.0) + (-odds.abs()).exp().ln_1p() - target(*is_positive) * odds
            };
            margins.iter().map(of_one).sum()
        };
        let flat = Self { slope: 0.0, offset: ((positives + 1.0) / (negatives + 1.0)).ln() };
        let mut best = flat;
        for _ in 0..100 {
            // The gradient, and the three different entries of the Hessian.
            let [mut by_slope, mut by_offset, mut a, mut b, mut c] = [0.0, 0.0, 1e-9, 0.0, 1e-9];
            for (margin, is_positive) in margins {
                let score = sigmoid(best.slope * margin + best.offset);
                let (error, curve) = (score - target(*is_positive), score * (1.0 - score));
                (by_slope, by_offset) = (by_slope + error * margin, by_offset + error);
                (a, b, c) = (a + curve * margin * margin, b + curve * margin, c + curve);
            }
            let step = |halvings: i32| {
                let scale = 0.5f64.powi(halvings) / (a * c - b * b);
                let slope = best.slope - scale * (c * by_slope - b * by_offset);
                Self { slope, offset: best.offset - scale * (a * by_offset - b * by_slope) }
            };
            let present = loss(best);
            let Some(better) = (0..20).map(step).find(|next| loss(*next) < present - 1e-9) else { break };
            best = better;
        }
        if best.slope > 0.0 { best } else { flat }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_the_curve_that_made_the_data() {
        let mut random = fastrand::Rng::with_seed(1);
        let point = |_| {
            let margin = random.f64() * 10.0 - 5.0;
            (margin, random.f64() < sigmoid(0.7 * margin - 2.0))
        };
        let found = Calibration::fit(&Vec::from_iter((0..20_000).map(point)));
        assert!((found.slope - 0.7).abs() < 0.05 && (found.offset + 2.0).abs() < 0.1, "{found:?}");
    }

    #[test]
    fn a_few_clean_examples_give_no_certainty() {
        let found = Calibration::fit(&[[(4.0, true); 8], [(-4.0, false); 8]].concat());
        assert!((sigmoid(found.slope * 4.0 + found.offset) - 0.9).abs() < 1e-3);
    }

    #[test]
    fn margins_that_mislead_give_the_share_of_positives() {
        let found = Calibration::fit(&[[(-1.0, true); 4], [(1.0, false); 4]].concat());
        assert_eq!(found, Calibration { slope: 0.0, offset: 0.0 });
    }
}
