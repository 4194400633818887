//! Starts jobs, each on a thread of its own so that it can outlive its call, and keeps the list of them.

use super::{Context, Job, Name};
use crate::cleanup;
use crate::failure::contain;
use crate::locks::lock;
use crate::store::{Database, Detached, Writer, schema};
use anyhow::{Result, bail};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// A checkpoint can be held up by the very query that waits for the job. It goes on after this, unwatched.
pub const CHECKPOINT_TIMEOUT: Duration = Duration::from_secs(10);
const CHECKPOINT_TIMEOUT_WHEN_STOPPED: Duration = Duration::from_secs(1);
/// Rows stay in memory until a checkpoint, for which DuckDB would make a trickle wait a quarter of an hour.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(120);
const LOG_WORTH_A_CHECKPOINT: u64 = 1 << 20;
const MAINTAIN_EVERY: Duration = Duration::from_secs(1);

/// Asks `publish` last: it then sees which jobs are ending, and waits for what they store.
pub fn stop_all(jobs: &[Arc<Job>]) {
    let (mirrors, others): (Vec<_>, Vec<_>) = jobs.iter().partition(|job| job.name == Name::Publish);
    others.into_iter().chain(mirrors).for_each(|job| job.stop.cancel());
}

/// The jobs of one DuckDB instance.
#[derive(Default, Clone)]
pub struct Jobs {
    listed: Arc<Mutex<Vec<Arc<Job>>>>,
    /// Those that are meant to keep running, by their database's id.
    required: Arc<Mutex<HashMap<i64, Vec<Name>>>>,
}

impl Jobs {
    /// Those that have ended too, until they are forgotten or started again.
    pub fn all(&self) -> Vec<Arc<Job>> {
        lock(&self.listed).clone()
    }

    /// Prepares the tables, runs `work`, and checkpoints.
    pub fn start<F: Future<Output = Result<()>>>(
        &self,
        context: Context,
        work: impl FnOnce(Arc<Context>) -> F + Send + 'static,
    ) -> Result<Arc<Job>> {
        let job = Arc::clone(&context.job);
        // What is erased must leave the log at once.
        let is_erasing = matches!(job.name, Name::Forget | Name::Recheck);
        let checkpoints =
            job.in_background || job.name.is_exclusive() || is_erasing || !self.will_checkpoint(&job.database);
        let mut jobs = lock(&self.listed);
        let is_twin = |other: &Job| other.name == job.name && other.database.name == job.database.name;
        if job.name.is_exclusive() && jobs.iter().any(|other| is_twin(other) && !other.has_ended()) {
            bail!(
                "the job {0} is already running on the database {1}; end it with skywatch_stop('{0}') first{2}",
                job.name,
                job.database.name,
                if job.name == Name::Capture { ". One job can follow a list of sources" } else { "" }
            );
        }
        std::thread::Builder::new()
            .name("skywatch-job".into())
            .spawn(move || run(Arc::new(context), checkpoints, work))?;
        jobs.retain(|other| !is_twin(other) || !other.has_ended());
        jobs.push(Arc::clone(&job));
        Ok(job)
    }

    /// Whether a background job runs on the database, which checkpoints at its end if not before. A short call leaves the
    /// checkpoint to that job, since scripts call many times in a row and each checkpoint adds row groups.
    pub fn will_checkpoint(&self, database: &Database) -> bool {
        lock(&self.listed).iter().any(|job| job.in_background && !job.has_ended() && job.database.id == database.id)
    }

    /// From now on, these jobs count as missing while they do not run.
    pub fn require(&self, database: &Database, names: &[Name]) {
        lock(&self.required).insert(database.id, names.to_vec());
    }

    /// For when the database closes.
    pub fn require_none(&self) {
        lock(&self.required).clear();
    }

    /// The required jobs that have been stopped. One that has failed tells of that itself.
    pub fn missing(&self) -> Vec<Name> {
        let (all, required) = (self.all(), lock(&self.required));
        let present = all.iter().filter(|job| !job.has_ended() || (job.failure().is_some() && job.is_under_way()));
        let present: Vec<_> = present.map(|job| (job.database.id, job.name)).collect();
        let required = required.iter().flat_map(|(id, names)| names.iter().map(|name| (*id, *name)));
        required.filter(|job| !present.contains(job)).map(|(_, name)| name).collect()
    }

    /// Takes a job off the list.
    pub fn forget(&self, job: &Arc<Job>) {
        lock(&self.listed).retain(|other| !Arc::ptr_eq(other, job));
    }
}

fn run<F: Future<Output = Result<()>>>(context: Arc<Context>, checkpoints: bool, work: impl FnOnce(Arc<Context>) -> F) {
    let (job, engine) = (Arc::clone(&context.job), Arc::clone(&context.engine));
    let _log = tracing::dispatcher::set_default(&job.log);
    let main = async {
        job.retries.run(|| schema::prepare(&engine.writer, &job.stop, &job.progress)).await?;
        job.spawn(maintain(Arc::clone(&engine.writer), context.settings.cache_bytes));
        let outcome = work(Arc::clone(&context)).await;
        let grace = if job.in_background { CHECKPOINT_TIMEOUT } else { CHECKPOINT_TIMEOUT_WHEN_STOPPED };
        if checkpoints {
            job.with_grace(grace, tokio::time::timeout(CHECKPOINT_TIMEOUT, engine.writer.checkpoint())).await;
        }
        outcome
    };
    if let Err(error) = contain(|| engine.runtime.block_on(main)) {
        job.fail(&error);
    }
    engine.runtime.block_on(job.drop_tasks());
    engine.runtime.block_on(cleanup::finish());
    // Whoever waits for the job may close the database next, so its connections go first.
    drop((context, engine));
    job.mark_ended();
}

/// Keeps memory low if asked to, and fails when the database is detached, which a job with nothing to write would not notice.
async fn maintain(writer: Arc<Writer>, cache_bytes: Option<u64>) -> Result<()> {
    let mut checkpointed_at = Instant::now();
    loop {
        tokio::time::sleep(MAINTAIN_EVERY).await;
        let (pool, database) = (Arc::clone(&writer.pool), writer.database.clone());
        let checked = tokio::task::spawn_blocking(move || database.check_attached(&*pool.lease()?)).await?;
        if checked.as_ref().is_err_and(anyhow::Error::is::<Detached>) {
            return checked;
        }
        if let Some(most) = cache_bytes {
            writer.trim_cache(most).await;
            if checkpointed_at.elapsed() > CHECKPOINT_EVERY && writer.database.log_bytes() > LOG_WORTH_A_CHECKPOINT {
                writer.checkpoint().await;
                checkpointed_at = Instant::now();
            }
        }
    }
}
