//! A job's part in fetching: it claims rows from the database's scheduler, runs a task for each, and commits their outcomes.

use super::analysis::Wanted;
use super::analysis_rows;
use super::appview::PostBatches;
use super::blob::Downloads;
use super::blob_rows::{self, BlobOutcome, BlobPolicy};
use super::content::{self, SubjectOutcome};
use super::context_posts::{self, Search};
use super::handle::QUICK_CHECKS_AT_ONCE;
use super::hydrator::Hydrator;
use super::opt_outs::OptOuts;
use super::purge::Purger;
use super::scheduler::{Claim, Claimed, Member, Scheduler, Scope};
use super::subject;
use super::worker::Worker;
use crate::atproto::datetime::Time;
use crate::config::MediaSettings;
use crate::engine::batch::{self, Limits};
use crate::engine::{Context, Wakeup};
use crate::media::storage::Storage;
use crate::store::blobs::BlobState;
use crate::store::queue::{self, Queue, Queued};
use crate::store::{Content, Origin, Turn, remembered};
use anyhow::Result;
use duckdb::Connection;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

/// Finds work that another process has left in the queues, and drops what is no longer remembered.
const SURVEY_EVERY: Duration = Duration::from_secs(300);
/// Handles are checked a few a second, so a call waits only this long for them once its content is in.
const WAIT_FOR_HANDLES: Duration = Duration::from_secs(30);
/// The shortest and the longest pause between two searches for context, which otherwise get a twentieth of the time.
const CONTEXT_PAUSE: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(30));
/// Outcomes that nobody waits for are gathered, since a commit costs far more than a row.
const COMMITS: Limits = Limits {
    most: 2000,
    longest: Duration::from_millis(250),
    pause: Duration::from_millis(110),
    urgent_spacing: Duration::from_millis(40),
};

pub struct Fetching {
    context: Arc<Context>,
    pub hydrator: Arc<Hydrator>,
    pub purger: Arc<Purger>,
    /// `None` for a job that fetches nothing. That still removes the media that must go.
    member: Option<Arc<Member>>,
    started: Instant,
    /// It is looking for work in the tables.
    is_surveying: AtomicBool,
    has_queued: AtomicBool,
    /// For a job that looks after context: some may be lacking, or its authors' opt-outs unknown.
    context_is_due: Option<Wakeup>,
    ending: CancellationToken,
    /// Set once the last outcomes are stored.
    ended: CancellationToken,
}

enum Outcome {
    Subject(Box<SubjectOutcome>),
    Blob(Box<BlobOutcome>),
}

impl batch::Item for (Claimed, Outcome) {
    fn is_urgent(&self) -> bool {
        match &self.1 {
            Outcome::Subject(outcome) => outcome.row.position.priority.is_urgent(),
            Outcome::Blob(outcome) => outcome.row.position.priority.is_urgent(),
        }
    }
}

type Outcomes = mpsc::Sender<(Claimed, Outcome)>;

impl Fetching {
    /// Logs in and opens the blob storage, as far as the settings ask for them. `None` if the job is stopped meanwhile.
    pub async fn start(
        context: &Arc<Context>,
        media: &MediaSettings,
        scope: Option<Scope>,
    ) -> Result<Option<Arc<Self>>> {
        let (hydrator, job) = (context.engine.shared::<Hydrator>(), &context.job);
        let (member, mut storage) = (scope.map(|scope| Member { scope, keeps_bytes: media.keep_bytes }), None);
        if media.analyzes_images() {
            let Some(joined) = job.stop.run_until_cancelled(hydrator.analyses.join(context, media)).await else {
                return Ok(None);
            };
            joined?;
        }
        if let Some(member) = &member {
            hydrator.admit(job, member)?;
            let open = async { if media.keep_bytes { Storage::open(media).await.map(Some) } else { Ok(None) } };
            let Some(ready) = job.stop.run_until_cancelled(async { tokio::try_join!(open, context.log_in()) }).await
            else {
                return Ok(None);
            };
            storage = ready?.0;
        }
        let fetching = Arc::new(Self {
            context: Arc::clone(context),
            purger: Purger::start(context, media),
            is_surveying: AtomicBool::new(member.is_some()),
            member: member.map(|member| hydrator.scheduler.join(member)),
            hydrator,
            started: Instant::now(),
            has_queued: AtomicBool::new(false),
            context_is_due: (media.fetch_context && matches!(scope, Some(Scope::Queued | Scope::Everything)))
                .then(Wakeup::default),
            ending: job.stop.child_token(),
            ended: CancellationToken::new(),
        });
        fetching.spawn_parts(Downloads::new(storage, &media.s3), BlobPolicy::of(media), Wanted::of(media));
        Ok(Some(fetching))
    }

