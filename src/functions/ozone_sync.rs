//! `skywatch_ozone_sync([url])`

use super::{Instance, status};
use crate::config::service_url;
use crate::engine::{Job, Name, Start};
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::net::ozone::NOT_CONFIGURED;
use crate::ozone::{self, Plan};
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::sync::Arc;

pub struct OzoneSync;

impl TableFunction for OzoneSync {
    type State = Instance;
    const NAME: &str = "skywatch_ozone_sync";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[0, 1];
    const NAMED: &[(&str, Type)] = &[
        ("cursor", Type::Any),
        ("hydrate", Type::Boolean),
        ("hydrate_blobs", Type::Boolean),
        ("until_idle", Type::Interval),
        ("duration", Type::Interval),
        ("database", Type::Text),
    ];
    const COLUMNS: &[(&str, Type)] = status::COLUMNS;

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        instance.follow(start(instance, call)?)
    }
}

pub fn start(instance: &Instance, call: &Call) -> Result<Arc<Job>> {
    let mut settings = instance.settings(call)?;
    if let Some(url) = call.optional_positional("the URL")? {
        ensure!(
            settings.net.ozone_admin_password.is_some(),
            "a URL needs SKYWATCH_OZONE_ADMIN_PASSWORD; to go through a moderator's PDS, pass none and set SKYWATCH_OZONE_DID"
        );
        settings.net.ozone_url =
            Some(service_url(url.trim()).map_err(|allowed| anyhow!("Ozone's URL must be {allowed}"))?);
    }
    let plan = Plan {
        from_start: match call.start() {
            Ok(Start::Resume) => false,
            Ok(Start::After(0)) => true,
            _ => bail!("cursor can only be 'start' here: a status is the sum of all of a subject's events"),
        },
        ends: call.ends(&*instance.pool.lease()?)?,
        hydrate: call.flag("hydrate", false)?,
        media: settings.media.clone(),
        rules: settings.rules,
    };
    let context = instance.context(Name::OzoneSync, call, &settings, &[], !plan.ends.any())?;
    let client = context.net.ozone.clone().context(NOT_CONFIGURED)?;
    instance.jobs.start(context, move |context| ozone::run(context, client, plan))
}
