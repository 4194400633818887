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
    let (labelers, follows_all) = labelers(call.positional.as_ref(), &settings)?;
    let plan = Plan {
        labelers,
        follows_all,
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

/// Those that are named, and whether `all` is among the names.
fn labelers(argument: Option<&Argument>, settings: &Settings) -> Result<(Vec<LabelerName>, bool)> {
    let names = argument.map_or_else(|| settings.labelers.clone(), Argument::items);
    let (all, named): (Vec<String>, Vec<String>) = names.into_iter().partition(|text| text.eq_ignore_ascii_case("all"));
    let parsed: Result<Vec<LabelerName>> = named.iter().map(|text| LabelerName::parse(text)).collect();
    let labelers = match argument {
        None => parsed.with_context(|| format!("WSS_URL (from {})", settings.labelers_origin))?,
        Some(_) => parsed?,
    };
    if labelers.is_empty() && all.is_empty() {
        bail!(
            "no labeler to follow: name one by its handle, DID or URL, as in skywatch_capture('skywatch.blue'), or set WSS_URL"
        );
    }
    Ok((labelers, !all.is_empty()))
}
