//! Commits what a batch of events implies, together with its cursor.

use super::chunk::Chunk;
use super::jetstream::seen::Seen;
use super::state::Watch;
use super::{deletions, verify};
use crate::atproto::datetime::Time;
use crate::atproto::proof::Verdict;
use crate::atproto::repo_event::{Change, Op, RepoEvent};
use crate::atproto::subject::{POST, PROFILE};
use crate::atproto::syntax::{Did, Handle};
use crate::cpu::compute;
use crate::engine::batch::Limits;
use crate::hydrate::BlobPolicy;
use crate::locks::lock;
use crate::net::Urgency;
use crate::rules;
use crate::store::accounts::HandleCheck;
use crate::store::queue::{Priority, Queued};
use crate::store::remembered::{self, Version};
use crate::store::sql::{column, texts};
use crate::store::{Content, Origin, Turn, accounts, cursors, rejects};
use anyhow::Result;
use duckdb::Connection;
use futures_util::future::join_all;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use tokio::time::{Instant, timeout_at};

const MOST_BYTES: usize = 32 << 20;
const SHORTEST_GATHERING: Duration = Duration::from_millis(100);
/// The rules cost much for each batch, however small. So a trickle gathers this many times as long as they took.
const TRICKLE_FACTOR: u32 = 12;
const TRICKLE_EVENTS: usize = 8000;
const LONGEST_GATHERING: Duration = Duration::from_secs(2);
const HANDLE_TIMEOUT: Duration = Duration::from_secs(3);
const HANDLE_TIMEOUT_AT_A_STOP: Duration = Duration::from_millis(400);

/// What a batch's events mean for the tables.
#[derive(Default)]
struct Effects {
    sampled: Vec<(String, Content)>,
    sampled_profiles: Vec<(String, Content)>,
    remembered: Vec<Version>,
    /// Posts, profile records and accounts.
    deleted: HashSet<String>,
    created: HashSet<String>,
    earliest: Option<Time>,
    /// An account's status, or whether it hides from logged-out readers.
    news: Vec<(Did, Option<String>, Option<bool>)>,
    claimed_handles: HashMap<Did, Option<Handle>>,
}

impl Effects {
    fn note(&mut self, subject: String, is_deleted: bool) {
        if is_deleted {
            self.deleted.insert(subject);
        } else {
            self.deleted.remove(&subject);
            self.created.insert(subject);
        }
    }
}

/// A commit costs far more than an event, so a batch gathers for as long as the last one took, within bounds.
pub fn limits(watch: &Watch) -> Limits {
    let longest = SHORTEST_GATHERING.max(*lock(&watch.gathering));
    Limits { most: MOST_BYTES, longest, pause: longest, urgent_spacing: longest }
}

pub async fn store(watch: Arc<Watch>, chunks: Vec<Chunk>) -> Result<()> {
    // What follows a batch that was cut off by a stop must not move the cursor past it.
    if let Some(batch) = chunks.into_iter().reduce(Chunk::followed_by).filter(|_| !watch.has_dropped_batch.load(SeqCst))
    {
        let (started, is_trickle) = (Instant::now(), batch.events.len() < TRICKLE_EVENTS);
        watch.has_dropped_batch.store(!watch.commit(batch).await?, SeqCst);
        let for_rules = if is_trickle { watch.automod.last_batch_time() * TRICKLE_FACTOR } else { Duration::ZERO };
        *lock(&watch.gathering) = started.elapsed().max(for_rules).min(LONGEST_GATHERING);
    }
    Ok(())
}

