//! `skywatch_find_labelers()`

use super::Instance;
use crate::atproto::syntax::Did;
use crate::capture::{Found, find_labelers};
use crate::engine::Name;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct FindLabelers;

impl TableFunction for FindLabelers {
    type State = Instance;
    const NAME: &str = "skywatch_find_labelers";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[0];
    const NAMED: &[(&str, Type)] = &[("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[
        ("did", Type::Text),
        ("handle", Type::Text),
        ("endpoint", Type::Text),
        ("definitions", Type::Integer),
        ("error", Type::Text),
    ];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let all = instance.as_job(Name::FindLabelers, call, async move |context, _| {
            context.job.stop.run_until_cancelled(find_labelers(&context)).await.context("stopped")?
        })?;
        Ok(all.into_iter().map(|(did, found)| row(&did, found)).collect())
    }
}

fn row(did: &Did, Found { handle, endpoint, definitions }: Found) -> Row {
    let error = match &definitions {
        Err(fault) => Some(fault.to_string()),
        Ok(_) => endpoint.is_none().then(|| "its DID document names no #atproto_labeler service".to_owned()),
    };
    let count = definitions.ok().map(|count| count as i64);
    vec![did.as_str().into(), handle.into(), endpoint.into(), count.into(), error.into()]
}