    fn spawn_parts(self: &Arc<Self>, downloads: Downloads, policy: BlobPolicy, wanted: Wanted) {
        let (job, (outcomes, mut to_commit)) = (&self.context.job, mpsc::channel(COMMITS.most));
        if let Some(member) = &self.member {
            let worker = Worker {
                context: Arc::clone(&self.context),
                hydrator: Arc::clone(&self.hydrator),
                policy,
                appview: PostBatches::start(&self.context),
                quick_checks: Semaphore::new(QUICK_CHECKS_AT_ONCE),
            };
            let tools = (Arc::new(worker), Arc::new(downloads), outcomes);
            job.spawn_until(&self.ending, Arc::clone(self).keep_queues(member.scope, policy, wanted));
            for (table, urgent) in Queue::ALL.into_iter().flat_map(|table| [(table, true), (table, false)]) {
                let (this, member, tools) = (Arc::clone(self), Arc::clone(member), tools.clone());
                job.spawn_until(&self.ending, async move {
                    loop {
                        this.start_tasks(this.hydrator.scheduler.next_claim(&member, table, urgent).await, &tools)
                            .await?;
                    }
                });
            }
        }
        let this = Arc::clone(self);
        // It ends when the tasks do, which hold the senders.
        job.spawn(async move {
            let _ended = this.ended.clone().drop_guard();
            let outcomes =
                futures_util::stream::poll_fn(|context| to_commit.poll_recv(context).map(|item| item.map(Ok)));
            batch::gather(outcomes, || COMMITS, |batch| this.commit(batch, policy)).await
        });
    }

    pub fn is_on(&self) -> bool {
        self.member.is_some()
    }

    /// Tells of what a commit of this job has queued.
    pub fn add(&self, queued: Queued) {
        if queued.needs_purge {
            self.purger.request();
        }
        if queued.may_lack_context {
            self.look_after_context();
        }
        self.has_queued.fetch_or(!queued.host_queues.is_empty(), SeqCst);
        self.hydrator.scheduler.add(queued);
    }

    /// No fetch is under way or due.
    pub fn is_drained(&self) -> bool {
        let is_idle = |member: &Arc<Member>| !self.is_surveying.load(SeqCst) && self.hydrator.scheduler.is_idle(member);
        self.member.as_ref().is_none_or(is_idle) && self.context_is_due.as_ref().is_none_or(Wakeup::is_served)
    }

    fn look_after_context(&self) {
        if let Some(is_due) = &self.context_is_due {
            is_due.raise();
        }
    }

    /// The same, but for checks of handles that have had their time.
    pub fn is_idle(&self) -> bool {
        self.is_drained() || self.has_waited_for_handles()
    }

    fn has_waited_for_handles(&self) -> bool {
        self.is_on() && self.hydrator.scheduler.only_handles_for(self.started) > Some(WAIT_FOR_HANDLES)
    }

    /// Whether another job that fetches everything is running.
    pub fn has_company(&self) -> bool {
        self.member.as_ref().is_some_and(|member| self.hydrator.scheduler.is_covered_by_another(member))
    }

    /// For a job that need not wait for another's work, unless it has queued some itself.
    pub fn is_own_work_done(&self) -> bool {
        self.is_idle() || (!self.has_queued.load(SeqCst) && self.has_company())
    }

    /// Waits until the tables' work has been found.
    pub async fn surveyed(&self) {
        self.context.job.until(|| !self.is_surveying.load(SeqCst)).await;
    }

    /// Stores the outcomes that are in, and leaves the rest in the queue.
    pub async fn end(&self) -> Result<()> {
        if !self.ending.is_cancelled() && self.has_waited_for_handles() {
            let note = "some handles are still unchecked; the next capture checks them, as does skywatch_hydrate()";
            self.context.job.note(note.into());
        }
        self.ending.cancel();
        self.member.iter().for_each(|member| self.hydrator.scheduler.leave(member));
        self.ended.cancelled().await;
        self.purger.finish().await
    }

