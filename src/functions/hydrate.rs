//! `skywatch_hydrate([uri])`

use super::Instance;
use crate::atproto::subject::parse_typed;
use crate::engine::Name;
use crate::host::table_function::{Call, Cell, Row, TableFunction, Type};
use crate::hydrate::{Hydrator, Named, fetch_everything, fetch_named};
use crate::store::subjects::{self, SubjectRow};
use anyhow::Result;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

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
            Some(_) => named(
                instance,
                call,
                &call.several("the subject is NULL or empty; to fetch all that is pending, pass no argument")?,
            ),
        }
    }
}

fn named(instance: &Instance, call: &Call, given: &[String]) -> Result<Vec<Row>> {
    let typed = given.iter().map(|text| parse_typed(text)).collect::<Result<Vec<_>, _>>()?;
    instance.as_job(Name::Hydrate, call, async move |context, settings| {
        let names = fetch_named(&context, &settings.media, typed).await?;
        let resolved: Vec<String> = names.iter().flatten().cloned().collect();
        let stored = context.store.read(move |db| subjects::find(db, &resolved)).await?;
        let mut stored: HashMap<String, SubjectRow> =
            stored.into_iter().map(|row| (row.subject.clone(), row)).collect();
        let mut unresolved = HashSet::new();
        let row_for = |name: Named| match name {
            Ok(subject) => stored.remove(&subject).map(|row| {
                vec![
                    subject.into(),
                    (*row.state).into(),
                    row.reason.into(),
                    Cell::Integer(row.position.attempts.into()),
                ]
            }),
            Err((typed, fault)) => unresolved
                .insert(typed.clone())
                .then(|| vec![typed.into(), fault.state().into(), fault.to_string().into(), Cell::Integer(1)]),
        };
        Ok(names.into_iter().filter_map(row_for).collect())
    })
}

fn whole_queue(instance: &Instance, call: &Call) -> Result<Vec<Row>> {
    instance.as_job(Name::Hydrate, call, async move |context, settings| {
        let hydrator = context.engine.shared::<Hydrator>();
        let before = hydrator.blob_outcomes();
        fetch_everything(&context, &settings.media).await?;
        let since = context.job.started_at;
        let mut counts = context.store.read(move |db| subjects::outcomes_since(db, since)).await?;
        for (state, total) in hydrator.blob_outcomes() {
            let count = total - before.get(state).copied().unwrap_or(0);
            if (settings.media.keep_bytes || settings.media.analyzes_images()) && count > 0 {
                counts.push((format!("blob_{state}"), count));
            }
        }
        Ok(counts.into_iter().map(|(state, count)| vec![state.into(), count.into()]).collect())
    })
}
