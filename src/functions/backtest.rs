//! `skywatch_backtest(rule)`

use super::{Instance, progress};
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::rules::backtest::{self, Request, Score};
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct Backtest;

fn lists_cases(call: &Call) -> bool {
    call.flag("details", false).unwrap_or(false)
}

impl TableFunction for Backtest {
    type State = Instance;
    const NAME: &str = "skywatch_backtest";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[
        ("label", Type::Any),
        ("since", Type::Any),
        ("until", Type::Any),
        ("details", Type::Boolean),
        ("database", Type::Text),
    ];
    const COLUMNS: &[(&str, Type)] = &[
        ("matched", Type::Integer),
        ("true_positives", Type::Integer),
        ("false_positives", Type::Integer),
        ("false_negatives", Type::Integer),
        ("precision", Type::Double),
        ("recall", Type::Double),
        ("examined", Type::Integer),
        ("unlabeled", Type::Integer),
        ("label", Type::Text),
        ("message", Type::Text),
    ];

    fn columns(call: &Call) -> &'static [(&'static str, Type)] {
        match lists_cases(call) {
            true => {
                &[("subject", Type::Text), ("outcome", Type::Text), ("unlabeled", Type::Boolean), ("text", Type::Text)]
            }
            false => Self::COLUMNS,
        }
    }

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let (name, label) =
            (call.positional_text("the rule")?.context("the rule's name is NULL")?.trim(), call.text("label")?);
        let (since, until) = call.period(&*instance.pool.lease()?)?;
        let request = Request { name, label, since, until, lists_cases: lists_cases(call) };
        let Score { label, true_positives, false_positives, false_negatives, examined, unlabeled, notes, cases } =
            progress::showing("gathering the events", |progress| {
                instance.with_rules(call, |environment| backtest::run(environment, request, progress))
            })?;
        if lists_cases(call) {
            return Ok(cases
                .into_iter()
                .map(|(subject, outcome, unlabeled, text)| {
                    vec![subject.into(), outcome.into(), unlabeled.into(), text.into()]
                })
                .collect());
        }
        let share =
            |wrong: i64| (true_positives + wrong > 0).then(|| true_positives as f64 / (true_positives + wrong) as f64);
        Ok(vec![vec![
            (true_positives + false_positives).into(),
            true_positives.into(),
            false_positives.into(),
            false_negatives.into(),
            share(false_positives).into(),
            share(false_negatives).into(),
            examined.into(),
            unlabeled.into(),
            label.into(),
            (!notes.is_empty()).then(|| Vec::from_iter(notes).join("; ")).into(),
        ]])
    }
}
