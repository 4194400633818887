//! `skywatch_hydrate([uri])`

use super::Instance;
use crate::atproto::subject::parse_typed;
use crate::config::MediaSettings;
use crate::host::table_function::{Argument, Call, Cell, Row, TableFunction, Type};
use crate::hydrate::{Lanes, on_request};
use crate::job::Context;
use crate::store::subjects::{self, SubjectRow};
use crate::threads::lock;
use anyhow::{Result, bail};
use std::collections::HashMap;
use std::sync::{Arc, Weak};

pub struct Hydrate;

impl TableFunction for Hydrate {
    type State = Instance;
    const NAME: &str = "skywatch_hydrate";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1, 0];
    const NAMED: &[(&str, Type)] = &[("hydrate_blobs", Type::Boolean), ("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] =
        &[("subject", Type::Text), ("state", Type::Text), ("reason", Type::Text), ("attempts", Type::Integer)];

    /// The whole queue may hold millions of subjects, so they are counted rather than listed.
    fn columns(call: &Call) -> &'static [(&'static str, Type)] {
        if call.positional.is_some() { Self::COLUMNS } else { &[("state", Type::Text), ("subjects", Type::Integer)] }
    }

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        match &call.positional {
            None => whole_queue(instance, call),
            Some(Argument::Null) => bail!("the subject is NULL; to fetch all that is pending, pass no argument"),
            Some(given) => named(instance, call, &given.items()),
        }
    }
}

fn named(instance: &Instance, call: &Call, given: &[String]) -> Result<Vec<Row>> {
    let typed = given.iter().map(|text| parse_typed(text)).collect::<Result<Vec<_>, _>>()?;
    let running = running_lanes(instance, call)?;
    as_job(instance, call, async move |context, media| {
        let names = on_request::named(&context, &media, typed, running).await?;
        let resolved: Vec<String> = names.iter().flatten().cloned().collect();
        let stored = context.store.read(move |db| subjects::find(db, &resolved)).await?;
        let mut stored: HashMap<String, SubjectRow> =
            stored.into_iter().map(|row| (row.subject.clone(), row)).collect();
        let row_for = |name: on_request::Named| match name {
            Ok(subject) => stored.remove(&subject).map(|row| {
                vec![subject.into(), (*row.state).into(), row.reason.into(), Cell::Integer(row.place.attempts.into())]
            }),
            Err((typed, fault)) => {
                Some(vec![typed.into(), fault.state().into(), fault.to_string().into(), Cell::Integer(1)])
            }
        };
        Ok(names.into_iter().filter_map(row_for).collect())
    })
}

fn whole_queue(instance: &Instance, call: &Call) -> Result<Vec<Row>> {
    let running = running_lanes(instance, call)?;
    as_job(instance, call, async move |context, media| {
        on_request::everything(&context, &media, running).await?;
        let since = context.job.started_at;
        let counts = context.store.read(move |db| subjects::outcomes_since(db, since)).await?;
        Ok(counts.into_iter().map(|(state, count)| vec![state.into(), count.into()]).collect())
    })
}

/// Those of a capture on the same database, if one is running.
fn running_lanes(instance: &Instance, call: &Call) -> Result<Weak<Lanes>> {
    let database = instance.database(call)?.name;
    Ok(lock(&instance.lanes).get(&database).cloned().unwrap_or_default())
}

/// Runs `work` as a job, so that Ctrl-C, `skywatch_stop` and closing the database all end it.
fn as_job<F: Future<Output = Result<Vec<Row>>>>(
    instance: &Instance,
    call: &Call,
    work: impl FnOnce(Arc<Context>, MediaSettings) -> F + Send + 'static,
) -> Result<Vec<Row>> {
    let settings = instance.settings(call)?;
    let context = instance.context("hydrate", call, &settings, &[], false)?;
    let (done, result) = crossbeam_channel::bounded(1);
    let job = instance
        .jobs
        .start(context, false, move |context| async move { Ok(done.send(work(context, settings.media).await?)?) })?;
    let outcome = instance.attend(&job);
    instance.jobs.forget(&job);
    outcome.and_then(|()| Ok(result.try_recv()?))
}
