//! How much of DuckDB's `memory_limit` is to be had, and how much of it its cache keeps.

use crate::locks::lock;
use duckdb::Connection;
use std::sync::{Mutex, RwLock};

/// About what a checkpoint holds at once.
const CHECKPOINT_BYTES: u64 = 32 << 20;

/// Written while `trim_cache` has the limit lowered.
static TRIMMING: RwLock<()> = RwLock::new(());

/// The limit, and what is unused of it. DuckDB's cache counts as used.
fn limit_and_unused(db: &Connection) -> duckdb::Result<(u64, u64)> {
    let sql = "SELECT parse_formatted_bytes(current_setting('memory_limit')), sum(memory_usage_bytes)::UBIGINT
               FROM duckdb_memory()";
    let (limit, used): (u64, u64) = db.query_row(sql, [], |row| row.try_into())?;
    Ok((limit, limit.saturating_sub(used)))
}

/// For just after a query has run out of memory. That empties the cache, so what is still in use is held by others.
pub fn is_ample(db: &Connection) -> bool {
    limit_and_unused(db).is_ok_and(|(limit, unused)| unused > (limit / 2).max(2 * CHECKPOINT_BYTES))
}

/// A checkpoint that runs out of memory invalidates the whole database, where a query only fails.
pub fn allows_checkpoint(db: &Connection) -> bool {
    let (limit, unused) = match limit_and_unused(db) {
        Ok(bytes) => bytes,
        // The text for no limit cannot be parsed.
        Err(error) => return !error.to_string().starts_with("Out of Memory"),
    };
    let needed = CHECKPOINT_BYTES.min(limit / 2);
    // Only asking for the memory shows how much of the cache can make way. A list takes about 32 bytes a number.
    let ask = format!("SELECT len(list(number)) FROM range({}) AS numbers(number)", needed / 32);
    unused >= needed || db.execute_batch(&ask).is_ok()
}

/// Runs a commit or a checkpoint, which could run out of memory under the limit that `trim_cache` sets.
pub fn without_trimming<T>(work: impl FnOnce() -> T) -> T {
    let _held = TRIMMING.read();
    work()
}

/// Has DuckDB drop the least recently used blocks of its files, if it holds over `most` bytes of them. It caches every
/// block that it reads or writes, so a long job's memory would otherwise grow up to `memory_limit`.
///
/// The only way is to lower that limit for a moment, which is left for later while a query holds much memory,
/// or another thread commits or checkpoints.
pub fn trim_cache(db: &Connection, most: u64) -> duckdb::Result<()> {
    /// The limit as it was last set here, and how DuckDB shows that. It rounds down, which must not add up.
    static RESTORED: Mutex<(String, String)> = Mutex::new((String::new(), String::new()));
    let sql = "SELECT current_setting('memory_limit'), sum(memory_usage_bytes)::UBIGINT,
                   sum(memory_usage_bytes) FILTER (tag IN ('BASE_TABLE', 'METADATA', 'OVERFLOW_STRINGS'))::UBIGINT,
                   sum(memory_usage_bytes) FILTER (tag IN ('HASH_TABLE', 'ORDER_BY', 'COLUMN_DATA', 'ALLOCATOR'))::UBIGINT
               FROM duckdb_memory()";
    let mut restored = lock(&RESTORED);
    let (shown, used, cached, of_queries): (String, u64, u64, u64) = db.query_row(sql, [], |row| row.try_into())?;
    if cached <= most || of_queries > CHECKPOINT_BYTES {
        return Ok(());
    }
    let Ok(_trimming) = TRIMMING.try_write() else { return Ok(()) };
    let limit = match shown {
        _ if shown == restored.1 => restored.0.clone(),
        // DuckDB cannot read back how it shows that there is no limit.
        _ if shown.ends_with("PiB") => "-1".into(),
        _ => shown,
    };
    let lowered = db.execute_batch(&format!("SET memory_limit = '{}B'", used - cached + most / 4 * 3));
    db.execute_batch(&format!("SET memory_limit = '{limit}'"))?;
    *restored = (limit, db.query_row("SELECT current_setting('memory_limit')", [], |row| row.get(0))?);
    lowered
}

/// Gives the system what the extension's allocator has free, which would otherwise wait for its next busy moment.
pub fn return_unused() {
    unsafe extern "C" {
        fn mi_collect(force: bool);
    }
    // SAFETY: mimalloc is linked in as the global allocator, and any thread may call this.
    unsafe { mi_collect(true) }
}
