//! `skywatch_drop_model(name)`

use super::Instance;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::models::stored;
use crate::rules::rules_using;
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct DropModel;

impl TableFunction for DropModel {
    type State = Instance;
    const NAME: &str = "skywatch_drop_model";
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[("name", Type::Text), ("message", Type::Text)];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let name = call.positional_text("the name")?.context("the model's name is NULL")?.to_owned();
        let (name, users) = instance.write(call, move |db, _| {
            let name = stored::require(db, &name)?.name;
            stored::remove(db, &name)?;
            Ok((name.clone(), rules_using(db, &name)?))
        })?;
        let warning = format!("these rules use it, and get no score from now on: {}", users.join(", "));
        Ok(vec![vec![name.into(), (!users.is_empty()).then_some(warning).into()]])
    }
}
