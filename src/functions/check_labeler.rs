//! `skywatch_check_labeler([labeler])`

use super::Instance;
use super::arguments::account;
use crate::atproto::syntax::{Actor, Did};
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::labeler::{Check, check};
use crate::net::stream::StreamUrl;
use crate::store::{cursors, issued_labels};
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct CheckLabeler;

impl TableFunction for CheckLabeler {
    type State = Instance;
    const NAME: &str = "skywatch_check_labeler";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[0, 1];
    const NAMED: &[(&str, Type)] = &[("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[("name", Type::Text), ("ok", Type::Boolean), ("detail", Type::Text)];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let settings = instance.settings(call)?;
        let labeler = match call.optional_positional("the labeler")? {
            Some(text) => account(text)?,
            None => Actor::Did(
                settings
                    .labeler
                    .did
                    .clone()
                    .context("name a labeler by its handle or DID, or set SKYWATCH_LABELER_DID")?,
            ),
        };
        let db = instance.database(call)?.connect(&instance.pool)?;
        // The check needs no tables, so a database that has none knows nothing.
        let known_head = |did: &Did, url: &StreamUrl| {
            let issued = issued_labels::head(&db).ok().filter(|_| settings.labeler.did.as_ref() == Some(did));
            issued.max(cursors::load(&db, &url.to_string()).ok().flatten().map(|cursor| cursor.seq)).unwrap_or(0)
        };
        let checks = instance.with_net(&settings, async |net| Ok(check(net, &settings, &labeler, known_head).await))?;
        Ok(checks.into_iter().map(|Check { name, ok, detail }| vec![name.into(), ok.into(), detail.into()]).collect())
    }
}
