//! The life of one labeler's stream in a capture.

use super::LabelerName;
use super::feed::{End, Feed, Untrusted};
use super::listen::Position;
use super::state::Capture;
use crate::atproto::syntax::Did;
use crate::engine::{Health, Start, State, source};
use crate::locks::lock;
use crate::net::stream::StreamUrl;
use anyhow::Result;
use std::sync::Arc;
use std::time::Instant;

/// Starts a new feed whenever the labeler has moved, been rebuilt, or had to wait for its allowance.
pub async fn follow(
    capture: Arc<Capture>,
    health: Arc<Health>,
    name: LabelerName,
    untrusted: Option<Arc<Untrusted>>,
) -> Result<()> {
    let (mut start, mut did, mut is_rebuilt) = (capture.plan.start, None, false);
    while let Some(url) = capture.closing.run_until_cancelled(locate(&capture, &health, &name, &mut did)).await {
        if !claim(&capture, &url, untrusted.as_deref()) {
            health.retire();
            break;
        }
        lock(&health.status).source = url.to_string();
        let feed = Feed::open(&capture, &health, url, start, untrusted.clone()).await?;
        if is_rebuilt {
            feed.save(|_| {}).await?;
        }
        let mut position = Position::new(&feed, did.clone());
        tokio::try_join!(
            source::follow(&feed, &mut position, &feed.ending),
            feed.tail_when_behind(),
            feed.sweep_when_due()
        )?;
        if let Some(untrusted) = &untrusted {
            wait_for_allowance(&capture, &health, untrusted).await;
        }
        (start, is_rebuilt) = match position.end {
            End::Closed if capture.closing.is_cancelled() => {
                health.set_state(State::Finishing);
                return feed.sweep_at_end().await;
            }
            End::Rebuilt => (Start::After(0), true),
            End::Closed | End::Moved => (Start::Resume, false),
        };
        lock(&capture.followed).remove(&feed.cursor_name);
    }
    Ok(())
}

/// Says whether the stream is still to be followed. A trusted feed keeps the labels of every `src` on it.
fn claim(capture: &Capture, url: &StreamUrl, untrusted: Option<&Untrusted>) -> bool {
    let mut followed = lock(&capture.followed);
    !followed.contains(&url.to_string()) && followed.insert(Feed::name_of_cursor(url, untrusted))
}

async fn locate(capture: &Capture, health: &Health, name: &LabelerName, did: &mut Option<Did>) -> StreamUrl {
    loop {
        match name.locate(&capture.context.net.directory, did).await {
            Ok(url) => {
                did.iter().for_each(|did| capture.declarations.notice(did.as_str()));
                return url;
            }
            Err(fault) => tokio::time::sleep(health.failed(fault)).await,
        }
    }
}

async fn wait_for_allowance(capture: &Capture, health: &Health, untrusted: &Untrusted) {
    let (wait, most) = {
        let allowance = lock(&untrusted.allowance);
        (allowance.wait(Instant::now()), allowance.labels_a_day)
    };
    if let Some(wait) = wait {
        let why = format!(
            "it has sent over {most} labels in a day (SKYWATCH_UNTRUSTED_LIMIT); a labeler that you name has no limit"
        );
        health.pause(why, wait);
        capture.closing.run_until_cancelled(tokio::time::sleep(wait)).await;
    }
}
