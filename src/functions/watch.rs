//! `skywatch_watch(url)`

use super::{Instance, status};
use crate::engine::{Job, Name};
use crate::firehose::{self, METHOD, Plan};
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::net::stream::StreamUrl;
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct Watch;

impl TableFunction for Watch {
    type State = Instance;
    const NAME: &str = "skywatch_watch";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[
        ("cursor", Type::Any),
        ("sample", Type::Double),
        ("remember", Type::Interval),
        ("hydrate_blobs", Type::Boolean),
        ("until_idle", Type::Interval),
        ("duration", Type::Interval),
        ("database", Type::Text),
    ];
    const COLUMNS: &[(&str, Type)] = status::COLUMNS;

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        instance.follow(start(instance, call, parse_url(call.positional_text("the URL")?.unwrap_or_default().trim())?)?)
    }
}

pub fn start(instance: &Instance, call: &Call, url: StreamUrl) -> Result<Arc<Job>> {
    let settings = instance.settings(call)?;
    let plan = {
        let db = instance.pool.lease()?;
        Plan {
            url,
            start: call.start()?,
            ends: call.ends(&db)?,
            sample: call.fraction("sample")?.unwrap_or(0.0),
            remember: call.interval("remember", &db)?,
            remember_bytes: settings.remember_bytes,
            media: settings.media.clone(),
            rules: settings.rules,
        }
    };
    let context =
        instance.context(Name::Watch, call, &settings, std::slice::from_ref(plan.url.http()), !plan.ends.any())?;
    instance.jobs.start(context, move |context| firehose::run(context, plan))
}

pub fn parse_url(text: &str) -> Result<StreamUrl> {
    let with_scheme = if text.contains("://") { text.to_owned() } else { format!("wss://{text}") };
    StreamUrl::parse(&with_scheme, METHOD).context(
        "give the host or URL (ws, wss, http or https, with no password) of a relay or a PDS, such as 'wss://bsky.network'",
    )
}
