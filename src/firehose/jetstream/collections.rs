//! Works out which collections to ask Jetstream for, and keeps that current as the rules and the tables change.

use crate::atproto::subject::{POST, PROFILE};
use crate::firehose::deletions;
use crate::firehose::state::Watch;
use crate::locks::lock;
use anyhow::Result;
use std::sync::Arc;
use std::time::Duration;

const PAUSE: Duration = Duration::from_secs(1);

pub async fn update(watch: &Watch) -> Result<()> {
    let mut needed = watch.automod.collections().await?;
    // Stored content needs them too, for its deletions and opt-outs.
    if let Some(needed) = &mut needed
        && (watch.plan.keeps_content() || watch.context.store.read(deletions::has_content).await?)
    {
        needed.extend([POST, PROFILE].map(str::to_owned));
    }
    *lock(&watch.collections) = watch.filter.collections_to_ask(needed);
    Ok(())
}

pub async fn keep_updating(watch: Arc<Watch>) -> Result<()> {
    while watch.closing.run_until_cancelled(tokio::time::sleep(PAUSE)).await.is_some() {
        update(&watch).await?;
    }
    Ok(())
}
