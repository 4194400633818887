//! How well scores tell positives from negatives.

/// What matching the scores from `threshold` up would give.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Cut {
    pub threshold: f64,
    pub true_positives: usize,
    pub false_positives: usize,
    pub positives: usize,
    pub negatives: usize,
}

fn share(part: usize, whole: usize) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

impl Cut {
    pub fn at(threshold: f64, scores: &[(f64, bool)]) -> Self {
        let count = |class, least| scores.iter().filter(|(score, own)| *own == class && *score >= least).count();
        let (positives, negatives) = (count(true, f64::MIN), count(false, f64::MIN));
        let (true_positives, false_positives) = (count(true, threshold), count(false, threshold));
        Self { threshold, true_positives, false_positives, positives, negatives }
    }

    pub fn matched(self) -> usize {
        self.true_positives + self.false_positives
    }

    pub fn precision(self) -> Option<f64> {
        share(self.true_positives, self.matched()).filter(|_| self.has_both_classes())
    }

    pub fn recall(self) -> Option<f64> {
        share(self.true_positives, self.positives)
    }

    pub fn f1(self) -> Option<f64> {
        share(2 * self.true_positives, self.matched() + self.positives).filter(|_| self.has_both_classes())
    }

    pub fn has_both_classes(self) -> bool {
        self.positives > 0 && self.negatives > 0
    }

    /// The precision where this share of all is positive. One false positive is added, since finding none among a few
    /// hundred negatives does not show that there are none among millions.
    pub fn precision_at(self, base_rate: f64) -> Option<f64> {
        let hits = base_rate * self.recall().filter(|_| self.has_both_classes() && self.matched() > 0)?;
        let false_rate = (self.false_positives + 1) as f64 / (self.negatives + 1) as f64;
        Some(hits / (hits + (1.0 - base_rate) * false_rate))
    }
}

/// A cut at each score, from the highest.
fn cuts(scores: &[(f64, bool)]) -> Vec<Cut> {
    let (mut sorted, mut cut) = (scores.to_vec(), Cut::at(f64::INFINITY, scores));
    sorted.sort_by(|one, other| other.0.total_cmp(&one.0));
    let next = |tied: &[(f64, bool)]| {
        let positives = tied.iter().filter(|(_, is_positive)| *is_positive).count();
        cut.threshold = tied[0].0;
        cut.true_positives += positives;
        cut.false_positives += tied.len() - positives;
        cut
    };
    sorted.chunk_by(|one, other| one.0 == other.0).map(next).collect()
}

/// The mean of the precision at each positive.
pub fn average_precision(scores: &[(f64, bool)]) -> Option<f64> {
    let (mut sum, mut recalled) = (None, 0.0);
    for cut in cuts(scores) {
        let recall = cut.recall()?;
        *sum.get_or_insert(0.0) += (recall - recalled) * cut.precision()?;
        recalled = recall;
    }
    sum
}

/// For calibrated scores, F1 is best at half of the best F1 (Lipton, Elkan and Naryanaswamy, 2014). That varies far less
/// from one sample to the next than the score at which the best was found.
pub fn best_threshold(scores: &[(f64, bool)]) -> f64 {
    let best = cuts(scores).into_iter().filter_map(Cut::f1).fold(0.0, f64::max);
    (best * 500.0).round().max(1.0) / 1000.0
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCORES: [(f64, bool); 5] = [(0.9, true), (0.8, false), (0.8, true), (0.3, true), (0.1, false)];

    #[test]
    fn a_cut_takes_the_scores_that_equal_its_threshold() {
        let cut = Cut::at(0.8, &SCORES);
        assert_eq!((cut.matched(), cut.precision(), cut.recall()), (3, Some(2.0 / 3.0), Some(2.0 / 3.0)));
        assert_eq!(Cut::at(0.95, &SCORES).precision(), None);
    }

    #[test]
    fn tied_scores_are_one_step_of_the_average_precision() {
        assert!((average_precision(&SCORES).unwrap() - (1.0 + 2.0 / 3.0 + 0.75) / 3.0).abs() < 1e-12);
        assert_eq!([average_precision(&[]), average_precision(&SCORES[..1])], [None, None]);
        assert_eq!(best_threshold(&SCORES), 0.429);
    }

    #[test]
    fn a_perfect_test_promises_little_where_positives_are_rare() {
        let cut = Cut { threshold: 0.5, true_positives: 100, false_positives: 0, positives: 100, negatives: 998 };
        assert_eq!(cut.precision(), Some(1.0));
        assert!((cut.precision_at(0.001).unwrap() - 0.5).abs() < 1e-9);
    }
}
