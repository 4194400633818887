//! `skywatch_init()`

use super::Instance;
use crate::host::table_function::{Call, Cell, Row, TableFunction, Type};
use crate::store::schema::{self, Change};
use anyhow::Result;
use std::sync::Arc;

pub struct Init;

impl TableFunction for Init {
    type State = Instance;
    const NAME: &str = "skywatch_init";
    const ARITIES: &[usize] = &[0];
    const NAMED: &[(&str, Type)] = &[("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] =
        &[("database", Type::Text), ("schema_version", Type::Integer), ("change", Type::Text)];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let change = match instance.write(call, |_, change| Ok(change))? {
            Change::Unchanged => "none",
            Change::Created => "created",
            Change::Upgraded => "upgraded",
        };
        Ok(vec![vec![instance.database(call)?.name.into(), Cell::Integer(schema::VERSION as i64), change.into()]])
    }
}
