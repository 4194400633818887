//! `skywatch_act([subject])`

use super::Instance;
use crate::actions::{Acted, Action, Order, act};
use crate::atproto::subject::parse_typed;
use crate::config::Through;
use crate::engine::Name;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::hydrate::resolve_names;
use anyhow::{Result, bail, ensure};
use std::collections::HashSet;
use std::sync::Arc;

pub struct Act;

impl TableFunction for Act {
    type State = Instance;
    const NAME: &str = "skywatch_act";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1, 0];
    const NAMED: &[(&str, Type)] = &[
        ("action", Type::Text),
        ("value", Type::Any),
        ("query", Type::Sql),
        ("comment", Type::Text),
        ("expires", Type::Interval),
        ("through", Type::Text),
        ("dry_run", Type::Boolean),
        ("database", Type::Text),
    ];
    const COLUMNS: &[(&str, Type)] = &[
        ("subject", Type::Text),
        ("action", Type::Text),
        ("value", Type::Text),
        ("state", Type::Text),
        ("reason", Type::Text),
    ];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let mut order = Order {
            action: Action::parse_given(call.text("action")?.unwrap_or_default())?,
            value: call.text("value")?.map(str::to_owned),
            comment: call.text("comment")?.map(str::to_owned),
            expires: call.interval("expires", &*instance.pool.lease()?)?,
            through: call.text("through")?.map(Through::parse).transpose()?,
            is_dry_run: call.is_dry_run()?,
        };
        let given = match call.text("query")? {
            Some(_) if call.positional.is_some() => bail!("give subjects or a query, but not both"),
            Some(query) => instance.first_column(call, query)?,
            None => call
                .several("name what to act on: an AT URI, a DID, a handle, a bsky.app link, a list, or query := '…'")?,
        };
        let typed = given.iter().map(|text| parse_typed(text)).collect::<Result<Vec<_>, _>>()?;
        instance.as_job(Name::Act, call, async move |context, _| {
            let (through, mut names, mut seen) =
                (order.check(&context)?, resolve_names(&context, typed).await, HashSet::new());
            ensure!(!context.job.stop.is_cancelled(), "stopped before anything was done");
            names.retain(|name| seen.insert(name.as_ref().unwrap_or_else(|(typed, _)| typed).clone()));
            let mut outcomes =
                act(&context, order.clone(), through, names.iter().flatten().cloned().collect()).await?.into_iter();
            let rows = names.into_iter().filter_map(|name| {
                let (subject, Acted { state, reason }) = match name {
                    Ok(subject) => (subject, outcomes.next()?),
                    Err((typed, fault)) => (typed, Acted { state: "failed".into(), reason: Some(fault.to_string()) }),
                };
                Some(vec![
                    subject.into(),
                    order.action.as_str().into(),
                    order.value.clone().into(),
                    state.into(),
                    reason.into(),
                ])
            });
            Ok(rows.collect())
        })
    }
}
