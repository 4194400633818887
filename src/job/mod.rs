//! Runs work on threads of its own, so that it can outlive the call that started it.

mod following;
mod name;
mod prompt;
mod source;
mod status;

pub use following::{Ends, Following, Start};
pub use name::Name;
pub use prompt::Prompt;
pub use source::Source;
pub use status::{SourceStatus, State};

use crate::atproto::datetime::Time;
use crate::cleanup;
use crate::failure::{contain, in_words, panic_message};
use crate::host::exit;
use crate::locks::lock;
use crate::log::Log;
use crate::net::Net;
use crate::store::shortage::Retries;
use crate::store::{Database, Detached, Store, Turn, schema};
use anyhow::{Result, anyhow, bail};
use futures_util::FutureExt;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;
use tokio_util::sync::CancellationToken;

/// How often waiting code looks again.
pub const POLL: Duration = Duration::from_millis(10);
/// A checkpoint can be held up by the very query that waits for the job. It goes on after this, unwatched.
pub const CHECKPOINT_PATIENCE: Duration = Duration::from_secs(10);
const CHECKPOINT_PATIENCE_WHEN_STOPPED: Duration = Duration::from_secs(1);
const CHECK_ATTACHED_EVERY: Duration = Duration::from_secs(1);

/// What can be seen of a job from outside. It stays after the job's end, and holds no connection.
pub struct Job {
    pub name: Name,
    pub database: Database,
    pub in_background: bool,
    pub started_at: Time,
    pub log: Log,
    /// Asks the job to store what it holds, and end.
    pub stop: CancellationToken,
    pub retries: Arc<Retries>,
    pub sources: Mutex<Vec<Arc<Mutex<SourceStatus>>>>,
    pub subjects_fetched: AtomicU64,
    pub blobs_fetched: AtomicU64,
    /// Words for the user that concern no single source.
    pub notes: Mutex<Vec<String>>,
    pub last_fetch_error: Mutex<Option<String>>,
    is_under_way: AtomicBool,
    failure: OnceLock<String>,
    ended_at: OnceLock<Time>,
    context: Mutex<std::sync::Weak<Context>>,
}

/// What a job works with.
pub struct Context {
    pub job: Arc<Job>,
    pub store: Arc<Store>,
    pub net: Arc<Net>,
}

impl Context {
    /// Gives up if the job is stopped.
    pub async fn log_in(&self) -> Result<()> {
        self.job.stop.run_until_cancelled(self.net.log_in(self.job.log)).await.unwrap_or(Ok(()))
    }
}

impl Job {
    pub fn new(name: Name, database: Database, in_background: bool, log: Log, shortage_timeout: Duration) -> Arc<Self> {
        let stop = CancellationToken::new();
        Arc::new(Self {
            name,
            database,
            in_background,
            started_at: Time::now(),
            log,
            retries: Arc::new(Retries::new(shortage_timeout, log, stop.clone())),
            stop,
            sources: Mutex::default(),
            subjects_fetched: AtomicU64::new(0),
            blobs_fetched: AtomicU64::new(0),
            notes: Mutex::default(),
            last_fetch_error: Mutex::default(),
            is_under_way: AtomicBool::new(false),
            failure: OnceLock::new(),
            ended_at: OnceLock::new(),
            context: Mutex::default(),
        })
    }

    /// Lets the call that started a background job return.
    pub fn mark_under_way(&self) {
        self.retries.mark_started();
        self.is_under_way.store(true, Ordering::SeqCst);
    }

