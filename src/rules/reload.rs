//! The job that keeps the database's rules those of a file.

use super::changes::Change;
use super::file::{Loaded, RulesFile, Stamp};
use crate::atproto::datetime::Time;
use crate::engine::{Context, Health, State};
use crate::locks::lock;
use crate::store::Turn;
use anyhow::Result;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// What broke a load may lie outside the files, as a missing table does.
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// Loads the file now, and whenever it or one of its lists has changed. A broken one leaves the rules as they are.
pub async fn keep_loaded(context: Arc<Context>, path: PathBuf) -> Result<()> {
    let (job, health) = (&context.job, Health::new(path.display().to_string(), &context.job));
    while !job.stop.is_cancelled() {
        let (started, mut stamps) = (Instant::now(), vec![Stamp::of(&path)]);
        let outcome = load(&context, &path, &mut stamps).await;
        // A load holds the writer, so retries may take only a small share of its time.
        let retry_after = outcome.is_err().then(|| RETRY_AFTER.max(started.elapsed() * 20));
        report(&health, outcome, retry_after.unwrap_or_default());
        job.mark_under_way();
        job.stop.run_until_cancelled(wait_for_change(&stamps, retry_after)).await;
    }
    Ok(())
}

async fn load(context: &Context, path: &Path, stamps: &mut Vec<Stamp>) -> Result<Vec<Loaded>> {
    let path = path.to_owned();
    let file = tokio::task::spawn_blocking(move || RulesFile::read(&path)).await??;
    stamps.clone_from(&file.stamps);
    context.store.write(Turn::Next, 0, move |db| file.reload(db)).await
}

fn report(health: &Health, outcome: Result<Vec<Loaded>>, retry_after: Duration) {
    let mut status = lock(&health.status);
    match outcome {
        Ok(loaded) => {
            tracing::info!("loaded the rules of {}", status.source);
            for Loaded { name, kind, change, warnings, .. } in &loaded {
                match change {
                    Change::Unchanged => {}
                    Change::Dropped => tracing::warn!("the {kind} {name} is dropped, since the rules file lacks it"),
                    _ => tracing::info!("the {kind} {name} is {}", change.as_str()),
                }
                warnings.iter().for_each(|warning| tracing::warn!("the {kind} {name}: {warning}"));
            }
            status.stored = loaded.iter().filter(|one| one.rule.is_some()).count() as u64;
            (status.state, status.last_error) = (State::Live, None);
        }
        Err(error) => {
            let why = crate::failure::in_words(&error);
            // The writer's own words say nothing of the file.
            let why = why.split_once(": line ").map_or(why.clone(), |(_, rest)| format!("line {rest}"));
            if status.last_error.as_ref() != Some(&why) {
                tracing::error!("the rules file cannot be loaded, so the last good rules stay: {why}");
            }
            (status.state, status.last_error) = (State::Reconnecting { at: Time::now().plus(retry_after) }, Some(why));
        }
    }
}

/// Waits until the files have stopped changing too, since half of a file that is being saved would drop rules.
async fn wait_for_change(read: &[Stamp], retry_after: Option<Duration>) {
    let (since, mut last) = (Instant::now(), read.to_vec());
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        let now: Vec<Stamp> = read.iter().map(|stamp| Stamp::of(&stamp.path)).collect();
        if now == last && (now != read || retry_after.is_some_and(|wait| since.elapsed() >= wait)) {
            return;
        }
        last = now;
    }
}
