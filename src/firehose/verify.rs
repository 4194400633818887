//! Checks the signatures and proofs of a batch's commits. A key costs a request, so only the commits that would be
//! stored or acted on are checked. The rules write nothing, so they run first to show which those are, and run again if a
//! verdict could change their outcome.

use super::keys::Keys;
use super::state::Watch;
use crate::atproto::key::PublicKey;
use crate::atproto::proof::Verdict;
use crate::atproto::repo_event::{Op, RepoEvent};
use crate::atproto::subject::{POST, PROFILE};
use crate::atproto::syntax::Did;
use crate::cpu::compute;
use crate::locks::lock;
use crate::rules::Ruled;
use crate::store::accounts;
use crate::store::rejects::Reject;
use anyhow::Result;
use duckdb::Connection;
use rayon::prelude::*;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

/// Leaving a forged commit out can make a rule match the next. From this run on, all the batch's commits are checked.
const MOST_RUNS: usize = 3;
const LOOKUP_TIMEOUT_AT_A_STOP: Duration = Duration::from_millis(400);

type Events = Arc<Vec<RepoEvent>>;
/// The commits to check, by their index, each with whether a live rule would act on it.
type Wanted = BTreeMap<usize, bool>;

/// Runs the rules on what is not forged, and leaves a verdict on each commit that matters. `None` if the job was stopped
/// in the middle.
pub async fn run_rules(watch: &Arc<Watch>, events: &Events) -> Result<Option<Ruled>> {
    let (automod, stream) = (&watch.automod, watch.plan.cursor_name());
    if !watch.plan.verifies || watch.plan.is_jetstream() {
        return automod.run_on_firehose(Arc::clone(events), stream, false).await;
    }
    let mut keys = watch.keys.lock().await;
    keys.begin_batch(events, &watch.context.net.directory);
    lock(&watch.repeats).begin_batch();
    let (mut wanted, mut runs) = (to_be_stored(watch, events), 0);
    wanted.extend(changing_stored_accounts(watch, events).await?);
    loop {
        runs += 1;
        // A rule that asks for a valid signature shows what it would match only if the first run presumes one.
        let Some(ruled) = automod.run_on_firehose(Arc::clone(events), stream.clone(), runs == 1).await? else {
            return Ok(None);
        };
        for &(index, is_acted_on) in &ruled.concerned {
            *wanted.entry(index).or_default() |= is_acted_on;
        }
        wanted.retain(|index, _| events[*index].awaits_check());
        if runs >= MOST_RUNS && !wanted.is_empty() {
            for index in (0..events.len()).filter(|index| events[*index].awaits_check()) {
                wanted.entry(index).or_default();
            }
        }
        if !wanted.is_empty() && !check(watch, &mut keys, events, &wanted).await? {
            return Ok(None);
        }
        let has_forged = wanted.keys().any(|index| events[*index].is_forged());
        let has_new_statuses = ruled.reads_sig_status && (runs == 1 || !wanted.is_empty());
        if !has_forged && !has_new_statuses {
            return Ok(Some(ruled));
        }
        wanted.clear();
    }
}

fn to_be_stored(watch: &Watch, events: &[RepoEvent]) -> Wanted {
    let is_stored = |event: &RepoEvent| event.ops().iter().any(|op| watch.plan.stores(&event.did, op));
    (0..events.len()).filter(|index| is_stored(&events[*index])).map(|index| (index, false)).collect()
}

/// The commits that may erase or mark stored content, or change a stored opt-out.
async fn changing_stored_accounts(watch: &Watch, events: &Events) -> Result<Wanted> {
    let is_change = |op: &Op| op.collection == PROFILE || (op.collection == POST && op.action == "delete");
    let changing = Vec::from_iter((0..events.len()).filter(|index| events[*index].ops().iter().any(is_change)));
    if changing.is_empty() {
        return Ok(Wanted::new());
    }
    let events = Arc::clone(events);
    let of_known = move |db: &Connection| -> Result<Wanted> {
        let known = accounts::known(db, changing.iter().map(|index| events[*index].did.as_str()))?;
        let stored = changing.iter().filter(|index| known.contains(events[**index].did.as_str()));
        Ok(stored.map(|index| (*index, false)).collect())
    };
    watch.context.store.read(of_known).await
}

