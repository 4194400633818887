//! One round of syncing a moderation list.
//!
//! Each round compares with what the PDS holds, so there is nothing to remember across a kill or a lost answer.

use super::budget::{Budget, CREATE_POINTS, refund, spend};
use super::list_changes::{Change, LIST_ITEM, changes, is_drastic};
use super::members::Members;
use super::retry::{attempts_at, retried, wait_after};
use crate::atproto::datetime::Time;
use crate::atproto::{excerpt, fingerprint, tid};
use crate::engine::{Context, Health, State};
use crate::locks::lock;
use crate::net::{Fault, OwnRepo};
use crate::store::{Turn, post_keys};
use anyhow::{Context as _, Result, ensure};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

const LIST: &str = "app.bsky.graph.list";
const MODERATION: &str = "app.bsky.graph.defs#modlist";
const MAX_NAME_BYTES: usize = 64;
const MAX_WRITES_PER_BATCH: usize = 200;

/// What a list should be.
#[derive(Clone)]
pub struct List {
    pub name: String,
    pub members: Members,
    /// Lets the next sync remove most of it.
    pub is_forced: bool,
}

impl List {
    pub fn new(name: &str, members: Members, is_forced: bool) -> Result<Self> {
        let name = name.trim().to_owned();
        let bytes = name.len();
        ensure!((1..=MAX_NAME_BYTES).contains(&bytes), "a list's name takes 1 to {MAX_NAME_BYTES} bytes, not {bytes}");
        Ok(Self { name, members, is_forced })
    }
}

/// The counts are of accounts.
pub struct Synced {
    /// `None` in a dry run, for a list that is yet to be made.
    pub uri: Option<String>,
    pub added: usize,
    pub removed: usize,
    pub members: usize,
}

pub enum Round {
    Done(Synced),
    /// The write budget, or the PDS, allows no more until then.
    PausedUntil(Time),
}

/// Lists take turns, since they spend one budget.
#[derive(Default)]
struct Turns(tokio::sync::Mutex<()>);

pub struct Syncer<'a> {
    context: &'a Context,
    pub list: List,
    pub source: Arc<Health>,
    is_dry_run: bool,
    /// The members before the first write of the sync that is under way.
    before: Option<BTreeSet<String>>,
    changes_left: usize,
    has_told_time: bool,
}

impl<'a> Syncer<'a> {
    pub fn new(context: &'a Context, list: List, is_dry_run: bool) -> Self {
        let source = Health::new(list.name.clone(), &context.job);
        Self { context, list, source, is_dry_run, before: None, changes_left: usize::MAX, has_told_time: false }
    }

    /// Writes until the list holds `wanted`, or the budget is spent.
    pub async fn round(&mut self, repo: &OwnRepo, wanted: &BTreeSet<String>) -> Result<Round> {
        let turns = self.context.engine.shared::<Turns>();
        let (_turn, mut failures) = (turns.0.lock().await, 0);
        loop {
            let left_before = self.changes_left;
            let error = match self.attempt(repo, wanted).await {
                Ok(round) => return Ok(round),
                Err(error) => error,
            };
            failures = if self.changes_left < left_before { 1 } else { failures + 1 };
            let fault = error.downcast_ref::<Fault>();
            if let Some(fault @ Fault::Throttled { until, .. }) = fault {
                self.source.note(fault.to_string());
                return Ok(Round::PausedUntil(*until));
            }
            match fault.and_then(|fault| wait_after(failures, fault)) {
                Some(wait) => tokio::time::sleep(wait).await,
                None => return Err(error),
            }
        }
    }

    async fn attempt(&mut self, repo: &OwnRepo, wanted: &BTreeSet<String>) -> Result<Round> {
        let (mut uri, items) = read(repo, &self.list.name).await.context("cannot read the list")?;
        let present = BTreeSet::from_iter(items.values().cloned());
        let (leaving, members) = (present.difference(wanted).count(), present.len());
        ensure!(
            self.list.is_forced || !is_drastic(leaving, members),
            "this would remove {leaving} of the {members} members of {}, so nothing was changed; if that is meant, call skywatch_sync_list with force := true",
            excerpt(&self.list.name)
        );
        let before = self.before.get_or_insert(present);
        let (added, removed) = (wanted.difference(before).count(), before.difference(wanted).count());
        let changes = changes(&items, wanted);
        self.changes_left = changes.len();
        if uri.is_none() && !self.is_dry_run {
            uri = Some(self.create(repo).await.context("cannot create the list")?);
        }
        self.tell_time(repo, &changes).await?;
        if let Some(uri) = uri.as_deref().filter(|_| !self.is_dry_run) {
            if !changes.is_empty() {
                self.source.set_state(State::Replaying);
            }
            if self.context.job.in_background {
                self.context.job.mark_under_way();
            }
            if let Some(until) = self.write(repo, uri, &changes).await.context("cannot write to the list")? {
                return Ok(Round::PausedUntil(until));
            }
        }
        (self.before, self.list.is_forced, self.has_told_time) = (None, false, false);
        lock(&self.source.status).notes.clear();
        Ok(Round::Done(Synced { uri, added, removed, members: wanted.len() }))
    }

