//! Stores the declaration of every labeler that the relay lists.

use super::declarations::{self, Found, MOST_LABELERS};
use crate::atproto::declaration::COLLECTION;
use crate::atproto::syntax::Did;
use crate::engine::Context;
use anyhow::{Context as _, Result};
use futures_util::{StreamExt, stream};

/// Many hosts are dead, and each of those holds its place until a timeout.
const LOOKUPS_AT_ONCE: usize = 64;

/// Returns what was found of each, in the order of their DIDs.
pub async fn find_labelers(context: &Context) -> Result<Vec<(Did, Found)>> {
    let relay = &context.net.relay;
    let dids = relay.accounts_with(COLLECTION, MOST_LABELERS).await;
    let dids = dids.with_context(|| format!("cannot list the labelers at {}", relay.url))?;
    let (count, mut all) = (dids.len(), Vec::<(Did, Found)>::new());
    if count == MOST_LABELERS {
        context.job.note(format!("only the first {MOST_LABELERS} labelers on the relay's list are looked up"));
    }
    let lookups = dids.into_iter().map(|did| async move { (declarations::fetch(context, &did).await, did) });
    let mut lookups = stream::iter(lookups).buffer_unordered(LOOKUPS_AT_ONCE);
    while let Some((found, did)) = lookups.next().await {
        all.push((did, found?));
        context.job.progress.set(format!("looked up {} of {count} labelers", all.len()));
    }
    all.sort_by(|(left, _), (right, _)| left.as_str().cmp(right.as_str()));
    Ok(all)
}
