//! What the functions share within one DuckDB instance. A process may load the extension into several.

use crate::config::{Settings, Sources, table};
use crate::engine::{Engine, Job, Jobs, Name, POLL, stop_all};
use crate::host::lifetime::{Guest, Lifetime};
use crate::host::pool::Pool;
use crate::host::table_function::Call;
use crate::locks::lock;
use crate::monitor::{Listener, Watched};
use crate::net::Network;
use crate::rules::{self, Stats};
use crate::store::{Database, Detached, Writer, queue, schema};
use anyhow::{Result, bail};
use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

pub const SEARCH_PATH: &str = "search_path";
pub const EXTERNAL_ACCESS: &str = "enable_external_access";
/// A job that a user's transaction holds up must not hold up a close for ever.
const STOP_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Instance {
    pub pool: Arc<Pool>,
    pub lifetime: Arc<Lifetime>,
    pub jobs: Jobs,
    pub network: Network,
    listener: Mutex<Option<Listener>>,
    /// By the database's id, for as long as a job or call uses them.
    engines: Mutex<HashMap<i64, Weak<Engine>>>,
}

impl Instance {
    pub fn new(connection: &duckdb::Connection) -> Result<Self> {
        // A fault in the settings is reported by the first call that needs them.
        let keep_open = Sources::gather(|_| None).and_then(|sources| Settings::keep_open(&sources));
        Ok(Self {
            pool: Pool::open(connection)?,
            lifetime: Arc::new(Lifetime::new(keep_open.unwrap_or(false), schema::EMPTY_CHANGE)),
            jobs: Jobs::default(),
            network: Network::default(),
            listener: Mutex::default(),
            engines: Mutex::default(),
        })
    }

    pub fn sources(call: &Call) -> Result<Sources> {
        if call.options.get(EXTERNAL_ACCESS).is_some_and(|allowed| allowed == "false") {
            bail!("it reaches outside the database, but enable_external_access is false");
        }
        Sources::gather(|name| call.options.get(name).cloned())
    }

    /// The settings of a call that reaches outside the database.
    pub fn settings(&self, call: &Call) -> Result<Settings> {
        let mut sources = Self::sources(call)?;
        for (name, setting) in [("hydrate_blobs", &table::HYDRATE_BLOBS), ("shard", &table::SHARD)] {
            if let Some(text) = call.text(name)? {
                sources.set(setting, text.to_owned(), format!("the argument {name}"));
            }
        }
        let settings = Settings::read(&sources)?;
        self.lifetime.keep_open.store(settings.keep_open, Ordering::Relaxed);
        Ok(settings)
    }

    pub fn database(&self, call: &Call) -> Result<Database> {
        Database::find(
            self.pool.lease()?,
            call.text("database")?,
            call.options.get(SEARCH_PATH).map_or("", String::as_str),
        )
    }

    /// The one engine of the call's database.
    pub fn engine(&self, call: &Call) -> Result<Arc<Engine>> {
        let (database, mut engines) = (self.database(call)?, lock(&self.engines));
        database.check_writable()?;
        // One from before a renaming goes by the old name.
        let is_current = |engine: &Arc<Engine>| engine.writer.database.name == database.name;
        if let Some(engine) = engines.get(&database.id).and_then(Weak::upgrade).filter(is_current) {
            return Ok(engine);
        }
        let engine =
            Arc::new(Engine::new(Writer::open(database, &self.pool, &self.lifetime)?, self.network.for_runtime())?);
        engines.insert(engine.writer.database.id, Arc::downgrade(&engine));
        Ok(engine)
    }

    /// Ends the jobs that have not yet noticed that their database's name has gone to `database`, or the reverse.
    pub fn end_detached_jobs(&self, database: &Database) {
        let mut jobs = self.jobs.all();
        jobs.retain(|job| !job.has_ended() && (job.database.name == database.name) != (job.database.id == database.id));
        jobs.iter().for_each(|job| job.fail(&Detached(job.database.name.clone()).into()));
        await_end(&jobs);
    }

    /// Starts or moves the listener, which then stays until the database closes.
    pub fn listen(&self, settings: &Settings) -> Result<()> {
        let (mut listener, stuck_after) = (lock(&self.listener), settings.stuck_after);
        let is_wanted =
            |address| listener.as_ref().is_none_or(|old| (old.address, old.stuck_after) != (address, stuck_after));
        if let Some(address) = settings.metrics_address.filter(|address| is_wanted(*address)) {
            listener.take_if(|old| old.address.port() == address.port());
            *listener = Some(Listener::start(address, stuck_after, Arc::new(self.overview()))?);
        }
        Ok(())
    }

    pub fn overview(&self) -> Overview {
        Overview { jobs: self.jobs.clone(), pool: Arc::clone(&self.pool) }
    }
}

pub struct Overview {
    jobs: Jobs,
    pool: Arc<Pool>,
}

impl Watched for Overview {
    fn jobs(&self) -> &Jobs {
        &self.jobs
    }

    fn live_rules(&self, job: &Job) -> Vec<(String, Name)> {
        job.database.connect(&self.pool).and_then(|db| rules::live_rules(&db)).unwrap_or_default()
    }

    /// `None` if it cannot be read: the status must be there even when the database is not.
    fn queue_length(&self, job: &Job) -> Option<i64> {
        job.database.connect(&self.pool).and_then(|db| queue::length(&db)).ok()
    }

    fn rule_stats(&self, job: &Job) -> Vec<Stats> {
        job.database.connect(&self.pool).and_then(|db| rules::stats(&db)).unwrap_or_default()
    }
}

impl Guest for Instance {
    fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    fn close(&self) {
        let jobs = self.jobs.all();
        self.stop_jobs("the database was closed");
        jobs.iter().filter(|job| job.has_ended()).for_each(|job| self.jobs.forget(job));
        self.jobs.require_none();
        *lock(&self.listener) = None;
    }

    fn before_call(&self) {
        self.lifetime.close_if_reopened(self);
    }

    fn stop_jobs(&self, why: &str) {
        let mut jobs = self.jobs.all();
        jobs.retain(|job| !job.has_ended());
        jobs.iter().for_each(|job| lock(&job.notes).push(format!("stopped because {why}")));
        stop_all(&jobs);
        await_end(&jobs);
    }
}

fn await_end(jobs: &[Arc<Job>]) {
    let asked = Instant::now();
    while jobs.iter().any(|job| !job.has_ended()) && asked.elapsed() < STOP_TIMEOUT {
        std::thread::sleep(POLL);
    }
}
