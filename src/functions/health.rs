//! `skywatch_health()`

use super::Instance;
use crate::config::{Settings, Sources};
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::monitor;
use anyhow::Result;
use std::sync::Arc;

pub struct Health;

impl TableFunction for Health {
    type State = Instance;
    const NAME: &str = "skywatch_health";
    const ARITIES: &[usize] = &[0];
    const NAMED: &[(&str, Type)] = &[("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[("healthy", Type::Boolean), ("message", Type::Text)];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        call.text("database")?.map(|_| instance.database(call)).transpose()?;
        // A slip in an edited .env is no fault of the running jobs.
        let settings = instance.settings(call).or_else(|_| Settings::read(&Sources::default()))?;
        let troubles = monitor::troubles(&instance.overview(), settings.stuck_after);
        let message = if troubles.is_empty() { "ok".into() } else { troubles.join("; ") };
        Ok(vec![vec![troubles.is_empty().into(), message.into()]])
    }
}
