//! `skywatch_import_labels(labeler)`

use super::Instance;
use crate::capture::LabelerName;
use crate::engine::Name;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::labeler::{Imported, import};
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct ImportLabels;

impl TableFunction for ImportLabels {
    type State = Instance;
    const NAME: &str = "skywatch_import_labels";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[("verify", Type::Boolean), ("last_seq", Type::Integer), ("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[
        ("labels", Type::Integer),
        ("signed_again", Type::Integer),
        ("last_seq", Type::Integer),
        ("message", Type::Text),
    ];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let name = LabelerName::parse(
            call.positional_text("the labeler")?.context("name the labeler: its URL, DID or handle")?,
        )?;
        let (signer, verify) = (instance.settings(call)?.labeler.signer()?, call.flag("verify", true)?);
        let highest = call.integer("last_seq", 1)?;
        let named = Vec::from_iter(if let LabelerName::Url(url) = &name { Some(url.http().clone()) } else { None });
        let Imported { labels, signed_again, last_seq, is_complete } =
            instance.as_job_with(Name::ImportLabels, call, &named, move |context, _| {
                import(context, signer, name, verify, highest)
            })?;
        let message = match is_complete {
            true => {
                "that is all that it has; once it issues no more, call this again, stop it, and start skywatch_serve in its place"
            }
            false => {
                "the labeler has not confirmed that this is all; compare last_seq with its newest, and call this again to go on"
            }
        };
        Ok(vec![vec![labels.into(), signed_again.into(), last_seq.into(), message.into()]])
    }
}
