//! Training sets. The SQL in `sql/export` picks and shapes the rows; the splits and the card are made here.

mod assignment;
mod card;
mod files;
mod folder;
mod options;
mod selection;
mod splits;
mod summary;

pub(super) use folder::holds_export;
pub use options::{Options, SPLITS, Shares, SplitBy};
pub use summary::Summary;

use crate::progress::Progress;
use anyhow::{Context, Result};
use duckdb::Connection;
use std::path::Path;

/// Fills `folder`, which is empty. `db` must be in a transaction, and is left with temporary tables to roll back.
pub fn write(db: &Connection, options: &Options, folder: &Path, progress: &Progress) -> Result<Summary> {
    progress.set("step 1 of 3: choosing the examples");
    selection::select(db, options)?;
    progress.set("step 2 of 3: joining copies, and splitting");
    splits::assign(db, options)?;
    let summary = Summary::read(db, options)?;
    progress.set("step 3 of 3: writing the files");
    files::write(db, &summary, folder)?;
    std::fs::write(folder.join(folder::CARD), card::render(db, options, &summary)?)
        .context("could not write the dataset card")?;
    Ok(summary)
}