impl Watch {
    /// Says whether it was stored.
    async fn commit(self: &Arc<Self>, batch: Chunk) -> Result<bool> {
        let Chunk { events, mut rejects, seen, position, is_reset } = batch;
        let events = Arc::new(events);
        // What is not stored now is read again by the next call.
        let Some(ruled) = verify::run_rules(self, &events).await? else {
            return Ok(false);
        };
        rejects.extend(events.iter().filter_map(verify::reject_of));
        let unchecked = events.iter().filter(|event| event.verdict() == Some(&Verdict::Unchecked)).count();
        let gaps = lock(&self.revisions).count_gaps(&events);
        let watch = Arc::clone(self);
        let effects = compute(true, move || watch.effects_of(&events)).await?;
        let handles = self.check_handles(&effects.claimed_handles).await?;
        let (watch, source) = (Arc::clone(self), self.plan.cursor_name());
        let (url, by_rules) = (lock(&self.health.status).source.clone(), ruled.effects);
        let bytes = effects
            .sampled
            .iter()
            .chain(&effects.sampled_profiles)
            .map(|(_, content)| content.size())
            .chain(effects.remembered.iter().map(|version| version.json.len()))
            .sum();
        let has_deletions = !effects.deleted.is_empty();
        let write = move |db: &Connection| {
            let mut queued = Queued::default();
            let stored = watch.apply(db, &effects, &handles, &mut queued)?;
            let new_work = by_rules.store(db)?;
            // The batch's own events came before the reset, and have just noted their old numbers.
            if is_reset {
                rules::forget_source(db, &source)?;
            }
            position.cursor().map(|cursor| cursors::save(db, &source, &cursor)).transpose()?;
            if let Some(reached) = position.seq.filter(|_| watch.plan.is_jetstream()) {
                Seen::save(db, &seen, Time(reached))?;
            }
            Ok((stored, rejects::store(db, &url, &rejects)?, queued, new_work))
        };
        let (stored, rejected, queued, new_work) = self.context.store.write(Turn::InOrder, bytes, write).await?;
        self.health.rejected(rejected);
        self.fetching.add(queued);
        self.has_deletions.fetch_or(has_deletions, SeqCst);
        if stored > 0 {
            self.new_authors.raise();
        }
        self.automod.take_up(new_work);
        let mut status = lock(&self.health.status);
        (status.stored, status.cursor) = (status.stored + stored as u64, position.seq);
        status.unchecked += unchecked as u64;
        status.revision_gaps += gaps as u64;
        Ok(true)
    }

    fn effects_of(&self, events: &[RepoEvent]) -> Effects {
        let mut effects = Effects { earliest: events.iter().map(|event| event.time).min(), ..Effects::default() };
        for RepoEvent { did, change, .. } in events.iter().filter(|event| !event.is_forged()) {
            match change {
                Change::Commit(ops) => ops.iter().for_each(|op| self.add_op(did, op, &mut effects)),
                Change::Identity { handle } => {
                    self.context.net.directory.forget(did);
                    effects.claimed_handles.insert(did.clone(), handle.clone());
                }
                Change::Account { status } => {
                    if matches!(status.as_str(), "deleted" | "active") {
                        effects.note(did.to_string(), status == "deleted");
                    }
                    effects.news.push((did.clone(), Some(status.clone()), None));
                }
                // It comes when an account moves to another host.
                Change::Sync => self.context.net.directory.forget(did),
            }
        }
        effects
    }

    fn add_op(&self, did: &Did, op: &Op, effects: &mut Effects) {
        let (is_post, is_profile) = (op.collection == POST, op.collection == PROFILE && op.rkey == "self");
        if let Some(profile) = is_profile.then(|| op.record()).flatten() {
            effects.news.push((did.clone(), None, Some(profile.hides_from_logged_out())));
        }
        if self.plan.remember.is_some()
            && (is_post || is_profile)
            && let (Some(cid), Some(json)) = (op.cid, op.json.clone())
        {
            effects.remembered.push(Version { uri: op.uri(did), cid: cid.to_string(), json });
        }
        if !is_post && !is_profile {
            return;
        }
        let uri = op.uri(did);
        effects.note(uri.clone(), op.action == "delete");
        if self.plan.is_sampled(&uri)
            && let Some(record) = op.record()
        {
            let (sampled, content) = if is_post {
                (&mut effects.sampled, Content::of_record(&uri, did, POST, &record))
            } else {
                (&mut effects.sampled_profiles, Content::of_account(did, None, None, Some(&record)))
            };
            sampled.push((uri, content.with_origin(Origin::Sample)));
        }
    }

