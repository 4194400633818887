//! `skywatch_score`, `skywatch_embed` and `skywatch_explain`, which run a model that their first argument names.

use crate::config::{Settings, Sources};
use crate::host::interrupt::{Interrupt, block_on};
use crate::host::scalar::{Rows, ScalarFunction};
use crate::host::table_function::{Cell, Type};
use crate::models::{self, Input, Model};
use crate::net::Network;
use anyhow::Result;
use std::collections::BTreeMap;

/// Runs each model once on its rows. DuckDB hands a constant over once for every row, so equal inputs are run once.
fn by_model(rows: &Rows, run: impl Fn(&Model, &[Input]) -> Result<Vec<Cell>>) -> Result<Vec<Cell>> {
    let inputs: Vec<Option<Input>> = match rows.is_blob(1) {
        true => rows.bytes(1).into_iter().map(|bytes| bytes.map(Input::Image)).collect(),
        false => rows.texts(1).into_iter().map(|text| text.map(Input::Text)).collect(),
    };
    let (mut cells, mut asked) = (vec![Cell::Null; inputs.len()], BTreeMap::<&str, Vec<(usize, Input)>>::new());
    for (row, (name, input)) in rows.texts(0).into_iter().zip(inputs).enumerate() {
        if let Some((name, input)) = name.zip(input) {
            asked.entry(name).or_default().push((row, input));
        }
    }
    for (name, own) in asked {
        let model = models::find(&*rows.pool.lease()?, name)?;
        let (mut positions, mut distinct) = (foldhash::HashMap::default(), Vec::new());
        for (_, input) in &own {
            positions.entry(*input).or_insert_with(|| (distinct.len(), distinct.push(*input)).0);
        }
        let found = run(&model, &distinct)?;
        own.iter().for_each(|(row, input)| cells[*row] = found[positions[input]].clone());
    }
    Ok(cells)
}

/// A scalar cannot read what has been `SET`, so a service is reached by the settings of the environment and `.env`.
fn score(model: &Model, inputs: &[Input]) -> Result<Vec<Option<f64>>> {
    let Some(service) = model.service() else {
        let interrupt = Interrupt::listen();
        return model.score(inputs, &|| interrupt.has_come());
    };
    model.check_takes(inputs)?;
    let net = Network::default().clients(&Settings::read(&Sources::gather(|_| None)?)?.net, &[])?;
    block_on(async { Ok(service.score(&net, inputs).await?) })
}

pub struct Score;

impl ScalarFunction for Score {
    const NAME: &str = "skywatch_score";
    const ARGUMENTS: &[Type] = &[Type::Text, Type::Text];
    const OTHER_ARGUMENTS: Option<&[Type]> = Some(&[Type::Text, Type::Blob]);
    const RESULT: Type = Type::Double;

    fn run(rows: &Rows) -> Result<Vec<Cell>> {
        by_model(rows, |model, inputs| Ok(score(model, inputs)?.into_iter().map(Cell::from).collect()))
    }
}

pub struct Embed;

impl ScalarFunction for Embed {
    const NAME: &str = "skywatch_embed";
    const ARGUMENTS: &[Type] = Score::ARGUMENTS;
    const OTHER_ARGUMENTS: Option<&[Type]> = Score::OTHER_ARGUMENTS;
    const RESULT: Type = Type::FloatList;

    fn run(rows: &Rows) -> Result<Vec<Cell>> {
        let interrupt = Interrupt::listen();
        by_model(rows, |model, inputs| {
            Ok(model.embed(inputs, &|| interrupt.has_come())?.into_iter().map(Cell::from).collect())
        })
    }
}

pub struct Explain;

impl ScalarFunction for Explain {
    const NAME: &str = "skywatch_explain";
    const ARGUMENTS: &[Type] = Score::ARGUMENTS;
    const RESULT: Type = Type::TextList;

    fn run(rows: &Rows) -> Result<Vec<Cell>> {
        by_model(rows, |model, inputs| {
            let score_all =
                |texts: &[String]| score(model, &Vec::from_iter(texts.iter().map(|text| Input::Text(text))));
            let explain = |input: &Input| match input {
                Input::Text(text) => models::explain(text, score_all).map(Cell::from),
                Input::Image(_) => Ok(Cell::Null),
            };
            inputs.iter().map(explain).collect()
        })
    }
}
