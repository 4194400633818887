//! `skywatch_suspects(name)`

use super::train::{gather, kept_arguments};
use super::{Instance, progress};
use crate::host::interrupt::Interrupt;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::models::{self, suspects, train};
use anyhow::{Context, Result};
use std::sync::Arc;

const USUAL_ROWS: i64 = 100;

pub struct Suspects;

impl TableFunction for Suspects {
    type State = Instance;
    const NAME: &str = "skywatch_suspects";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[("max_rows", Type::Integer), ("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] =
        &[("subject", Type::Text), ("text", Type::Text), ("positive", Type::Boolean), ("score", Type::Double)];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let name = call.positional_text("the name")?.context("the model's name is NULL")?;
        let most = call.integer("max_rows", 1)?.unwrap_or(USUAL_ROWS) as usize;
        let description = instance.with_snapshot(call, |db| models::require(db, name))?;
        description.check_is_trained_here()?;
        let training = kept_arguments()
            .fold(call.clone(), |call, name| call.with(name, description.parameters["arguments"][name].as_str()));
        let (seed, interrupt) = (training.integer("seed", i64::MIN)?.unwrap_or(0) as u64, Interrupt::listen());
        let is_stopped = || interrupt.has_come();
        progress::showing("choosing the examples", |progress| {
            let (gathered, embedder) = gather(instance, &training, true, progress)?;
            let mut examples = gathered.examples;
            let written = Vec::from_iter(examples.iter().map(|example| example.text.clone()));
            train::prepare(&mut examples, embedder.as_deref(), progress, &is_stopped)?;
            progress.set("scoring each example without having seen it");
            let is_doubted = |(index, score): &(usize, f64)| examples[*index].is_positive == (*score < 0.5);
            let row = |(index, score): (usize, f64)| {
                let example = &examples[index];
                vec![
                    example.subject.as_deref().into(),
                    (*written[index]).into(),
                    example.is_positive.into(),
                    score.into(),
                ]
            };
            Ok(suspects::rank(&examples, seed, &is_stopped)?
                .into_iter()
                .filter(is_doubted)
                .take(most)
                .map(row)
                .collect())
        })
    }
}
