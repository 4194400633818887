//! `skywatch_load_sets(path)`

use super::Instance;
use crate::host::table_function::{Call, Cell, Row, TableFunction, Type};
use crate::rules::lists::{List, Options};
use crate::rules::sets;
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct LoadSets;

impl TableFunction for LoadSets {
    type State = Instance;
    const NAME: &str = "skywatch_load_sets";
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] =
        &[("name", Type::Text), ("from_column", Type::Any), ("encoding", Type::Text), ("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[("name", Type::Text), ("members", Type::Integer), ("message", Type::Text)];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        // For its refusal when external access is off.
        Instance::sources(call)?;
        let path =
            call.file(call.positional_text("the path")?.context("the path is NULL; give a text, CSV or JSON file")?);
        let options = Options { column: call.text("from_column")?, encoding: call.text("encoding")? };
        let sets = sets::read(&path, call.text("name")?, options)?;
        let row = |(name, List { members, notes }): &(String, List)| {
            vec![
                name.as_str().into(),
                Cell::Integer(members.len() as i64),
                (!notes.is_empty()).then(|| notes.join("; ")).into(),
            ]
        };
        let rows = sets.iter().map(row).collect();
        instance.write(call, move |db, _| {
            sets.iter().try_for_each(|(name, list)| sets::save(db, name, &list.members).map(drop))
        })?;
        Ok(rows)
    }
}
