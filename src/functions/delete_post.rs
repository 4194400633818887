//! `skywatch_delete_post(uri)`

use super::Instance;
use crate::engine::Name;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::posting::delete_post;
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct DeletePost;

impl TableFunction for DeletePost {
    type State = Instance;
    const NAME: &str = "skywatch_delete_post";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[("dry_run", Type::Boolean), ("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[("uri", Type::Text), ("deleted", Type::Boolean)];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let named = call.positional_text("the post")?.context("give the post's AT URI or bsky.app link")?.to_owned();
        let is_dry_run = call.is_dry_run()?;
        let (uri, was_there) = instance.as_job(Name::DeletePost, call, async move |context, _| {
            context.job.stop.run_until_cancelled(delete_post(&context, &named, is_dry_run)).await.context("stopped")?
        })?;
        Ok(vec![vec![uri.into(), was_there.into()]])
    }
}