    /// For the stored profiles among them. An event only says to look again; its own claim stands if that fails.
    /// Sampled profiles have no handle, which spares the directory.
    async fn check_handles(&self, claims: &HashMap<Did, Option<Handle>>) -> Result<Vec<HandleCheck>> {
        if claims.is_empty() {
            return Ok(Vec::new());
        }
        let dids: Vec<String> = claims.keys().map(Did::to_string).collect();
        let with_profiles = move |db: &Connection| match accounts::known(db, dids.iter().map(String::as_str))? {
            known if known.is_empty() => Ok(Vec::new()),
            known => {
                let sql = format!(
                    "SELECT did FROM profiles WHERE origin IS DISTINCT FROM 'sample' AND did IN {}",
                    texts(known)
                );
                column::<String>(db, &sql, [])
            }
        };
        let (stored, directory) = (self.context.store.read(with_profiles).await?, &self.context.net.directory);
        let deadline = Instant::now() + HANDLE_TIMEOUT;
        let as_claimed = |did: &Did, claimed: &Option<Handle>| {
            claimed.is_some().then(|| HandleCheck { did: did.clone(), handle: claimed.clone(), verified: None })
        };
        let check = async |did: &Did, claimed: &Option<Handle>| match timeout_at(
            deadline,
            directory.resolve(did, Urgency::Now),
        )
        .await
        {
            Ok(Ok(document)) => {
                let verified = timeout_at(deadline, directory.is_handle_verified(did, &document, Urgency::Now)).await;
                Some(HandleCheck {
                    did: did.clone(),
                    handle: document.handle.clone(),
                    verified: verified.ok().flatten(),
                })
            }
            _ => as_claimed(did, claimed),
        };
        let (mut checks, mut unchecked) = (Vec::new(), Vec::new());
        for (did, claimed) in claims.iter().filter(|(did, _)| stored.iter().any(|stored| stored == did.as_str())) {
            checks.push(check(did, claimed));
            unchecked.extend(as_claimed(did, claimed));
        }
        let checked = self.context.job.with_grace(HANDLE_TIMEOUT_AT_A_STOP, join_all(checks)).await;
        Ok(checked.map_or(unchecked, |checked| checked.into_iter().flatten().collect()))
    }

    /// Returns how many posts it stored.
    fn apply(&self, db: &Connection, effects: &Effects, handles: &[HandleCheck], queued: &mut Queued) -> Result<usize> {
        if let Some(span) = self.plan.remember.filter(|_| !effects.remembered.is_empty()) {
            remembered::append(db, &effects.remembered, span)?;
            if remembered::trim(db, self.plan.remember_bytes)? {
                self.context.job.note(
                    "SKYWATCH_REMEMBER_LIMIT is reached, so the oldest posts are dropped before their time".into(),
                );
            }
        }
        let [created, deleted] = [&effects.created, &effects.deleted].map(|all| Vec::from_iter(all.iter().cloned()));
        deletions::undo(db, &created, effects.earliest.unwrap_or_default())?;
        let (hydrator, policy) = (&self.fetching.hydrator, BlobPolicy::of(&self.plan.media));
        let stored = hydrator.store_direct(db, &effects.sampled, (Priority::Backlog, policy), queued)?;
        hydrator.store_direct(db, &effects.sampled_profiles, (Priority::Last, policy), queued)?;
        deletions::note(db, &deleted)?;
        if !effects.news.is_empty() {
            let known = accounts::known(db, effects.news.iter().map(|(did, ..)| did.as_str()))?;
            let news = effects.news.iter().filter(|(did, ..)| known.contains(did.as_str()));
            accounts::learn(
                db,
                news.map(|(did, status, hides)| accounts::News {
                    did: did.as_str(),
                    status: status.clone(),
                    hides_from_logged_out: *hides,
                }),
            )?;
        }
        accounts::set_handles(db, handles)?;
        Ok(stored)
    }
}
