//! One run of a function's work: its status, its tasks, and the one way in which they end.
//!
//! `stop` asks the job's main future to store what it holds and return. Once it has, every task that is left is
//! dropped and waited for.

use super::{Name, SourceStatus};
use crate::atproto::datetime::Time;
use crate::failure::{in_words, panic_message};
use crate::host::exit;
use crate::locks::lock;
use crate::net::Hosts;
use crate::progress::Progress;
use crate::store::shortage::Retries;
use crate::store::{Database, Writer};
use anyhow::{Result, anyhow};
use futures_util::FutureExt;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tracing::instrument::WithSubscriber;
use tracing::{Dispatch, dispatcher};

/// How often waiting code looks again.
pub const POLL: Duration = Duration::from_millis(10);
const MOST_NOTES: usize = 10;

/// What can be seen of a job from outside. It stays after the job's end, and holds no connection.
pub struct Job {
    pub name: Name,
    pub database: Database,
    pub in_background: bool,
    /// Whether it gets under way even if no source can be reached.
    pub retries_at_start: AtomicBool,
    pub started_at: Time,
    pub progress: Progress,
    /// Asks the job to store what it holds, and end.
    pub stop: CancellationToken,
    pub retries: Arc<Retries>,
    pub sources: Mutex<Vec<Arc<Mutex<SourceStatus>>>>,
    pub subjects_fetched: AtomicU64,
    pub blobs_fetched: AtomicU64,
    /// How many actions waited to be sent when its outbox last looked.
    pub pending_actions: AtomicU64,
    /// Words for the user that concern no single source.
    pub notes: Mutex<Vec<String>>,
    pub last_fetch_error: Mutex<Option<String>>,
    pub(super) log: Dispatch,
    /// How many of its sources hold chunks that are not yet stored.
    pub(super) storing_sources: AtomicUsize,
    /// Each task holds a receiver.
    tasks: watch::Sender<()>,
    dropping_tasks: CancellationToken,
    is_under_way: AtomicBool,
    failure: OnceLock<String>,
    ended_at: OnceLock<Time>,
    reported: OnceLock<(Weak<Writer>, Weak<Hosts>)>,
}

impl Job {
    /// A job that has not started.
    pub fn new(
        name: Name,
        database: Database,
        in_background: bool,
        log: Dispatch,
        shortage_timeout: Duration,
    ) -> Arc<Self> {
        let stop = CancellationToken::new();
        Arc::new(Self {
            name,
            database,
            in_background,
            retries_at_start: AtomicBool::new(false),
            started_at: Time::now(),
            progress: Progress::default(),
            retries: Arc::new(Retries::new(shortage_timeout, stop.clone())),
            stop,
            sources: Mutex::default(),
            subjects_fetched: AtomicU64::new(0),
            blobs_fetched: AtomicU64::new(0),
            pending_actions: AtomicU64::new(0),
            notes: Mutex::default(),
            last_fetch_error: Mutex::default(),
            log,
            storing_sources: AtomicUsize::new(0),
            tasks: watch::Sender::new(()),
            dropping_tasks: CancellationToken::new(),
            is_under_way: AtomicBool::new(false),
            failure: OnceLock::new(),
            ended_at: OnceLock::new(),
            reported: OnceLock::new(),
        })
    }

    /// Lets the call that started a background job return.
    pub fn mark_under_way(&self) {
        self.retries.mark_started();
        self.is_under_way.store(true, SeqCst);
    }

    pub fn is_under_way(&self) -> bool {
        self.is_under_way.load(SeqCst)
    }

    pub fn ended_at(&self) -> Option<Time> {
        self.ended_at.get().copied()
    }