    pub fn is_under_way(&self) -> bool {
        self.is_under_way.load(Ordering::SeqCst)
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
            self.log.error(format_args!("{} stopped: {}", self.name, in_words(error)));
        }
        self.stop.cancel();
    }

    /// Tells the user something once, in the log and in the job's status.
    pub fn note(&self, note: String) {
        let mut notes = lock(&self.notes);
        if !notes.contains(&note) && notes.len() < 10 {
            self.log.warn(&note);
            notes.push(note);
        }
    }

    /// The hosts whose rate limit holds the job back, and until when.
    pub fn held_hosts(&self) -> Vec<(String, Time)> {
        lock(&self.context).upgrade().map(|context| context.net.held_hosts()).unwrap_or_default()
    }

    pub fn writer_busy_for(&self) -> Duration {
        lock(&self.context).upgrade().map_or(Duration::ZERO, |context| context.store.busy_for())
    }

    /// Runs a part of the job beside the rest. Its error or panic fails the job.
    pub fn spawn(
        self: &Arc<Self>,
        part: impl Future<Output = Result<()>> + Send + 'static,
    ) -> tokio::task::JoinHandle<()> {
        let job = Arc::clone(self);
        tokio::spawn(async move {
            let outcome = AssertUnwindSafe(part).catch_unwind().await;
            if let Err(error) =
                outcome.unwrap_or_else(|panic| Err(anyhow!("internal error: {}", panic_message(&*panic))))
            {
                job.fail(&error);
            }
        })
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

/// Asks `publish` last: it then sees which jobs are ending, and waits for what they store.
pub fn stop_all(jobs: &[Arc<Job>]) {
    let (mirrors, others): (Vec<_>, Vec<_>) = jobs.iter().partition(|job| job.name == Name::Publish);
    others.into_iter().chain(mirrors).for_each(|job| job.stop.cancel());
}

/// The jobs of one DuckDB instance.
#[derive(Default, Clone)]
pub struct Jobs(Arc<Mutex<Vec<Arc<Job>>>>);

impl Jobs {
    pub fn all(&self) -> Vec<Arc<Job>> {
        lock(&self.0).clone()
    }

    /// Prepares the tables, runs `work`, and checkpoints.
    pub fn start<F: Future<Output = Result<()>>>(
        &self,
        context: Context,
        work: impl FnOnce(Arc<Context>) -> F + Send + 'static,
    ) -> Result<Arc<Job>> {
        let job = Arc::clone(&context.job);
        let mut jobs = lock(&self.0);
        let is_twin = |other: &Job| other.name == job.name && other.database.name == job.database.name;
        if job.name.is_exclusive() && jobs.iter().any(|other| is_twin(other) && !other.has_ended()) {
            bail!(
                "the job {0} is already running on the database {1}; end it with skywatch_stop('{0}') first{2}",
                job.name,
                job.database.name,
                if job.name == Name::Capture { ". One job can follow a list of sources" } else { "" }
            );
        }
        let context = Arc::new(context);
        *lock(&job.context) = Arc::downgrade(&context);
        let running = Arc::clone(&job);
        std::thread::Builder::new().name("skywatch-job".into()).spawn(move || {
            if let Err(error) = contain(|| run(context, work)) {
                running.fail(&error);
            }
            running.ended_at.get_or_init(Time::now);
        })?;
        jobs.retain(|other| !is_twin(other) || !other.has_ended());
        jobs.push(Arc::clone(&job));
        Ok(job)
    }

    pub fn forget(&self, job: &Arc<Job>) {
        lock(&self.0).retain(|other| !Arc::ptr_eq(other, job));
    }
}

fn run<F: Future<Output = Result<()>>>(context: Arc<Context>, work: impl FnOnce(Arc<Context>) -> F) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .thread_name("skywatch-net")
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(async {
        context.store.write(Turn::InOrder, 0, schema::prepare).await?;
        context.job.spawn(fail_when_detached(Arc::clone(&context.store)));
        let outcome = work(Arc::clone(&context)).await;
        let grace = if context.job.in_background { CHECKPOINT_PATIENCE } else { CHECKPOINT_PATIENCE_WHEN_STOPPED };
        let checkpoint = tokio::time::timeout(CHECKPOINT_PATIENCE, context.store.checkpoint());
        tokio::join!(context.job.with_grace(grace, checkpoint), cleanup::finish());
        outcome
    });
    // A DNS lookup cannot be cancelled, and is not worth waiting for.
    runtime.shutdown_timeout(Duration::from_millis(200));
    outcome
}

/// A job with nothing to write would not notice.
async fn fail_when_detached(store: Arc<Store>) -> Result<()> {
    loop {
        tokio::time::sleep(CHECK_ATTACHED_EVERY).await;
        let (pool, database) = (Arc::clone(&store.pool), store.database.clone());
        let checked = tokio::task::spawn_blocking(move || database.check_attached(&*pool.lease()?)).await?;
        if checked.as_ref().is_err_and(anyhow::Error::is::<Detached>) {
            return checked;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cpu::compute;
    use crate::log::Level;

    #[tokio::test]
    async fn a_panic_in_a_part_or_on_the_pool_fails_the_job_and_nothing_else() {
        for is_on_pool in [false, true] {
            let job = Job::new(Name::Capture, Database::default(), true, Log::new(Level::Off, true), Duration::ZERO);
            let part =
                async move { if is_on_pool { compute(true, || panic!("a slip")).await } else { panic!("a slip") } };

            job.spawn(part).await.unwrap();

            assert_eq!((job.failure(), job.stop.is_cancelled()), (Some("internal error: a slip"), true));
        }
    }
}