    /// The key is stored first, since the request of a call that was stopped may still be on its way.
    async fn create(&self, repo: &OwnRepo) -> Result<String> {
        let (store, created_at) = (&self.context.store, Time::now().to_string());
        let record = json!({ "$type": LIST, "name": self.list.name, "purpose": MODERATION, "createdAt": created_at });
        let key = attempts_at(repo, None, fingerprint(&[LIST.as_bytes(), self.list.name.as_bytes()]));
        let rkey = store.write(Turn::Next, 0, move |db| post_keys::reserve(db, &key, &tid::now())).await?;
        spend(self.context, repo, CREATE_POINTS).await?;
        let is_taken = match retried(|| repo.create(LIST, &rkey, &record)).await {
            Ok(()) => false,
            Err(fault) if fault.name() == "InvalidSwap" => true,
            Err(fault) => return Err(fault.into()),
        };
        let (uri, did) = (repo.uri(LIST, &rkey), repo.did.to_string());
        store.write(Turn::Next, 0, move |db| post_keys::release(db, &did, &rkey)).await?;
        // The next attempt reads the lists again, and sees whether that one has this name.
        if is_taken { Err(Fault::Failed("an earlier attempt has made a list".into()).into()) } else { Ok(uri) }
    }

    /// Says how long the changes will take, if the budget will hold them up.
    async fn tell_time(&mut self, repo: &OwnRepo, changes: &[Change]) -> Result<()> {
        let budget = Budget::load(self.context, repo).await?.for_additions();
        let span = budget.time_for(changes.iter().map(Change::points).sum(), Time::now());
        if !span.is_zero() {
            let words = format!("{} changes will take about {}", changes.len(), in_words(span));
            let reason = format!("{words}, to stay inside the PDS's write budget");
            if !std::mem::replace(&mut self.has_told_time, true) {
                tracing::warn!("{}: {reason}", self.list.name);
            }
            lock(&self.source.status).notes = vec![reason];
            self.context.job.progress.set(words);
        }
        Ok(())
    }

    /// Returns when to go on, if the budget runs out.
    async fn write(&mut self, repo: &OwnRepo, uri: &str, mut changes: &[Change]) -> Result<Option<Time>> {
        while let Some(first) = changes.first() {
            // Additions can take days, and the removals that were forced are over by then.
            self.list.is_forced &= !first.is_addition();
            let (budget, now) = (Budget::load(self.context, repo).await?, Time::now());
            let budget = if first.is_addition() { budget.for_additions() } else { budget };
            let alike = changes.iter().take(MAX_WRITES_PER_BATCH).take_while(|next| next.points() == first.points());
            let most = alike.count() as i64;
            let count = most.min(budget.room(now) / first.points());
            if count == 0 {
                // Going on means reading the list again, which is not worth it for less than a batch.
                return Ok(Some(budget.next_room(most * first.points(), now)));
            }
            let (batch, rest) = changes.split_at(count as usize);
            let writes = Vec::from_iter(batch.iter().map(|change| change.to_write(uri)));
            let spent_at = spend(self.context, repo, count * first.points()).await?;
            let outcome = repo.apply(&writes).await;
            if matches!(outcome, Err(Fault::Throttled { .. })) {
                refund(self.context, repo, spent_at).await?;
            }
            outcome?;
            lock(&self.source.status).stored += batch.len() as u64;
            (changes, self.changes_left) = (rest, rest.len());
        }
        Ok(None)
    }
}

/// The URI of the login's moderation list of that name, and the subject of each of its items by record key.
async fn read(repo: &OwnRepo, name: &str) -> Result<(Option<String>, BTreeMap<String, String>)> {
    let is_it = |list: &Value| (list["name"] == name && list["purpose"] == MODERATION).then_some(());
    let mut lists = repo.records(LIST, is_it).await?;
    let count = lists.len();
    ensure!(count <= 1, "the account has {count} moderation lists named {}; rename all but one", excerpt(name));
    let Some((rkey, ())) = lists.pop_first() else { return Ok((None, BTreeMap::new())) };
    let uri = repo.uri(LIST, &rkey);
    let subject = |item: &Value| item["subject"].as_str().filter(|_| item["list"] == uri.as_str()).map(str::to_owned);
    let items = repo.records(LIST_ITEM, subject).await?;
    Ok((Some(uri), items))
}

fn in_words(span: Duration) -> String {
    let (count, unit) = match span.as_secs_f64() {
        seconds if seconds < 90.0 => (seconds.ceil(), "second"),
        seconds if seconds < 3570.0 => (seconds / 60.0, "minute"),
        seconds if seconds < 172_800.0 => (seconds / 3600.0, "hour"),
        seconds => (seconds / 86_400.0, "day"),
    };
    format!("{} {unit}{}", count.round(), if count < 1.5 { "" } else { "s" })
}
