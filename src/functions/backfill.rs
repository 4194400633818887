//! `skywatch_backfill(account)`

use super::Instance;
use super::arguments::account;
use crate::atproto::excerpt;
use crate::atproto::syntax::is_nsid;
use crate::engine::Name;
use crate::host::table_function::{Argument, Call, Cell, Row, TableFunction, Type};
use crate::repo::backfill::{self, Plan, Summary};
use anyhow::{Result, bail, ensure};
use std::sync::Arc;

pub struct Backfill;

impl TableFunction for Backfill {
    type State = Instance;
    const NAME: &str = "skywatch_backfill";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[
        ("collections", Type::Any),
        ("latest_posts", Type::Integer),
        ("all_blobs", Type::Boolean),
        ("hydrate_blobs", Type::Boolean),
        ("database", Type::Text),
    ];
    const COLUMNS: &[(&str, Type)] = &[
        ("did", Type::Text),
        ("records", Type::Integer),
        ("posts", Type::Integer),
        ("stored", Type::Integer),
        ("unreadable", Type::Integer),
        ("blobs", Type::Integer),
    ];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let given = call.several("name an account by its DID or handle, or several in a list")?;
        let actors = given.iter().map(|text| account(text)).collect::<Result<Vec<_>>>()?;
        let collections = call.named.get("collections").map(Argument::items);
        ensure!(
            collections.as_ref().is_none_or(|names| !names.is_empty()),
            "collections is empty; leave it out to store all, or give latest_posts := 0 for the profile alone"
        );
        if let Some(wrong) = collections.iter().flatten().find(|name| !is_nsid(name)) {
            bail!("{} is not a collection's name, such as app.bsky.graph.block", excerpt(wrong));
        }
        let latest_posts = call.integer("latest_posts", 0)?.map(|count| count as usize);
        let all_blobs = call.flag("all_blobs", false)?;
        instance.as_job(Name::Backfill, call, async move |context, settings| {
            let (plan, mut rows) = (Plan { collections, latest_posts, all_blobs, media: settings.media }, Vec::new());
            for actor in &actors {
                let Summary { did, records, posts, stored, unreadable, blobs } =
                    backfill::run(&context, &plan, actor).await?;
                let counts = [records, posts, stored, unreadable].map(|count| Cell::Integer(count as i64));
                rows.push([did.into()].into_iter().chain(counts).chain([blobs.into()]).collect());
            }
            Ok(rows)
        })
    }
}