    /// Finds what waits in the database, and puts retries back in line as they fall due.
    async fn keep_queues(self: Arc<Self>, scope: Scope, policy: BlobPolicy, wanted: Wanted) -> Result<()> {
        let (store, scheduler) = (&self.context.store, &self.hydrator.scheduler);
        scheduler.add(store.read(queue::survey).await?);
        if matches!(scope, Scope::Queued | Scope::Everything) {
            let catch_up =
                move |db: &Connection| remembered::expire(db).and_then(|()| blob_rows::queue_lacking(db, policy));
            let withheld = store.write(Turn::InOrder, 0, catch_up).await?;
            self.hydrator.count_blobs(BlobState::Withheld, withheld);
            if policy.analyzes_images {
                let job = Arc::clone(&self.context.job);
                let fill_in = move |db: &Connection| {
                    analysis_rows::queue_lacking(db, &wanted.load(db, &job)?, policy.keep_taken_down)
                };
                store.write(Turn::InOrder, 0, fill_in).await?;
            }
            scheduler.add(store.read(queue::survey).await?);
        }
        if self.context_is_due.is_some() {
            let last_label = self.queue_context(0).await?;
            self.look_after_context();
            self.context.job.spawn_until(&self.ending, Arc::clone(&self).keep_context(last_label));
        }
        if matches!(scope, Scope::Requested | Scope::Queued) {
            self.is_surveying.store(false, SeqCst);
            return Ok(());
        }
        let mut surveyed = Instant::now();
        loop {
            if scheduler.is_retry_due() {
                self.is_surveying.store(true, SeqCst);
                let mut released = Released(Arc::clone(scheduler), Queued::default());
                store.write(Turn::InOrder, 0, move |db| released.release(db)).await?;
            }
            if surveyed.elapsed() > SURVEY_EVERY {
                store.write(Turn::InOrder, 0, remembered::expire).await?;
                scheduler.add(store.read(queue::survey).await?);
                surveyed = Instant::now();
            }
            self.is_surveying.store(false, SeqCst);
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }

    /// Does what takes a scan of the posts, now and then rather than for each batch.
    async fn keep_context(self: Arc<Self>, mut last_label: i64) -> Result<()> {
        let Some(is_due) = &self.context_is_due else { return Ok(()) };
        let mut opt_outs = OptOuts::of(Origin::Context);
        loop {
            let serving = tokio::time::timeout(opt_outs.retry_after().unwrap_or(SURVEY_EVERY), is_due.next()).await;
            let started = Instant::now();
            last_label = self.queue_context(last_label).await?;
            let mut search_time = started.elapsed();
            search_time += opt_outs.learn(&self.context).await?;
            drop(serving);
            tokio::time::sleep((search_time * 20).clamp(CONTEXT_PAUSE.0, CONTEXT_PAUSE.1)).await;
        }
    }

    /// Queues the context that stored posts lack, if they have a label after the id `after`. Returns the last label's id.
    async fn queue_context(&self, after: i64) -> Result<i64> {
        let store = &self.context.store;
        loop {
            let (uris, last_label) = store.read(move |db| context_posts::lacking(db, after)).await?;
            if uris.is_empty() {
                return Ok(last_label);
            }
            let (hydrator, is_full) = (Arc::clone(&self.hydrator), uris.len() == context_posts::PAGE);
            let write = move |db: &Connection| {
                let (uris, mut queued) = (Vec::from_iter(uris.iter().map(String::as_str)), Queued::default());
                hydrator.enqueue_context(db, &uris, Search::Tables, &mut queued).map(|()| queued)
            };
            let queued = store.write(Turn::InOrder, 0, write).await?;
            let is_done = !is_full || queued.host_queues.is_empty();
            self.add(queued);
            if is_done {
                return Ok(last_label);
            }
        }
    }

    async fn start_tasks(&self, claim: Claim, tools: &(Arc<Worker>, Arc<Downloads>, Outcomes)) -> Result<()> {
        let (Context { job, store, .. }, policy) = (&*self.context, tools.0.policy);
        let (queue, after, most) = (claim.queue.clone(), claim.after, claim.most);
        // The committer is gone only when the job is ending.
        let hand_in = async |outcomes: Outcomes, outcome| outcomes.send(outcome).await.or(Ok(()));
        if queue.queue == Queue::Subjects {
            let tasks = store.read(move |db| subject::next_tasks(db, &queue, after, most)).await?;
            for (claimed, permit, task) in claim.admit(tasks, |task| task.row.position.id) {
                let (worker, _, outcomes) = tools.clone();
                job.spawn_until(&self.ending, async move {
                    hand_in(
                        outcomes,
                        (claimed, Outcome::Subject(Box::new(subject::fetch(&worker, task, permit).await))),
                    )
                    .await
                });
            }
        } else {
            let (wanted, own) = (self.hydrator.analyses.all(), Arc::clone(job));
            let next =
                move |db: &Connection| blob_rows::next_tasks(db, &queue, after, most, policy, &wanted.load(db, &own)?);
            let tasks = store.read(next).await?;
            for (claimed, permit, task) in claim.admit(tasks, |task| task.row.position.id) {
                let (worker, downloads, outcomes) = tools.clone();
                job.spawn_until(&self.ending, async move {
                    hand_in(outcomes, (claimed, Outcome::Blob(Box::new(downloads.fetch(&worker, task, permit).await))))
                        .await
                });
            }
        }
        Ok(())
    }

    async fn commit(&self, batch: Vec<(Claimed, Outcome)>, policy: BlobPolicy) -> Result<()> {
        let turn = if batch.iter().any(batch::Item::is_urgent) { Turn::Next } else { Turn::InOrder };
        let (mut claims, mut subjects, mut blobs) = (Vec::new(), Vec::new(), Vec::new());
        for (claimed, outcome) in batch {
            claims.push(claimed);
            match outcome {
                Outcome::Subject(outcome) => subjects.push(*outcome),
                Outcome::Blob(outcome) => blobs.push(*outcome),
            }
        }
        // A takedown may have come since the task began, or concern another post with the same bytes.
        let mut facts = blobs.iter().filter_map(|outcome| outcome.facts.as_ref());
        let needs_purge = facts.any(|facts| facts.storage_path.is_some() || facts.state == BlobState::Withheld);
        let contents = || subjects.iter().filter_map(|outcome| outcome.content.as_ref());
        let (fetched, bytes) = (contents().count(), contents().map(Content::size).sum::<usize>() + 500 * claims.len());
        let bytes = bytes + blobs.iter().filter_map(|outcome| Some(outcome.analysis.as_ref()?.size())).sum::<usize>();
        let has_context = contents().any(|content| content.origin == Origin::Context);
        let states: Vec<BlobState> = blobs.iter().filter_map(|outcome| Some(outcome.facts.as_ref()?.state)).collect();
        let hydrator = Arc::clone(&self.hydrator);
        let write = move |db: &Connection| {
            let mut queued = Queued { needs_purge, ..Queued::default() };
            // Blobs first: they look rows up by position, which new rows do not yet have.
            blob_rows::store_outcomes(db, &blobs, &mut queued)?;
            let stored = content::store_outcomes(db, &subjects, policy, &mut queued)?;
            if policy.fetch_context {
                hydrator.enqueue_context(db, &context_posts::wanted_by(&stored), Search::Memory, &mut queued)?;
            }
            Ok(queued)
        };
        let queued = self.context.store.write(turn, bytes, write).await?;
        if queued.needs_purge {
            self.purger.request();
        }
        self.hydrator.scheduler.add(queued);
        self.context.job.subjects_fetched.fetch_add(fetched as u64, SeqCst);
        states.into_iter().for_each(|state| self.hydrator.count_blobs(state, 1));
        if has_context {
            self.look_after_context();
        }
        claims.into_iter().for_each(Claimed::finish);
        Ok(())
    }
}

/// Also for a job that has failed, whose rank would keep work from the others.
impl Drop for Fetching {
    fn drop(&mut self) {
        self.member.iter().for_each(|member| self.hydrator.scheduler.leave(member));
    }
}

/// Retries that go back in line. The writer drops this after the commit, so a job that ends meanwhile loses none.
struct Released(Arc<Scheduler>, Queued);

impl Released {
    fn release(&mut self, db: &Connection) -> Result<()> {
        self.0.forget_retry();
        queue::release_retries(db, Time::now()).map(|queued| self.1 = queued)
    }
}

impl Drop for Released {
    fn drop(&mut self) {
        self.0.add(std::mem::take(&mut self.1));
    }
}
