//! Erases content on request.

use crate::config::MediaSettings;
use crate::engine::Context;
use crate::hydrate::{self, Erased, Purger};
use crate::locks::lock;
use crate::store::Turn;
use crate::store::deletions::{self, Reason};
use anyhow::{Result, bail};
use std::sync::Arc;

/// `by_handle` are other names of the same records, under which a label may have had them stored.
pub async fn run(
    context: &Arc<Context>,
    media: &MediaSettings,
    subjects: Vec<String>,
    by_handle: Vec<String>,
) -> Result<Erased> {
    let erase = move |db: &duckdb::Connection| {
        deletions::mark(db, &subjects, Reason::Forgotten, true)?;
        let stored_by_handle = hydrate::posts_named_by_handle(db, &subjects)?;
        hydrate::erase(db, &[subjects.clone(), by_handle.clone(), stored_by_handle].concat())
    };
    let erased = context.store.write(Turn::Next, 0, erase).await?;
    remove_blobs(context, media).await?;
    Ok(erased)
}

pub(super) async fn remove_blobs(context: &Arc<Context>, media: &MediaSettings) -> Result<()> {
    let purger = Purger::start(context, media);
    if context.job.stop.run_until_cancelled(purger.catch_up()).await.transpose()? == Some(false) {
        let why = lock(&context.job.notes).join("; ");
        bail!("the rows are erased, but {why}. The next capture, or this call again, completes the removal");
    }
    Ok(())
}
