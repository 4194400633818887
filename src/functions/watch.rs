//! `skywatch_watch(url)`

use super::arguments::account;
use super::{Instance, status};
use crate::atproto::excerpt;
use crate::atproto::syntax::is_nsid;
use crate::config;
use crate::engine::{Job, Name, Start};
use crate::firehose::{self, Dictionary, EARLIEST_TIME_CURSOR, METHOD, Plan};
use crate::host::table_function::{Argument, Call, Row, TableFunction, Type};
use crate::net::stream::StreamUrl;
use anyhow::{Context, Result, bail, ensure};
use std::sync::Arc;
use url::Url;

const HINT: &str = "give the host or URL (ws, wss, http or https, with no password) of a relay or a PDS, such as \
    'wss://bsky.network', or a Jetstream's URL, such as 'wss://jetstream1.us-east.bsky.network/subscribe'";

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
        ("collections", Type::Any),
        ("accounts", Type::Any),
        ("verify", Type::Boolean),
    ];
    const COLUMNS: &[(&str, Type)] = status::COLUMNS;

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let urls = call.positional.as_ref().map(Argument::items).unwrap_or_default().join(",");
        instance.follow(start(instance, call, parse_url(&urls)?)?)
    }
}

/// Where a watch reads.
pub struct Sources {
    urls: Vec<StreamUrl>,
    /// Those in the first Jetstream's URL, which may have been copied with its filters.
    parameters: Vec<(String, String)>,
}

pub fn start(instance: &Instance, call: &Call, sources: Sources) -> Result<Arc<Job>> {
    let settings = instance.settings(call)?;
    let collections = narrowing(call, "collections", &sources, ["wantedCollections", "collections"])?;
    if let Some(wrong) = collections.iter().find(|name| !is_collection_or_prefix(name)) {
        bail!(
            "{} is not a collection's name or prefix, such as app.bsky.feed.post or app.bsky.graph.*",
            excerpt(wrong)
        );
    }
    let accounts = narrowing(call, "accounts", &sources, ["wantedDids", "dids"])?;
    let start = call.start()?;
    ensure!(
        sources.urls.len() == 1 || !matches!(start, Start::After(1..EARLIEST_TIME_CURSOR)),
        "a sequence number holds for one Jetstream only; give one URL, or the cursor as a time in microseconds"
    );
    let dictionary = match &settings.jetstream_dictionary {
        Some(path) if sources.urls.iter().any(StreamUrl::is_older_jetstream) => {
            let unreadable = || format!("cannot read SKYWATCH_JETSTREAM_DICTIONARY, {}", excerpt(path));
            Some(Arc::new(Dictionary::read(&call.file(path)).with_context(unreadable)?))
        }
        _ => None,
    };
    let plan = {
        let db = instance.pool.lease()?;
        Plan {
            urls: sources.urls,
            dictionary,
            start,
            ends: call.ends(&db)?,
            collections,
            accounts: accounts.iter().map(|text| account(text)).collect::<Result<_>>()?,
            verifies: call.flag("verify", true)?,
            sample: call.fraction("sample")?.unwrap_or(0.0),
            remember: call.interval("remember", &db)?,
            remember_bytes: settings.remember_bytes,
            media: settings.media.clone(),
            rules: settings.rules,
        }
    };
    let named = Vec::from_iter(plan.urls.iter().map(|url| url.http().clone()));
    let context = instance.context(Name::Watch, call, &settings, &named, !plan.ends.any())?;
    instance.jobs.start(context, move |context| firehose::run(context, plan))
}

fn is_collection_or_prefix(name: &str) -> bool {
    name.strip_suffix(".*").map_or_else(|| is_nsid(name), |prefix| is_nsid(&format!("{prefix}.x")))
}

/// The argument's items, or else the values of these parameters of the URL. None stands for all.
fn narrowing(call: &Call, name: &str, sources: &Sources, parameters: [&str; 2]) -> Result<Vec<String>> {
    let Some(items) = call.named.get(name).map(Argument::items) else {
        let own = sources.parameters.iter().filter(|(key, _)| parameters.contains(&key.as_str()));
        return Ok(own.map(|(_, value)| value.clone()).collect());
    };
    ensure!(!items.is_empty(), "{name} is empty; leave it out to watch all");
    Ok(items)
}

/// One URL, or several Jetstreams' with commas between them.
pub fn parse_url(text: &str) -> Result<Sources> {
    let with_scheme = |text: String| if text.contains("://") { text } else { format!("wss://{text}") };
    let texts = Vec::from_iter(config::list(text).into_iter().map(with_scheme));
    let first = texts.first().context(HINT)?;
    match texts.iter().map(|text| StreamUrl::parse_jetstream(text)).collect::<Option<Vec<StreamUrl>>>() {
        Some(urls) => Ok(Sources { urls, parameters: Url::parse(first)?.query_pairs().into_owned().collect() }),
        None if texts.len() > 1 => {
            bail!("of several URLs each must be a Jetstream's, since one relay's cursor means nothing to another")
        }
        None => Ok(Sources { urls: vec![StreamUrl::parse(first, METHOD).context(HINT)?], parameters: Vec::new() }),
    }
}
