//! `skywatch_capture([labeler])`

use super::{Instance, status};
use crate::atproto::excerpt;
use crate::capture::{self, Ends, Plan, SourceName, Start};
use crate::config::Settings;
use crate::host::table_function::{Argument, Call, Row, TableFunction, Type};
use crate::threads::lock;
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
        ("until_idle", Type::Interval),
        ("duration", Type::Interval),
        ("max_labels", Type::Integer),
        ("database", Type::Text),
    ];
    const COLUMNS: &[(&str, Type)] = status::COLUMNS;

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let settings = instance.settings(call)?;
        let ends = {
            let db = instance.pool.lease()?;
            Ends {
                until_idle: call.interval("until_idle", &db)?,
                duration: call.interval("duration", &db)?,
                max_labels: call.integer("max_labels", 1)?,
            }
        };
        let plan = Plan {
            sources: sources(call.positional.as_ref(), &settings)?,
            values: call
                .named
                .get("labels")
                .map(Argument::items)
                .or(settings.capture_labels.clone())
                .filter(|values| !values.is_empty()),
            start: start(call.text("cursor")?)?,
            ends,
            hydrate: call.flag("hydrate", true)?,
            verify: call.flag("verify", true)?,
            media: settings.media.clone(),
        };
        let named: Vec<_> = plan
            .sources
            .iter()
            .filter_map(|name| if let SourceName::Url(url) = name { Some(url.http().clone()) } else { None })
            .collect();
        let context = instance.context("capture", call, &settings, &named, !ends.any())?;
        let (shared, database) = (Arc::clone(instance), context.job.database.clone());
        let share_lanes = move |lanes: &Arc<_>| drop(lock(&shared.lanes).insert(database, Arc::downgrade(lanes)));
        let job = instance.jobs.start(context, true, move |context| capture::run(context, plan, share_lanes))?;
        instance.attend(&job)?;
        Ok(status::rows(instance, &[job]))
    }
}

fn sources(argument: Option<&Argument>, settings: &Settings) -> Result<Vec<SourceName>> {
    let sources: Vec<SourceName> = match argument {
        Some(Argument::Null) | None => settings
            .labelers
            .iter()
            .map(|text| SourceName::parse(text))
            .collect::<Result<_>>()
            .with_context(|| format!("WSS_URL (from {})", settings.labelers_origin))?,
        Some(given) => given.items().iter().map(|text| SourceName::parse(text)).collect::<Result<_>>()?,
    };
    if sources.is_empty() {
        bail!(
            "no labeler to follow: name one by its handle, DID or URL, as in skywatch_capture('skywatch.blue'), or set WSS_URL"
        );
    }
    Ok(sources)
}

fn start(cursor: Option<&str>) -> Result<Start> {
    let Some(cursor) = cursor else { return Ok(Start::Resume) };
    match cursor.trim().to_ascii_lowercase().as_str() {
        "start" => Ok(Start::After(0)),
        "live" => Ok(Start::Live),
        number => (number.parse().ok().filter(|seq| *seq >= 0).map(Start::After))
            .with_context(|| format!("cursor must be 'start', 'live' or a sequence number, not {}", excerpt(cursor))),
    }
}
