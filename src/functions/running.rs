//! The ways in which a call does its work.

use super::progress::{self, ProgressLine};
use super::{Instance, status};
use crate::config::Settings;
use crate::engine::{CHECKPOINT_TIMEOUT, Context, Job, Name, POLL};
use crate::host::interrupt::{Interrupt, block_on, stopping_when};
use crate::host::lifetime::count_users;
use crate::host::memory;
use crate::host::table_function::{Call, Row};
use crate::log;
use crate::net::Net;
use crate::progress::Progress;
use crate::rules::Environment;
use crate::store::sql::{column, explain_failed_query, literal};
use crate::store::{Turn, schema, snapshot};
use anyhow::{Result, bail};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use tokio_util::sync::CancellationToken;
use url::Url;

const CACHE_BETWEEN_STEPS: u64 = 128 << 20;
/// An argument that only `skywatch_run` can give.
pub const RETRIES_AT_START: &str = "retries_at_start";

/// An error of the caller's own, which is no failure to write.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
struct Refusal(anyhow::Error);

impl Instance {
    /// Runs `work` on one moment of the call's database, which may be read-only. Ctrl-C ends it.
    pub fn with_snapshot<T>(&self, call: &Call, work: impl FnOnce(&duckdb::Connection) -> Result<T>) -> Result<T> {
        let (db, interrupt) = (self.database(call)?.connect(&self.pool)?, Interrupt::listen());
        snapshot(&db, |db| stopping_when(db, || interrupt.has_come(), || schema::require(db).and_then(|()| work(db))))
    }

    /// For between the steps of a long call, whose peak would otherwise include all that it has read of the file.
    /// Trimming lowers `memory_limit` for a moment, so it is done only if no job or query can be running.
    pub fn free_memory(&self) {
        memory::return_unused();
        if self.jobs.all().iter().all(|job| job.has_ended())
            && let Ok(db) = self.pool.lease()
            && count_users(&db).is_ok_and(|users| users == 1)
        {
            let _ = memory::trim_cache(&db, CACHE_BETWEEN_STEPS);
        }
    }

    /// The first column of a user's query, without its NULLs. Whatever the query changes is rolled back.
    pub fn first_column(&self, call: &Call, query: &str) -> Result<Vec<String>> {
        let (db, interrupt) = (self.database(call)?.connect(&self.pool)?, Interrupt::listen());
        let sql = format!("SELECT #1::VARCHAR FROM query({})", literal(query));
        let found =
            snapshot(&db, |db| stopping_when(db, || interrupt.has_come(), || column::<Option<String>>(db, &sql, [])));
        Ok(found.map_err(explain_failed_query)?.into_iter().flatten().collect())
    }

    /// Runs `work` on the network without writing to the database. Ctrl-C ends it.
    pub fn with_net<T>(&self, settings: &Settings, work: impl AsyncFnOnce(&Net) -> Result<T>) -> Result<T> {
        block_on(work(&self.network.for_runtime().clients(&settings.net, &[])?))
    }

    /// Runs `work` with what the rules need for a backtest or a trial. The database may be read-only, and so have no engine.
    pub fn with_rules<T>(&self, call: &Call, work: impl FnOnce(Environment) -> Result<T>) -> Result<T> {
        let (settings, database, interrupt) = (self.settings(call)?, self.database(call)?, Interrupt::listen());
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let outcome = work(Environment {
            pool: Arc::clone(&self.pool),
            database,
            net: self.network.for_runtime().clients(&settings.net, &[])?,
            runtime: runtime.handle().clone(),
            settings: settings.rules,
            is_stopped: Arc::new(move || interrupt.has_come()),
        });
        runtime.shutdown_background();
        outcome
    }

