//! What all the jobs on one database share for fetching, so that nothing is fetched twice.

use super::analysis::WantedByJobs;
use super::blob_rows::BlobPolicy;
use super::context_posts::{self, Search};
use super::enqueue::{self, Request};
use super::known_subjects::KnownSubjects;
use super::scheduler::Scheduler;
use super::takedowns::record_takedowns;
use super::uploads::Uploads;
use super::{direct, scheduler};
use crate::atproto::datetime::Time;
use crate::engine::Job;
use crate::locks::lock;
use crate::store::Content;
use crate::store::blobs::BlobState;
use crate::store::labels::Incoming;
use crate::store::queue::{Priority, Queued};
use anyhow::{Result, bail};
use duckdb::Connection;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

/// The engine holds one.
#[derive(Default)]
pub struct Hydrator {
    pub(super) scheduler: Arc<Scheduler>,
    pub(super) uploads: Uploads,
    pub(super) analyses: WantedByJobs,
    known: Mutex<KnownSubjects>,
    /// The jobs that follow a source, and whether each keeps bytes.
    followers: Mutex<Vec<(Weak<Job>, bool)>>,
    blob_outcomes: Mutex<BTreeMap<&'static str, i64>>,
}

impl Hydrator {
    /// Any of the jobs may fetch what another has queued, so they must agree on whether bytes may be kept.
    pub(super) fn admit(&self, job: &Arc<Job>, member: &scheduler::Member) -> Result<()> {
        if matches!(member.scope, scheduler::Scope::Requested | scheduler::Scope::Queued | scheduler::Scope::Urgent) {
            return Ok(());
        }
        let mut followers = lock(&self.followers);
        followers.retain(|(job, _)| job.upgrade().is_some_and(|job| !job.has_ended()));
        let mut others = followers.iter().filter(|(_, keeps)| *keeps != member.keeps_bytes);
        if let Some(other) = others.find_map(|(job, _)| job.upgrade()) {
            bail!(
                "the job {} runs with hydrate_blobs := {}, and the jobs on one database share their fetching; use the same, or another database",
                other.name,
                !member.keeps_bytes
            );
        }
        followers.push((Arc::downgrade(job), member.keeps_bytes));
        Ok(())
    }

    /// Queues the subjects that are new, and again those for which a request brings a reason. What has been fetched
    /// since `fetched_since`, an older label does not have fetched again.
    pub fn enqueue<'a>(
        &self,
        db: &Connection,
        requests: impl Iterator<Item = Request<'a>>,
        fetched_since: Time,
    ) -> Result<Queued> {
        enqueue::enqueue(db, &mut lock(&self.known), requests, fetched_since)
    }

    /// Does for labels of our own what a capture does for those that it stores.
    pub fn enqueue_issued(&self, db: &Connection, labels: &[Incoming]) -> Result<Queued> {
        let now = Time::now();
        let requests = labels.iter().map(|Incoming { label, target, .. }| Request {
            subject: &label.uri,
            target: *target,
            at: label.cts,
            priority: Priority::by_age(label.cts, now),
        });
        record_takedowns(db, labels, |_| false)?;
        self.enqueue(db, requests, now)
    }

    /// Queues as context those of the posts that were never queued or stored.
    pub(super) fn enqueue_context(
        &self,
        db: &Connection,
        uris: &[&str],
        search: Search,
        queued: &mut Queued,
    ) -> Result<()> {
        context_posts::enqueue(db, &mut lock(&self.known), uris, search, queued)
    }

    /// How many blobs have come to each state since the engine started. No table says when a blob did.
    pub fn blob_outcomes(&self) -> BTreeMap<&'static str, i64> {
        lock(&self.blob_outcomes).clone()
    }

    pub(super) fn count_blobs(&self, state: BlobState, count: usize) {
        *lock(&self.blob_outcomes).entry(state.as_str()).or_default() += count as i64;
    }

    /// Tells the running jobs of what a commit has queued.
    pub fn add(&self, queued: Queued) {
        self.scheduler.add(queued);
    }

    /// For requests that must not replace what is stored, since that may be a label's evidence.
    pub fn enqueue_unstored(&self, db: &Connection, requests: Vec<Request>, fetched_since: Time) -> Result<Queued> {
        enqueue::enqueue_unstored(db, &mut lock(&self.known), requests, fetched_since)
    }

    /// Stores subjects with content that needed no fetch. Returns how many were not stored before.
    pub fn store_direct(
        &self,
        db: &Connection,
        items: &[(String, Content)],
        (priority, policy): (Priority, BlobPolicy),
        queued: &mut Queued,
    ) -> Result<usize> {
        direct::store(db, &mut lock(&self.known), items, (priority, policy), queued)
    }
}
