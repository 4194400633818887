//! `skywatch_recheck()`

use super::Instance;
use crate::dataset::recheck;
use crate::engine::Name;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use anyhow::Result;
use std::sync::Arc;

pub struct Recheck;

impl TableFunction for Recheck {
    type State = Instance;
    const NAME: &str = "skywatch_recheck";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[0];
    const NAMED: &[(&str, Type)] = &[("erase", Type::Boolean), ("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[("state", Type::Text), ("subjects", Type::Integer)];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let erase = call.flag("erase", false)?;
        let counts = instance.as_job(Name::Recheck, call, async move |context, settings| {
            recheck::run(&context, &settings.media, erase).await
        })?;
        Ok(counts.into_iter().map(|(state, count)| vec![state.into(), count.into()]).collect())
    }
}
