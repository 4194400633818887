//! Takes chunks through the signature check and into the database.

use super::chunk::Chunk;
use super::feed::Feed;
use super::store::store;
use crate::atproto::label::SigStatus;
use crate::engine::batch::Limits;
use crate::engine::source::Sender;
use crate::locks::lock;
use crate::store::{Turn, labelers, rejects};
use anyhow::Result;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

/// A full batch is about 60,000 labels. A commit costs as much as a thousand of them, so live ones are spaced out.
pub const LIMITS: Limits = Limits {
    most: 20 << 20,
    longest: Duration::from_secs(1),
    pause: Duration::from_millis(50),
    urgent_spacing: Duration::from_millis(350),
};

pub async fn send(feed: &Feed, chunks: &Sender<Chunk>, mut chunk: Chunk) {
    feed.count_against_allowance(&chunk);
    if chunk.labels.is_empty() && chunk.rejects.is_empty() && chunk.advance.is_none() {
        return;
    }
    if !chunk.is_live {
        chunk._permit = feed.permit(&feed.capture.shares.backlog).await;
    }
    let capture = Arc::clone(&feed.capture);
    let check = async move {
        if capture.plan.verify {
            chunk.labels = capture.keys.verify(chunk.labels, chunk.is_live).await?;
        }
        Ok(chunk)
    };
    chunks.send_when_done(check).await;
}

pub async fn commit(feed: Arc<Feed>, chunks: Vec<Chunk>) -> Result<()> {
    // Shared, so that it is freed here and not on the writer's time.
    let (capture, merged, mut last_src) = (&feed.capture, Arc::new(Chunk::merge(chunks)), "");
    let mut trusted = HashSet::<String>::new();
    for item in merged.labels.iter().filter(|item| item.status != SigStatus::Invalid) {
        if std::mem::replace(&mut last_src, &item.label.src) != item.label.src {
            capture.declarations.notice(&item.label.src);
            trusted.extend(feed.untrusted.is_none().then(|| item.label.src.clone()));
        }
    }
    let write = {
        let (feed, merged) = (Arc::clone(&feed), Arc::clone(&merged));
        move |db: &duckdb::Connection| {
            let mut stored =
                store(db, &feed.capture.fetching.hydrator, &merged.labels, feed.capture.context.job.started_at)?;
            // The takedowns that it sent while it was untrusted count from now.
            stored.has_takedowns |= labelers::trust(db, &trusted)?;
            let rejected = rejects::store(db, &feed.url.to_string(), &merged.rejects)?;
            merged.advance.map(|advance| feed.save_in(db, |cursor| advance.apply(cursor))).transpose()?;
            Ok((stored, rejected))
        }
    };
    let turn = if merged.is_live { Turn::Next } else { Turn::InOrder };
    let (stored, rejected) = capture.context.store.write(turn, merged.bytes, write).await?;
    feed.health.rejected(rejected);
    let mut status = lock(&feed.health.status);
    status.stored += stored.new as u64;
    if let Some(advance) = merged.advance {
        let mut cursor = lock(&feed.cursor);
        advance.apply(&mut cursor);
        status.cursor = Some(cursor.seq);
    }
    drop(status);
    capture.follow_up(stored);
    Ok(())
}
