//! `skywatch_publish([path])`

use super::{Instance, status};
use crate::config::Settings;
use crate::dataset::Destination;
use crate::dataset::mirror::Mirror;
use crate::engine::{Job, Name};
use crate::host::table_function::{Call, Row, TableFunction, Type};
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct Publish;

/// With no path, the settings say where and how often.
fn keeps_running(call: &Call) -> bool {
    call.positional.is_none() || call.named.contains_key("every")
}

impl TableFunction for Publish {
    type State = Instance;
    const NAME: &str = "skywatch_publish";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1, 0];
    const NAMED: &[(&str, Type)] = &[("every", Type::Interval), ("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[("file", Type::Text), ("rows", Type::Integer)];

    fn columns(call: &Call) -> &'static [(&'static str, Type)] {
        if keeps_running(call) { status::COLUMNS } else { Self::COLUMNS }
    }

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        if keeps_running(call) {
            return instance.follow(start(instance, call)?);
        }
        let destination = destination(call, &instance.settings(call)?)?;
        let written = instance.as_job(Name::Publish, call, async move |context, _| {
            let publish = async {
                let mut mirror = Mirror::open(&context, &destination).await?;
                mirror.publish().await.with_context(|| format!("cannot write to {destination}"))
            };
            context
                .job
                .stop
                .run_until_cancelled(publish)
                .await
                .context("stopped; the next call completes the mirror")?
        })?;
        Ok(written.into_iter().map(|part| vec![part.file.into(), part.rows.into()]).collect())
    }
}

fn destination(call: &Call, settings: &Settings) -> Result<Destination> {
    let path = (call.optional_positional("the path")?.or(settings.publish_path.as_deref()))
        .context("no place to publish to: give a folder or s3://bucket/prefix, or set SKYWATCH_PUBLISH_PATH")?;
    Destination::parse(path, settings)
}

pub fn start(instance: &Instance, call: &Call) -> Result<Arc<Job>> {
    let settings = instance.settings(call)?;
    let destination = destination(call, &settings)?;
    let every = call.interval("every", &*instance.pool.lease()?)?.unwrap_or(settings.publish_every);
    let (context, jobs) = (instance.context(Name::Publish, call, &settings, &[], true)?, instance.jobs.clone());
    let others_have_ended =
        move || jobs.all().iter().all(|job| job.name == Name::Publish || job.has_ended() || !job.stop.is_cancelled());
    instance
        .jobs
        .start(context, async move |context| Mirror::keep(&context, &destination, every, others_have_ended).await)
}