/// Gives each wanted commit its verdict, and says so, unless the job was stopped in the middle.
async fn check(watch: &Watch, keys: &mut Keys, events: &Events, wanted: &Wanted) -> Result<bool> {
    let mut lacking = wanted.clone();
    lacking.retain(|index, _| keys.at(*index, &events[*index].did).is_none());
    if !fetch(watch, keys, events, &lacking, false).await {
        return Ok(false);
    }
    let with_keys = Vec::from_iter(wanted.keys().map(|index| (*index, keys.at(*index, &events[*index].did))));
    let mut verdicts = judge(events, with_keys).await?;

    // The key may have changed without a word. If no newer one can be had, the commit stays rejected.
    let mut failed = wanted.clone();
    failed.retain(|index, _| {
        verdicts.get(index) == Some(&Verdict::BadSignature) && keys.may_refresh(&events[*index].did)
    });
    if !failed.is_empty() {
        if !fetch(watch, keys, events, &failed, true).await {
            return Ok(false);
        }
        let mut again = Vec::from_iter(failed.keys().map(|index| (*index, keys.present(&events[*index].did))));
        again.retain(|(_, key)| key.is_some());
        let second_verdicts = judge(events, again).await?;
        verdicts.extend(second_verdicts);
    }
    for (index, verdict) in verdicts {
        let is_repeat = verdict == Verdict::Valid && lock(&watch.repeats).is_repeat(&events[index]);
        if let Some(proof) = &events[index].proof {
            proof.verdict.get_or_init(|| if is_repeat { Verdict::Repeated } else { verdict });
        }
    }
    Ok(true)
}

/// Says whether the batch can go on. A stop is no reason to act on a commit unchecked, so that batch is read again.
async fn fetch(watch: &Watch, keys: &mut Keys, events: &[RepoEvent], wanted: &Wanted, is_refresh: bool) -> bool {
    let (job, directory) = (&watch.context.job, &watch.context.net.directory);
    let (urgent, mut others) = (accounts_of(events, wanted, true), accounts_of(events, wanted, false));
    others.retain(|did| !urgent.contains(did));
    if job.with_grace(LOOKUP_TIMEOUT_AT_A_STOP, keys.fetch(directory, urgent, true, is_refresh)).await.is_none() {
        return false;
    }
    job.with_grace(LOOKUP_TIMEOUT_AT_A_STOP, keys.fetch(directory, others, false, is_refresh)).await;
    true
}

fn accounts_of(events: &[RepoEvent], wanted: &Wanted, is_acted_on: bool) -> HashSet<Did> {
    wanted.iter().filter(|(_, own)| **own == is_acted_on).map(|(index, _)| events[*index].did.clone()).collect()
}

async fn judge(events: &Events, commits: Vec<(usize, Option<PublicKey>)>) -> Result<BTreeMap<usize, Verdict>> {
    let events = Arc::clone(events);
    compute(true, move || {
        commits
            .into_par_iter()
            .filter_map(|(index, key)| Some((index, events[index].proof.as_ref()?.check(key.as_ref()))))
            .collect::<BTreeMap<usize, Verdict>>()
    })
    .await
}

/// For a commit that has failed its check. Its frame is gone, so this keeps its signed block and its records.
pub fn reject_of(event: &RepoEvent) -> Option<Reject> {
    let fault = event.verdict()?.fault()?;
    let reason = format!("the commit of {} fails its check: {fault}", event.did);
    let mut bytes = event.proof.as_ref()?.commit.clone();
    bytes.extend(event.ops().iter().filter_map(|op| op.cbor.as_deref()).flatten());
    Some(Reject { seq: Some(event.seq), reason, bytes })
}
