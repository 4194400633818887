//! `skywatch_forget(subject)`

use super::Instance;
use crate::atproto::subject::parse_typed;
use crate::atproto::syntax::Actor;
use crate::dataset::forget;
use crate::engine::{Context, Name};
use crate::host::table_function::{Call, Cell, Row, TableFunction, Type};
use crate::hydrate::resolve_names;
use crate::store::sql::column;
use anyhow::{Result, bail, ensure};
use std::sync::Arc;

pub struct Forget;

impl TableFunction for Forget {
    type State = Instance;
    const NAME: &str = "skywatch_forget";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[
        ("subjects", Type::TextList),
        ("posts", Type::Integer),
        ("profiles", Type::Integer),
        ("records", Type::Integer),
        ("blobs", Type::Integer),
    ];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let given = call.several("name what to forget: an AT URI, a DID, a handle, a bsky.app link, or a list")?;
        if given.is_empty() {
            return Ok(Vec::new());
        }
        let typed = given.iter().map(|text| parse_typed(text)).collect::<Result<Vec<_>, _>>()?;
        instance.as_job(Name::Forget, call, async move |context, settings| {
            let by_handle: Vec<String> = (typed.iter())
                .filter_map(|(actor, path)| match actor {
                    Actor::Handle(handle) if !path.is_empty() => Some(format!("at://{handle}{path}")),
                    _ => None,
                })
                .collect();
            let subjects = by_did(&context, typed).await?;
            ensure!(!subjects.is_empty(), "stopped before anything was erased");
            let erased = forget::run(&context, &settings.media, subjects.clone(), by_handle).await?;
            let counts =
                [erased.posts, erased.profiles, erased.records, erased.blobs].map(|count| Cell::Integer(count as i64));
            Ok(vec![[subjects.into()].into_iter().chain(counts).collect()])
        })
    }
}

/// The handle of a deleted account no longer resolves, so the stored one counts then.
async fn by_did(context: &Context, typed: Vec<(Actor, String)>) -> Result<Vec<String>> {
    let mut subjects = Vec::new();
    for ((actor, path), name) in typed.clone().into_iter().zip(resolve_names(context, typed).await) {
        let (handle, fault) = match (name, actor) {
            (Err((_, fault)), Actor::Handle(handle)) => (handle, fault),
            (name, _) => {
                subjects.extend(name);
                continue;
            }
        };
        let (sql, text) = ("SELECT did FROM profiles WHERE handle = ? AND handle_verified", handle.to_string());
        match &context.store.read(move |db| column::<String>(db, sql, [&text])).await?[..] {
            [did] if !fault.is_transient() => {
                subjects.push(if path.is_empty() { did.clone() } else { format!("at://{did}{path}") })
            }
            _ => bail!("cannot tell whose handle {handle} is ({fault}), so nothing was erased; give the DID"),
        }
    }
    Ok(subjects)
}
