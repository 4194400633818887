//! `skywatch_setup_labeler(endpoint)`

use super::Instance;
use crate::config::service_url;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::labeler::{Entry, set_up};
use anyhow::{Result, anyhow};
use std::sync::Arc;

pub struct SetupLabeler;

impl TableFunction for SetupLabeler {
    type State = Instance;
    const NAME: &str = "skywatch_setup_labeler";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[("token", Type::Text), ("dry_run", Type::Boolean), ("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] =
        &[("entry", Type::Text), ("before", Type::Text), ("after", Type::Text), ("message", Type::Text)];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let (settings, is_dry_run) = (instance.settings(call)?, call.is_dry_run()?);
        let endpoint = service_url(call.positional_text("the endpoint")?.unwrap_or_default().trim())
            .map_err(|allowed| anyhow!("the endpoint must be {allowed}, such as https://labeler.example.com"))?;
        let token = call.text("token")?.map(str::trim).filter(|token| !token.is_empty());
        let (entries, message) =
            instance.with_net(&settings, async |net| set_up(net, &settings, &endpoint, token, is_dry_run).await)?;
        Ok(entries
            .map(|Entry { name, before, after }| {
                vec![name.into(), before.into(), after.into(), message.as_str().into()]
            })
            .into())
    }
}