    pub fn has_ended(&self) -> bool {
        self.ended_at().is_some()
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// Stops the job. The first cause is the one that is kept.
    pub fn fail(&self, error: &anyhow::Error) {
        // Before the job is under way, its caller gets the error.
        if self.failure.set(in_words(error)).is_ok()
            && self.in_background
            && self.is_under_way()
            && exit::allows_queries()
        {
            dispatcher::with_default(&self.log, || tracing::error!("{} stopped: {}", self.name, in_words(error)));
        }
        self.stop.cancel();
    }

    /// Tells the user something once, in the log and in the job's status.
    pub fn note(&self, note: String) {
        let mut notes = lock(&self.notes);
        if !notes.contains(&note) && notes.len() < MOST_NOTES {
            dispatcher::with_default(&self.log, || tracing::warn!("{note}"));
            notes.push(note);
        }
    }

    pub(super) fn report_on(&self, writer: &Arc<Writer>, hosts: &Arc<Hosts>) {
        self.reported.get_or_init(|| (Arc::downgrade(writer), Arc::downgrade(hosts)));
    }

    fn reported(&self) -> Option<&(Weak<Writer>, Weak<Hosts>)> {
        self.reported.get().filter(|_| !self.has_ended())
    }

    /// The hosts whose rate limit holds the job back, and until when.
    pub fn held_hosts(&self) -> Vec<(String, Time)> {
        self.reported().and_then(|(_, hosts)| hosts.upgrade()).map(|hosts| hosts.held()).unwrap_or_default()
    }

    /// How long the database's writer has been at its present task.
    pub fn writer_busy_for(&self) -> Duration {
        self.reported().and_then(|(writer, _)| writer.upgrade()).map_or(Duration::ZERO, |writer| writer.busy_for())
    }

    /// Runs a task until the job ends. Its error or panic fails the job.
    pub fn spawn(self: &Arc<Self>, task: impl Future<Output = Result<()>> + Send + 'static) -> JoinHandle<()> {
        self.spawn_until(&self.dropping_tasks, task)
    }

    /// The same, until `end` is cancelled, which must be by a stop at the latest.
    pub fn spawn_until(
        self: &Arc<Self>,
        end: &CancellationToken,
        task: impl Future<Output = Result<()>> + Send + 'static,
    ) -> JoinHandle<()> {
        let (job, is_alive) = (Arc::clone(self), self.tasks.subscribe());
        let task = end.clone().run_until_cancelled_owned(AssertUnwindSafe(task).catch_unwind()).map(move |outcome| {
            match outcome {
                Some(Ok(Err(error))) => job.fail(&error),
                Some(Err(panic)) => job.fail(&anyhow!("internal error: {}", panic_message(&*panic))),
                Some(Ok(Ok(()))) | None => {}
            }
            drop(is_alive);
        });
        tokio::spawn(task.with_subscriber(self.log.clone()))
    }

    pub(super) async fn drop_tasks(&self) {
        self.dropping_tasks.cancel();
        self.stop.cancel();
        self.tasks.closed().await;
    }

    pub(super) fn mark_ended(&self) {
        self.ended_at.get_or_init(Time::now);
    }

    /// Runs `work`, but gives up on it `grace` after a stop.
    pub async fn with_grace<T>(&self, grace: Duration, work: impl Future<Output = T>) -> Option<T> {
        let mut work = std::pin::pin!(work);
        match self.stop.run_until_cancelled(&mut work).await {
            None => tokio::time::timeout(grace, work).await.ok(),
            done => done,
        }
    }

    /// Waits until `condition` holds or the job is stopped.
    pub async fn until(&self, mut condition: impl FnMut() -> bool) {
        while !self.stop.is_cancelled() && !condition() {
            tokio::time::sleep(POLL).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cpu::compute;

    fn job() -> Arc<Job> {
        Job::new(Name::Capture, Database::default(), true, Dispatch::none(), Duration::ZERO)
    }

    #[tokio::test]
    async fn a_panic_in_a_task_or_on_the_pool_fails_the_job_and_nothing_else() {
        for is_on_pool in [false, true] {
            let job = job();
            let task =
                async move { if is_on_pool { compute(true, || panic!("a slip")).await } else { panic!("a slip") } };

            job.spawn(task).await.unwrap();

            assert_eq!((job.failure(), job.stop.is_cancelled()), (Some("internal error: a slip"), true));
        }
    }

    #[tokio::test]
    async fn no_task_outlives_its_job() {
        let (job, held) = (job(), Arc::new(()));
        for end in [&job.dropping_tasks, &job.stop.child_token()] {
            let held = Arc::clone(&held);
            job.spawn_until(end, std::future::pending().inspect(move |_| drop(held)));
        }

        job.drop_tasks().await;

        assert_eq!((Arc::strong_count(&held), job.failure()), (1, None));
    }
}
