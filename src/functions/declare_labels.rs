//! `skywatch_declare_labels(path)`

use super::Instance;
use crate::engine::Name;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::labeler::{Definitions, declare};
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct DeclareLabels;

impl TableFunction for DeclareLabels {
    type State = Instance;
    const NAME: &str = "skywatch_declare_labels";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[("dry_run", Type::Boolean), ("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[("val", Type::Text), ("change", Type::Text)];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        // This fails if files are out of bounds.
        instance.settings(call)?;
        let path = call.file(call.positional_text("the path")?.context("name the file of definitions")?);
        let (definitions, is_dry_run) = (Definitions::read(&path)?, call.is_dry_run()?);
        let changes = instance.as_job(Name::DeclareLabels, call, async move |context, _| {
            context.job.stop.run_until_cancelled(declare(&context, definitions, is_dry_run)).await.context("stopped")?
        })?;
        Ok(changes.into_iter().map(|(val, change)| vec![val.into(), change.into()]).collect())
    }
}
