//! `skywatch_settings()`

use super::Instance;
use crate::config::table::{self, Setting};
use crate::host::table_function::{Call, Row, TableFunction, Type};
use anyhow::Result;
use std::sync::Arc;

pub struct ShowSettings;

impl TableFunction for ShowSettings {
    type State = Instance;
    const NAME: &str = "skywatch_settings";
    const ARITIES: &[usize] = &[0];
    const NAMED: &[(&str, Type)] = &[];
    const COLUMNS: &[(&str, Type)] = &[
        ("variable", Type::Text),
        ("value", Type::Text),
        ("origin", Type::Text),
        ("option", Type::Text),
        ("meaning", Type::Text),
    ];

    /// Values are shown as given, unchecked, since this is where to look for a wrong one.
    fn run(_: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let sources = Instance::sources(call)?;
        let row = |setting: &Setting| {
            let (text, origin) = sources.text(setting);
            let value = (!text.is_empty()).then_some(if setting.hides(text) { "<secret>" } else { text });
            vec![setting.variable.into(), value.into(), origin.into(), setting.option().into(), setting.meaning.into()]
        };
        Ok(table::ALL.iter().map(row).collect())
    }
}
