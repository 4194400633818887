//! `skywatch_load_sets(path)`

use super::Instance;
use crate::host::table_function::{Call, Cell, Row, TableFunction, Type};
use crate::rules::sets;
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct LoadSets;

impl TableFunction for LoadSets {
    type State = Instance;
    const NAME: &str = "skywatch_load_sets";
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[("name", Type::Text), ("members", Type::Integer)];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        // For its refusal when external access is off.
        Instance::sources(call)?;
        let sets =
            sets::read(&call.file(call.positional_text("the path")?.context("the path is NULL; give a JSON file")?))?;
        let rows = sets
            .iter()
            .map(|(name, members)| vec![name.as_str().into(), Cell::Integer(members.len() as i64)])
            .collect();
        instance.write(call, move |db, _| sets::save(db, &sets))?;
        Ok(rows)
    }
}
