//! Makes a waiting call run on the client's own thread, which would spin on a whole core while a worker waits.
//!
//! DuckDB gives a query's task to any thread that is free. So from the call's binding to its start, a query of ours
//! keeps every worker inside a function that only waits.

use super::pool::Pool;
use crate::locks::lock;
use anyhow::Result;
use duckdb::Connection;
use duckdb::core::{DataChunkHandle, LogicalTypeId};
use duckdb::vscalar::{ScalarFunctionSignature, VScalar};
use duckdb::vtab::arrow::WritableVector;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, Weak};
use std::time::{Duration, Instant};

const FUNCTION: &str = "__internal_skywatch_hold";
/// The spinning has been measured in these versions.
const THREADS_TO_HOLD: &str = "SELECT if(version() SIMILAR TO 'v(1\\.5|2\\.0)\\..*', current_setting('threads'), 0)";
/// Workers that are busy with another query do not come.
const LONGEST_GATHERING: Duration = Duration::from_millis(100);
/// A statement that is only prepared does not start.
const LONGEST_HOLD: Duration = Duration::from_millis(500);

static NEXT_ID: AtomicI64 = AtomicI64::new(0);
/// By id: when each hold ends by itself, and how many threads it has.
static HOLDS: Mutex<BTreeMap<i64, (Instant, usize)>> = Mutex::new(BTreeMap::new());
static CHANGED: Condvar = Condvar::new();

thread_local! { static LAST: RefCell<Weak<Hold>> = RefCell::default();
}

pub fn register(connection: &Connection) -> Result<()> {
    Ok(connection.register_scalar_function::<Wait>(FUNCTION)?)
}

/// Keeps the workers until it is released or dropped.
pub struct Hold(i64);

impl Hold {
    /// The calls in one statement share a hold. Without one, the cost is only the spinning.
    pub fn for_call(pool: &Arc<Pool>) -> Option<Arc<Self>> {
        let is_on = |hold: &Arc<Self>| lock(&HOLDS).get(&hold.0).is_some_and(|(until, _)| *until > Instant::now());
        let hold = LAST.with_borrow(Weak::upgrade).filter(is_on).or_else(|| Self::begin(pool).map(Arc::new))?;
        LAST.set(Arc::downgrade(&hold));
        Some(hold)
    }

    fn begin(pool: &Arc<Pool>) -> Option<Self> {
        let db = pool.lease().ok()?;
        let threads: usize = db.query_row(THREADS_TO_HOLD, [], |row| row.get(0)).ok()?;
        let hold = (threads > 1).then(|| Self(NEXT_ID.fetch_add(1, Relaxed)))?;
        // The thread that runs the query stands in for the client's, so it takes one part itself.
        let parts = vec![format!("SELECT {FUNCTION}({}) AS held FROM range(1)", hold.0); threads].join(" UNION ALL ");
        lock(&HOLDS).insert(hold.0, (Instant::now() + LONGEST_HOLD, 0));
        std::thread::Builder::new()
            .spawn(move || db.execute_batch(&format!("SELECT max(held) FROM ({parts})")))
            .ok()?;
        drop(CHANGED.wait_timeout_while(lock(&HOLDS), LONGEST_GATHERING, |holds| holds[&hold.0].1 < threads));
        Some(hold)
    }

    pub fn release(&self) {
        lock(&HOLDS).remove(&self.0);
        CHANGED.notify_all();
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.release();
    }
}

struct Wait;

impl VScalar for Wait {
    type State = ();

    fn invoke(
        (): &(),
        input: &mut DataChunkHandle,
        output: &mut dyn WritableVector,
    ) -> Result<(), Box<dyn std::error::Error>> {
        let (ids, mut output) = (input.flat_vector(0), output.flat_vector());
        for row in 0..input.len() {
            // SAFETY: the signature makes it a vector of `BIGINT`, of `input.len()` rows.
            let id = unsafe { ids.as_mut_ptr::<i64>().add(row).read() };
            let mut holds = lock(&HOLDS);
            if let Some((until, threads)) = holds.get_mut(&id) {
                *threads += 1;
                CHANGED.notify_all();
                let left = until.saturating_duration_since(Instant::now());
                drop(CHANGED.wait_timeout_while(holds, left, |holds| holds.contains_key(&id)));
            }
            output.set_null(row);
        }
        Ok(())
    }

    fn signatures() -> Vec<ScalarFunctionSignature> {
        vec![ScalarFunctionSignature::exact(vec![LogicalTypeId::Bigint.into()], LogicalTypeId::Bigint.into())]
    }

    fn volatile() -> bool {
        true
    }
}
