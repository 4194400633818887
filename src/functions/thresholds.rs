//! `skywatch_thresholds(name)`

use super::Instance;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::models::metrics::Cut;
use crate::models::stored;
use crate::store::sql::rows;
use anyhow::{Context, Result, ensure};
use std::sync::Arc;

const THRESHOLDS: [f64; 16] = [0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999];

pub struct Thresholds;

impl TableFunction for Thresholds {
    type State = Instance;
    const NAME: &str = "skywatch_thresholds";
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[("base_rate", Type::Double), ("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[
        ("threshold", Type::Double),
        ("precision", Type::Double),
        ("recall", Type::Double),
        ("matched", Type::Integer),
        ("expected_precision", Type::Double),
    ];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let name = call.positional_text("the name")?.context("the model's name is NULL")?;
        let (scores, (own, own_rate)) = instance.with_snapshot(call, |db| {
            let description = stored::require(db, name)?;
            description.check_is_trained_here()?;
            let sql = "SELECT threshold, base_rate FROM models WHERE name = ?";
            let figures = rows(db, sql, [&description.name], |row| <(f64, f64)>::try_from(row))?;
            Ok((stored::test_scores(db, &description.name)?, figures[0]))
        })?;
        ensure!(
            !scores.is_empty(),
            "the model has no examples in its test split; train it again with another seed := …"
        );
        let (base_rate, mut thresholds) = (call.base_rate()?.unwrap_or(own_rate), [&THRESHOLDS[..], &[own]].concat());
        thresholds.sort_by(f64::total_cmp);
        thresholds.dedup();
        let row = |cut: Cut| {
            let matched = cut.matched() as i64;
            vec![
                cut.threshold.into(),
                cut.precision().into(),
                cut.recall().into(),
                matched.into(),
                cut.precision_at(base_rate).into(),
            ]
        };
        Ok(thresholds.into_iter().map(|threshold| row(Cut::at(threshold, &scores))).collect())
    }
}
