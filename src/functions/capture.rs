//! `skywatch_capture([labeler])`

use super::{Instance, status};
use crate::capture::{self, LabelerName, Plan};
use crate::config::Settings;
use crate::engine::{Job, Name};
use crate::host::table_function::{Argument, Call, Row, TableFunction, Type};
use anyhow::{Context, Result, bail};
use std::sync::Arc;

pub struct Capture;

impl TableFunction for Capture {
    type State = Instance;
    const NAME: &str = "skywatch_capture";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1, 0];
    const NAMED: &[(&str, Type)] = &[
        ("labels", Type::Any),
        ("cursor", Type::Any),
        ("hydrate", Type::Boolean),
        ("verify", Type::Boolean),
        ("hydrate_blobs", Type::Boolean),
        ("shard", Type::Text),
        ("until_idle", Type::Interval),
        ("duration", Type::Interval),
        ("max_labels", Type::Integer),
        ("database", Type::Text),
    ];
    const COLUMNS: &[(&str, Type)] = status::COLUMNS;

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        instance.follow(start(instance, call)?)
    }
}

pub fn start(instance: &Instance, call: &Call) -> Result<Arc<Job>> {
    let settings = instance.settings(call)?;
    let ends = call.ends(&*instance.pool.lease()?)?;
    let plan = Plan {
        labelers: labelers(call.positional.as_ref(), &settings)?,
        values: call
            .named
            .get("labels")
            .map(Argument::items)
            .or(settings.capture_labels.clone())
            .filter(|values| !values.is_empty()),
        shard: settings.shard,
        start: call.start()?,
        ends,
        hydrate: call.flag("hydrate", true)?,
        verify: call.flag("verify", true)?,
        media: settings.media.clone(),
        rules: settings.rules,
    };
    let named: Vec<_> = plan
        .labelers
        .iter()
        .filter_map(|name| if let LabelerName::Url(url) = name { Some(url.http().clone()) } else { None })
        .collect();
    let context = instance.context(Name::Capture, call, &settings, &named, !ends.any())?;
    instance.jobs.start(context, move |context| capture::run(context, plan))
}

fn labelers(argument: Option<&Argument>, settings: &Settings) -> Result<Vec<LabelerName>> {
    let labelers: Vec<LabelerName> = match argument {
        None => settings
            .labelers
            .iter()
            .map(|text| LabelerName::parse(text))
            .collect::<Result<_>>()
            .with_context(|| format!("WSS_URL (from {})", settings.labelers_origin))?,
        Some(given) => given.items().iter().map(|text| LabelerName::parse(text)).collect::<Result<_>>()?,
    };
    if labelers.is_empty() {
        bail!(
            "no labeler to follow: name one by its handle, DID or URL, as in skywatch_capture('skywatch.blue'), or set WSS_URL"
        );
    }
    Ok(labelers)
}
