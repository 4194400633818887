//! `skywatch_backup(path)`

use super::{Instance, progress};
use crate::dataset::{Destination, backup};
use crate::host::table_function::{Call, Row, TableFunction, Type};
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct Backup;

impl TableFunction for Backup {
    type State = Instance;
    const NAME: &str = "skywatch_backup";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] =
        &[("overwrite", Type::Boolean), ("dry_run", Type::Boolean), ("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[("path", Type::Text), ("bytes", Type::Integer)];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let path =
            call.positional_text("the path")?.context("the path is NULL; give a file, such as 'backup.duckdb'")?;
        let (destination, database) = (Destination::parse(path, &instance.settings(call)?)?, instance.database(call)?);
        let db = database.connect(&instance.pool)?;
        let target = backup::check_target(&db, &destination, call.flag("overwrite", false)?)?;
        let write = || progress::showing("copying the database", |_| backup::write(&db, &database, target));
        let bytes = (!call.is_dry_run()?).then(write).transpose()?;
        Ok(vec![vec![destination.to_string().into(), bytes.map(|bytes| bytes as i64).into()]])
    }
}
