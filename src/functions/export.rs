//! `skywatch_export(path)`

use super::{Instance, progress};
use crate::dataset::Destination;
use crate::dataset::export::{self, Link, Options, SPLITS, Shares, SplitBy, Summary};
use crate::host::table_function::{Argument, Call, Cell, Row, TableFunction, Type};
use anyhow::{Context, Result, ensure};
use duckdb::Connection;
use std::sync::Arc;

/// A function's own arguments, and then those that choose and split the rows of an export or a training.
macro_rules! with_selection_arguments {
    ($($own:expr),*) => {
        &[
            $($own,)*
            ("labelers", Type::Any),
            ("since", Type::Any),
            ("until", Type::Any),
            ("shares", Type::Any),
            ("split_by", Type::Text),
            ("presumed_negatives", Type::Boolean),
            ("reviewed_negatives", Type::Boolean),
            ("other_label_negatives", Type::Boolean),
            ("negatives_per_positive", Type::Double),
            ("seed", Type::Integer),
            ("links", Type::Any),
            ("group_by", Type::Sql),
            ("include_changed", Type::Boolean),
            ("include_opted_out", Type::Boolean),
            ("database", Type::Text),
        ]
    };
}
pub(super) use with_selection_arguments;

pub struct Export;

impl TableFunction for Export {
    type State = Instance;
    const NAME: &str = "skywatch_export";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = with_selection_arguments![
        ("labels", Type::Any),
        ("context", Type::Boolean),
        ("images", Type::Boolean),
        ("overwrite", Type::Boolean)
    ];
    const COLUMNS: &[(&str, Type)] = &[
        ("kind", Type::Text),
        ("split", Type::Text),
        ("subjects", Type::Integer),
        ("share", Type::Double),
        ("labeled", Type::Integer),
        ("largest_cluster", Type::Integer),
        ("path", Type::Text),
        ("warning", Type::Text),
    ];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let path =
            call.positional_text("the path")?.context("the path is NULL; give a folder or s3://bucket/prefix")?;
        let settings = instance.settings(call)?;
        let destination = Destination::parse(path, &settings)?;
        let images = call.flag("images", false)?.then(|| settings.media.s3.clone());
        let options = Options { images, ..read_options(call, &*instance.pool.lease()?, false)? };
        // The snapshot ends before an upload starts, and is not taken for a destination that is refused.
        let overwrite = call.flag("overwrite", false)?;
        let summary = progress::showing("checking the destination", |progress| {
            destination.write_folder(overwrite, |folder| {
                let written = instance.with_snapshot(call, |db| {
                    export::write(db, &options, folder, progress, &|| instance.free_memory())
                });
                progress.set("putting the files in place");
                written
            })
        })?;
        Ok(file_rows(&summary, destination.to_string().trim_end_matches('/')))
    }
}

/// `adds_negatives` is whether those that nobody has looked at are wanted unless the call says otherwise.
pub fn read_options(call: &Call, db: &Connection, adds_negatives: bool) -> Result<Options> {
    let ratio = |text: &str| {
        let ratio = text.parse::<f64>().ok().filter(|ratio| ratio.is_finite() && *ratio >= 0.0);
        ratio.with_context(|| format!("negatives_per_positive must be 0 or more, not {text}"))
    };
    let negatives_per_positive = call.text("negatives_per_positive")?.map(ratio).transpose()?;
    let (group_by, context) = (call.text("group_by")?.map(str::to_owned), call.flag("context", false)?);
    let ((since, until), adds_negatives) = (call.period(db)?, adds_negatives || negatives_per_positive.is_some());
    Ok(Options {
        labels: choice(call, "labels")?,
        labelers: choice(call, "labelers")?,
        since,
        until,
        shares: call.named.get("shares").map(|shares| Shares::parse(&shares.items())).transpose()?.unwrap_or_default(),
        split_by: call.text("split_by")?.map(SplitBy::parse).transpose()?.unwrap_or_default(),
        presumed_negatives: call.flag("presumed_negatives", adds_negatives)?,
        other_label_negatives: call.flag("other_label_negatives", adds_negatives)?,
        negatives_per_positive,
        seed: call.integer("seed", i64::MIN)?.unwrap_or(0),
        links: Link::choose(call.named.get("links").map(Argument::items), group_by.is_some(), context)?,
        group_by,
        context,
        images: None,
        ignores_own_labels: false,
        reviewed_negatives: call.flag("reviewed_negatives", false)?,
        include_changed: call.flag("include_changed", false)?,
        include_opted_out: call.flag("include_opted_out", false)?,
    })
}

fn choice(call: &Call, name: &str) -> Result<Vec<String>> {
    let Some(argument) = call.named.get(name) else { return Ok(Vec::new()) };
    let items = argument.items();
    ensure!(!items.is_empty(), "{name} is empty; leave it out to export all");
    Ok(items)
}

fn file_rows(summary: &Summary, destination: &str) -> Vec<Row> {
    let count = |count: u64| Cell::Integer(count as i64);
    let mut rows = Vec::new();
    for kind in &summary.kinds {
        for (split, file) in kind.files.iter().enumerate() {
            rows.push(vec![
                kind.name.into(),
                SPLITS[split].into(),
                count(file.subjects),
                kind.share(split).into(),
                count(file.labeled),
                count(file.largest_cluster),
                format!("{destination}/{}/{}.parquet", kind.name, SPLITS[split]).into(),
                (!file.warnings.is_empty()).then(|| file.warnings.join(" ")).into(),
            ]);
        }
    }
    rows
}
