//! The one thread that writes to a database.

use super::Database;
use crate::failure::contain;
use crate::host::lifetime::Lifetime;
use crate::host::pool::{Pool, roll_back};
use crate::host::reopening::committing;
use crate::host::{exit, memory};
use crate::locks::lock;
use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, Sender, select_biased, unbounded};
use duckdb::Connection;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::{Semaphore, oneshot};

/// How long a write waits for a user's transaction that has touched the same rows.
const CONFLICT_TIMEOUT: Duration = Duration::from_secs(5);
const LONGEST_OVERTAKING: Duration = Duration::from_millis(500);
const READS_AT_ONCE: usize = 4;

type Task = Box<dyn FnOnce(&Connection) + Send>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    /// Ahead of all that waits in order.
    Next,
    InOrder,
}

/// The thread ends when this is dropped. Its queues need no bound, since every writer awaits its result.
pub struct Writer {
    pub database: Database,
    pub pool: Arc<Pool>,
    lifetime: Arc<Lifetime>,
    queues: [Sender<Task>; 2],
    reads: Semaphore,
    busy_since: Arc<Mutex<Option<Instant>>>,
}

impl Writer {
    pub fn open(database: Database, pool: &Arc<Pool>, lifetime: &Arc<Lifetime>) -> Result<Self> {
        database.check_writable()?;
        let connection = database.connect(pool)?;
        let ((next, next_tasks), (in_order, ordered_tasks)) = (unbounded(), unbounded());
        std::thread::Builder::new()
            .name("skywatch-write".into())
            .spawn(move || serve(&connection, &next_tasks, &ordered_tasks))?;
        let (pool, lifetime) = (Arc::clone(pool), Arc::clone(lifetime));
        Ok(Self {
            database,
            pool,
            lifetime,
            queues: [next, in_order],
            reads: Semaphore::new(READS_AT_ONCE),
            busy_since: Arc::default(),
        })
    }

    /// How long the writer has been at its present task.
    pub fn busy_for(&self) -> Duration {
        lock(&self.busy_since).map_or(Duration::ZERO, |since| since.elapsed())
    }

    async fn submit<T: Send + 'static>(
        &self,
        turn: Turn,
        work: impl FnOnce(&Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (done, result) = oneshot::channel();
        let busy_since = Arc::clone(&self.busy_since);
        let task: Task = Box::new(move |db| {
            *lock(&busy_since) = Some(Instant::now());
            let outcome = exit::check().and_then(|()| contain(move || work(db)));
            *lock(&busy_since) = None;
            drop(done.send(outcome));
        });
        self.queues[turn as usize].send(task).ok().context("the writer has stopped")?;
        result.await?
    }

    /// Runs `work` in one transaction; again, if that conflicts with a user's. `bytes` is about what it adds.
    pub async fn try_write<T: Send + 'static>(
        &self,
        turn: Turn,
        bytes: usize,
        mut work: impl FnMut(&Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let database = self.database.clone();
        let write = move |db: &Connection| {
            database.check_room(bytes as u64).or_else(|error| database.confirm(db, Err(error)))?;
            let started = Instant::now();
            loop {
                match transaction(db, &database, &mut work) {
                    Err(error) if is_conflict(&error) && started.elapsed() < CONFLICT_TIMEOUT => {
                        std::thread::sleep(Duration::from_millis(100));
                    }
                    Err(error) if is_conflict(&error) => {
                        return Err(error.context("an open transaction has changed the same rows"));
                    }
                    outcome => return outcome,
                }
            }
        };
        self.submit(turn, write).await.with_context(|| format!("cannot write to {}", self.database.name))
    }

    /// Runs `work` on a snapshot, beside the writer.
    pub async fn try_read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let _turn = self.reads.acquire().await?;
        let (pool, database) = (Arc::clone(&self.pool), self.database.clone());
        let read = move || {
            let db = database.connect(&pool)?;
            database.confirm(&db, snapshot(&db, work))
        };
        tokio::task::spawn_blocking(read).await?.with_context(|| format!("cannot read {}", self.database.name))
    }

    /// Between two commits, since one of them could run out of memory meanwhile. What fails now is done next time.
    pub async fn trim_cache(&self, most: u64) {
        let _ = self.submit(Turn::InOrder, move |db| Ok(memory::trim_cache(db, most)?)).await;
    }

    /// Makes the database file complete by itself: now, or as soon as open transactions and a shortage allow.
    pub async fn checkpoint(&self) {
        let (id, lifetime) = (self.database.id, Arc::clone(&self.lifetime));
        let checkpoint = move |db: &Connection| {
            let _ = roll_back(db);
            lifetime.checkpoint(db, id);
            Ok(())
        };
        let _ = self.submit(Turn::InOrder, checkpoint).await;
    }
}

fn serve(db: &Connection, next: &Receiver<Task>, in_order: &Receiver<Task>) {
    let mut last_in_order = Instant::now();
    loop {
        // A flood of urgent writes must not starve the rest.
        let (first, second) =
            if last_in_order.elapsed() > LONGEST_OVERTAKING { (in_order, next) } else { (next, in_order) };
        let (task, queue) =
            select_biased! { recv(first) -> task => (task, first), recv(second) -> task => (task, second) };
        let Ok(task) = task else { return };
        task(db);
        if queue.same_channel(in_order) || in_order.is_empty() {
            last_in_order = Instant::now();
        }
    }
}

/// Runs `work` in a transaction that is rolled back, and its temporary tables with it.
pub fn snapshot<T>(db: &Connection, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
    db.execute_batch("BEGIN")?;
    let outcome = contain(|| work(db));
    exit::check()?;
    db.execute_batch("ROLLBACK")?;
    outcome
}

fn transaction<T>(db: &Connection, database: &Database, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
    // A shortage of memory may have kept the last transaction from ending.
    db.execute_batch("BEGIN").or_else(|_| roll_back(db).and_then(|()| Ok(db.execute_batch("BEGIN")?)))?;
    let outcome = hold_rowids(db).and_then(|()| contain(|| work(db))).and_then(|value| {
        database.check_attached(db)?;
        memory::without_trimming(|| committing(|| db.execute_batch("COMMIT")))?;
        Ok(value)
    });
    outcome.or_else(|error| {
        let _ = roll_back(db);
        database.confirm(db, Err(error))
    })
}

/// On DuckDB 1.5, another connection's checkpoint renumbers rows until a transaction first deletes. This counts as that.
fn hold_rowids(db: &Connection) -> Result<()> {
    match db.execute_batch("DELETE FROM labels WHERE false") {
        // The tables are yet to be made. On 2.0 the error has ended the transaction.
        Err(error) if ["Catalog Error", "Binder Error"].iter().any(|kind| error.to_string().contains(kind)) => {
            roll_back(db).and_then(|()| Ok(db.execute_batch("BEGIN")?))
        }
        outcome => Ok(outcome?),
    }
}

fn is_conflict(error: &anyhow::Error) -> bool {
    let words = format!("{error:#}").to_ascii_lowercase();
    ["conflict on ", "write-write conflict", "transaction conflict"].iter().any(|phrase| words.contains(phrase))
}