    /// Prepares the tables, runs `work` in one transaction, and checkpoints unless a job will.
    pub fn write<T: Send + 'static>(
        &self,
        call: &Call,
        mut work: impl FnMut(&duckdb::Connection, schema::Change) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let engine = self.engine(call)?;
        let writer = &engine.writer;
        let write = async |progress: &Progress| {
            // Ctrl-C drops this future, which is what stops an upgrade.
            let stop = CancellationToken::new();
            let _stopping = stop.drop_guard_ref();
            let change = schema::prepare(writer, &stop, progress).await?;
            progress.set("writing");
            let write = move |db: &duckdb::Connection| Ok(work(db, change).map_err(Refusal)?);
            let outcome = writer
                .try_write(Turn::Next, 0, write)
                .await
                .map_err(|error| error.downcast().map_or_else(|other| other, |Refusal(own)| own))?;
            if change != schema::Change::Unchanged || !self.jobs.will_checkpoint(&writer.database) {
                let _ = tokio::time::timeout(CHECKPOINT_TIMEOUT, writer.checkpoint()).await;
            }
            Ok(outcome)
        };
        progress::showing("preparing the tables", |progress| block_on(write(progress)))
    }

    /// Runs `work` as a job, so that Ctrl-C, `skywatch_stop` and closing the database all end it.
    pub fn as_job<T: Send + 'static, F: Future<Output = Result<T>>>(
        &self,
        name: Name,
        call: &Call,
        work: impl FnOnce(Arc<Context>, Settings) -> F + Send + 'static,
    ) -> Result<T> {
        self.as_job_with(name, call, &[], work)
    }

    /// The same, for a call that has the URLs `named` among its arguments.
    pub fn as_job_with<T: Send + 'static, F: Future<Output = Result<T>>>(
        &self,
        name: Name,
        call: &Call,
        named: &[Url],
        work: impl FnOnce(Arc<Context>, Settings) -> F + Send + 'static,
    ) -> Result<T> {
        let settings = self.settings(call)?;
        let context = self.context(name, call, &settings, named, false)?;
        let (done, result) = crossbeam_channel::bounded(1);
        let job = self.jobs.start(context, move |context| async move {
            context.job.retries.mark_started();
            let _ = done.send(work(context, settings).await?);
            Ok(())
        })?;
        let outcome = self.wait_for(&job);
        self.jobs.forget(&job);
        outcome.and_then(|()| Ok(result.try_recv()?))
    }

    /// Returns the status of a job that may outlive the call, once it is under way or has ended.
    pub fn follow(&self, job: Arc<Job>) -> Result<Vec<Row>> {
        self.wait_for(&job)?;
        Ok(status::rows(self, &[job]))
    }

    /// `named` are the URLs among the call's arguments.
    pub fn context(
        &self,
        name: Name,
        call: &Call,
        settings: &Settings,
        named: &[Url],
        in_background: bool,
    ) -> Result<Context> {
        let engine = self.engine(call)?;
        let database = engine.writer.database.clone();
        self.end_detached_jobs(&database);
        self.listen(settings)?;
        let log = log::for_job(settings.log_level, in_background);
        let job = Job::new(name, database, in_background, log, settings.shortage_timeout);
        job.retries_at_start.store(call.flag(RETRIES_AT_START, false)?, SeqCst);
        Context::new(engine, job, settings, named)
    }

    /// Blocks until a background job is under way, or any other has ended. Ctrl-C stops the job.
    fn wait_for(&self, job: &Arc<Job>) -> Result<()> {
        let (interrupt, mut progress) = (Interrupt::listen(), ProgressLine::new());
        let runs_alone = || job.in_background && job.is_under_way() && !job.stop.is_cancelled();
        while !job.has_ended() && !runs_alone() {
            if interrupt.has_come() {
                job.stop.cancel();
            }
            if !job.in_background || job.progress.get().is_some() {
                progress.update(self, std::slice::from_ref(job));
            }
            std::thread::sleep(POLL / 2);
        }
        job.failure().map_or(Ok(()), |failure| bail!("{failure}"))
    }
}
