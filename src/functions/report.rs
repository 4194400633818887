//! `skywatch_report(path)`

use super::{Instance, progress};
use crate::dataset::Destination;
use crate::dataset::report::{self, Period, Report};
use crate::host::table_function::{Call, Cell, Row, TableFunction, Type};
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct WriteReport;

impl TableFunction for WriteReport {
    type State = Instance;
    const NAME: &str = "skywatch_report";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] =
        &[("since", Type::Any), ("until", Type::Any), ("overwrite", Type::Boolean), ("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[("path", Type::Text), ("labels", Type::Integer), ("bytes", Type::Integer)];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let path = call.positional_text("the path")?.context("the path is NULL; give a file, such as 'report.html'")?;
        let destination = Destination::parse(path, &instance.settings(call)?)?;
        let (since, until) = call.period(&*instance.pool.lease()?)?;
        let Report { page, labels } = progress::showing("working out the figures", |_| {
            instance.with_snapshot(call, |db| report::build(db, Period { since, until }))
        })?;
        let bytes = page.len() as i64;
        destination.write_file(call.flag("overwrite", false)?, page.into_bytes())?;
        Ok(vec![vec![destination.to_string().into(), Cell::Integer(labels), Cell::Integer(bytes)]])
    }
}
