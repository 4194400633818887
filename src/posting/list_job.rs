//! Syncs moderation lists: once, or again and again as a job.
//!
//! `replayed` tells how many labels the database's capture has read, for as long as it is behind.

use super::list_sync::{List, Round, Synced, Syncer};
use crate::atproto::datetime::Time;
use crate::engine::{Context, State};
use crate::failure::in_words;
use crate::locks::lock;
use crate::net::{Fault, OwnRepo};
use anyhow::Result;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use tokio::time::sleep;

/// A replay that brings nothing for this long holds up no list.
const STALLED_AFTER: Duration = Duration::from_secs(10);
const REPLAY_POLL: Duration = Duration::from_millis(100);
const LONGEST_WAIT_AFTER_FAILURE: Duration = Duration::from_secs(300);
const LOGIN_PAUSE: Duration = Duration::from_secs(30);
/// Reading a list takes a request for each hundred members, so a larger one is not read in every round.
const LARGE_LIST: usize = 1000;
const LARGE_LIST_READ_EVERY: Duration = Duration::from_secs(3600);

/// Waits for the write budget as often as it has to.
pub async fn sync_list(
    context: &Context,
    list: List,
    is_dry_run: bool,
    replayed: impl Fn() -> Option<u64>,
) -> Result<Synced> {
    let (repo, mut syncer) = (OwnRepo::open(&context.net.xrpc).await?, Syncer::new(context, list, is_dry_run));
    loop {
        wait_for_capture(context, &replayed).await;
        context.job.progress.set("syncing the list");
        let wanted = syncer.list.members.find(context, &repo.did).await?;
        match syncer.round(&repo, &wanted).await? {
            Round::Done(synced) => return Ok(synced),
            Round::PausedUntil(until) => sleep(until.since(Time::now())).await,
        }
    }
}

/// Writes what the budget allows now, and leaves the rest.
pub async fn sync_within_budget(context: &Context, lists: Vec<List>) -> Result<()> {
    let repo = OwnRepo::open(&context.net.xrpc).await?;
    for list in lists {
        let wanted = list.members.find(context, &repo.did).await?;
        Syncer::new(context, list, false).round(&repo, &wanted).await?;
    }
    Ok(())
}

/// It ends only with a fault at the start. Later ones show in the status, and are tried again.
pub async fn keep_lists(
    context: &Context,
    lists: Vec<List>,
    every: Duration,
    replayed: impl Fn() -> Option<u64>,
) -> Result<()> {
    let keep = |list| Kept { syncer: Syncer::new(context, list, false), due: Time(0), last: None };
    let mut all = Vec::from_iter(lists.into_iter().map(keep));
    let repo = log_in(context, &all).await?;
    loop {
        for kept in all.iter_mut().filter(|kept| kept.due <= Time::now()) {
            wait_for_capture(context, &replayed).await;
            match kept.sync(context, &repo, every).await {
                Ok(()) => lock(&kept.syncer.source.status).last_error = None,
                Err(error) if !context.job.is_under_way() => return Err(error),
                Err(error) => kept.note_failure(&error, every.min(LONGEST_WAIT_AFTER_FAILURE)),
            }
            context.job.progress.clear();
            context.job.mark_under_way();
        }
        sleep(all.iter().map(|kept| kept.due.since(Time::now())).min().unwrap_or(every)).await;
    }
}

/// Under `skywatch_run`, only a refusal is final.
async fn log_in(context: &Context, all: &[Kept<'_>]) -> Result<OwnRepo> {
    if !context.job.retries_at_start.load(SeqCst) {
        return OwnRepo::open(&context.net.xrpc).await;
    }
    context.log_in().await?;
    context.job.mark_under_way();
    loop {
        let fault = match OwnRepo::open(&context.net.xrpc).await {
            Ok(repo) => return Ok(repo),
            Err(error) => Fault::from(error),
        };
        let waits = all.iter().map(|kept| kept.syncer.source.failed(fault.clone()));
        sleep(waits.fold(LOGIN_PAUSE, Duration::max)).await;
        context.log_in().await?;
    }
}

/// Halfway through a replay, labels seem to be in force whose negations are still to come.
async fn wait_for_capture(context: &Context, replayed: &impl Fn() -> Option<u64>) {
    let (mut last, mut advanced_at) = (None, Instant::now());
    while let Some(count) = replayed().filter(|_| advanced_at.elapsed() < STALLED_AFTER) {
        if last.replace(count) != Some(count) {
            advanced_at = Instant::now();
        }
        if context.job.in_background {
            context.job.mark_under_way();
        }
        context.job.progress.set("waiting for the capture to catch up");
        sleep(REPLAY_POLL).await;
    }
}

struct Kept<'a> {
    syncer: Syncer<'a>,
    due: Time,
    /// What the last round aimed at, and until when another with that aim would be wasted.
    last: Option<(BTreeSet<String>, Time)>,
}

impl Kept<'_> {
    async fn sync(&mut self, context: &Context, repo: &OwnRepo, every: Duration) -> Result<()> {
        let wanted = self.syncer.list.members.find(context, &repo.did).await?;
        let now = Time::now();
        let next_read = match self.last.take() {
            Some((aim, until)) if aim == wanted && now < until => until,
            _ => match self.syncer.round(repo, &wanted).await? {
                Round::Done(_) => {
                    self.syncer.source.set_state(State::Live);
                    let span = if wanted.len() > LARGE_LIST { LARGE_LIST_READ_EVERY.max(every) } else { every };
                    Time::now().plus(span)
                }
                Round::PausedUntil(until) => until,
            },
        };
        (self.due, self.last) = (Time::now().plus(every).min(next_read), Some((wanted, next_read)));
        Ok(())
    }

    fn note_failure(&mut self, error: &anyhow::Error, wait: Duration) {
        (self.due, self.last) = (Time::now().plus(wait), None);
        let (why, mut status) = (in_words(error), lock(&self.syncer.source.status));
        if status.last_error.as_ref() != Some(&why) {
            tracing::error!("cannot sync the list {}: {why}", self.syncer.list.name);
        }
        (status.state, status.last_error) = (State::Reconnecting { at: self.due }, Some(why));
    }
}
