//! `skywatch_serve([address])`

use super::Instance;
use super::status;
use crate::config::socket_address;
use crate::engine::{Job, Name};
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::labeler;
use anyhow::{Context, Result, anyhow};
use std::sync::Arc;

pub struct Serve;

impl TableFunction for Serve {
    type State = Instance;
    const NAME: &str = "skywatch_serve";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1, 0];
    const NAMED: &[(&str, Type)] =
        &[("duration", Type::Interval), ("last_seq", Type::Integer), ("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = status::COLUMNS;

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        instance.follow(start(instance, call)?)
    }
}

pub fn start(instance: &Instance, call: &Call) -> Result<Arc<Job>> {
    let settings = instance.settings(call)?;
    let address = match call.optional_positional("the address")? {
        Some(text) => socket_address(text.trim()).map_err(|allowed| anyhow!("the address must be {allowed}"))?,
        None => settings
            .labeler
            .serve_address
            .context("no address to serve on: give one, such as '0.0.0.0:4100', or set SKYWATCH_SERVE_ADDRESS")?,
    };
    let (signer, ends) = (settings.labeler.signer()?, call.ends(&*instance.pool.lease()?)?);
    let last_seq = call.integer("last_seq", 1)?;
    let context = instance.context(Name::Serve, call, &settings, &[], !ends.any())?;
    instance.jobs.start(context, move |context| labeler::serve(context, signer, address, ends, last_seq))
}
