//! `skywatch_save_case(account, path := …)`

use super::Instance;
use super::arguments::account;
use crate::dataset::Destination;
use crate::host::table_function::{Call, Cell, Row, TableFunction, Type};
use crate::rules::case::Case;
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct SaveCase;

impl TableFunction for SaveCase {
    type State = Instance;
    const NAME: &str = "skywatch_save_case";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] =
        &[("path", Type::Text), ("latest_posts", Type::Integer), ("overwrite", Type::Boolean)];
    const COLUMNS: &[(&str, Type)] = &[("path", Type::Text), ("did", Type::Text), ("posts", Type::Integer)];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let (actor, settings) =
            (account(call.positional_text("the account")?.unwrap_or_default())?, instance.settings(call)?);
        let path = call.text("path")?.context("say where to write it, as in path := 'case.json'")?;
        let (destination, most_posts) = (Destination::parse(path, &settings)?, call.posts_in_case()?);
        let case = instance.with_net(&settings, async |net| Case::fetch(net, &actor, most_posts).await)?;
        destination.write_file(call.flag("overwrite", false)?, serde_json::to_vec_pretty(&case.to_json())?)?;
        Ok(vec![vec![destination.to_string().into(), case.did.as_str().into(), Cell::Integer(case.posts.len() as i64)]])
    }
}
