//! Waits out a shortage of memory, disk space or file descriptors, which another query or program may soon end.

use crate::atproto::datetime::Time;
use crate::failure::in_words;
use crate::locks::lock;
use anyhow::Result;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};
use tokio_util::sync::CancellationToken;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// The caller of a job that cannot even start is told soon.
const TIMEOUT_AT_START: Duration = Duration::from_secs(2);
const LOG_EVERY: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shortage {
    Memory,
    Disk,
    Descriptors,
}

/// DuckDB's errors come as text.
const PHRASES: [(&str, Shortage); 11] = [
    ("Out of Memory Error", Shortage::Memory),
    ("could not allocate block", Shortage::Memory),
    ("failed to allocate data", Shortage::Memory),
    ("failed to pin block", Shortage::Memory),
    ("failed to offload data block", Shortage::Memory),
    ("Cannot allocate memory", Shortage::Memory),
    ("No buffer space available", Shortage::Memory),
    ("No space left on device", Shortage::Disk),
    ("quota exceeded", Shortage::Disk),
    ("File too large", Shortage::Disk),
    ("Too many open files", Shortage::Descriptors),
];

impl Shortage {
    /// The shortage that caused an error, if trying again is safe.
    pub fn of(error: &anyhow::Error) -> Option<Self> {
        error.chain().find_map(|cause| match (cause.downcast_ref(), cause.downcast_ref::<std::io::Error>()) {
            (Some(duckdb::Error::DuckDBFailure(_, Some(text))), _) => Self::named_in(text),
            (_, Some(error)) if error.kind() == std::io::ErrorKind::StorageFull => Some(Self::Disk),
            (_, Some(error)) => Self::named_in(&error.to_string()),
            _ => None,
        })
    }

    /// The shortage that an error's text tells of.
    pub fn named_in(text: &str) -> Option<Self> {
        // Errors of other kinds can quote a stranger's post. An appender's errors name no kind.
        let kind = text.split_once(": ").and_then(|(start, _)| start.strip_suffix(" Error"));
        let is_of_kind = kind.is_none_or(|kind| matches!(kind, "Out of Memory" | "IO" | "TransactionContext"));
        // A commit whose checkpoint failed may be stored, and must not be repeated.
        let is_final = text.contains("invalidated") || text.contains("is durable");
        PHRASES.iter().find(|(phrase, _)| is_of_kind && !is_final && text.contains(phrase)).map(|(_, found)| *found)
    }

    fn in_words(self) -> &'static str {
        match self {
            Self::Memory => "memory is short",
            Self::Disk => "disk space is short",
            Self::Descriptors => "file descriptors are short",
        }
    }
}

/// How long one piece of work has waited, and what the job's status says meanwhile.
#[derive(Default)]
pub struct Wait {
    since: Option<Instant>,
    message: Option<Arc<String>>,
}

/// One job's retries.
pub struct Retries {
    timeout: Duration,
    stop: CancellationToken,
    has_started: AtomicBool,
    /// What each piece of work that is waiting has to say.
    waiting: Mutex<Vec<Weak<String>>>,
    last_error: Mutex<Option<String>>,
    logged_at: Mutex<Option<Instant>>,
}

impl Retries {
    pub fn new(timeout: Duration, stop: CancellationToken) -> Self {
        Self {
            timeout,
            stop,
            has_started: AtomicBool::new(false),
            waiting: Mutex::default(),
            last_error: Mutex::default(),
            logged_at: Mutex::default(),
        }
    }

    /// From now on the whole timeout applies.
    pub fn mark_started(&self) {
        self.has_started.store(true, SeqCst);
    }

    /// What the job is waiting for, if it is.
    pub fn message(&self) -> Option<String> {
        lock(&self.waiting).iter().find_map(Weak::upgrade).map(|message| (*message).clone())
    }

    pub fn last_error(&self) -> Option<String> {
        lock(&self.last_error).clone()
    }

    /// Repeats `attempt` while it fails of a shortage, until the time is up or the job is stopped.
    pub async fn run<T, F: Future<Output = Result<T>>>(&self, mut attempt: impl FnMut() -> F) -> Result<T> {
        let mut wait = Wait::default();
        loop {
            match attempt().await {
                Ok(value) => return Ok(value),
                Err(error) => self.pause(&mut wait, error).await?,
            }
        }
    }

    /// Pauses before the next attempt, or gives the error back if there is to be none.
    pub async fn pause(&self, wait: &mut Wait, error: anyhow::Error) -> Result<()> {
        let Some(shortage) = Shortage::of(&error) else { return Err(error) };
        let waited = wait.since.get_or_insert_with(Instant::now).elapsed();
        if self.stop.is_cancelled() || (!self.has_started.load(SeqCst) && waited >= TIMEOUT_AT_START) {
            return Err(error);
        }
        let Some(left) = self.timeout.checked_sub(waited) else {
            return Err(error.context(format!("gave up after {:?} (SKYWATCH_SHORTAGE_TIMEOUT)", self.timeout)));
        };
        wait.message = Some(self.show(shortage, &error, left));
        let pause = waited.clamp(FIRST_PAUSE, LONGEST_PAUSE).min(left);
        self.stop.run_until_cancelled(tokio::time::sleep(pause)).await;
        Ok(())
    }

    /// The message is shown until it is dropped.
    fn show(&self, shortage: Shortage, error: &anyhow::Error, left: Duration) -> Arc<String> {
        let message = Arc::new(format!("{}; trying again until {}", shortage.in_words(), Time::now().plus(left)));
        // DuckDB's advice follows on further lines.
        let cause = in_words(error).lines().next().unwrap_or_default().to_owned();
        let mut logged_at = lock(&self.logged_at);
        if logged_at.is_none_or(|at| at.elapsed() > LOG_EVERY) {
            *logged_at = Some(Instant::now());
            tracing::warn!("{message}: {cause}");
        }
        *lock(&self.last_error) = Some(cause);
        let mut waiting = lock(&self.waiting);
        waiting.retain(|message| message.strong_count() > 0);
        waiting.push(Arc::downgrade(&message));
        message
    }
}

#[cfg(test)]
mod tests {
    use super::Shortage::{self, Descriptors, Disk, Memory};

    #[test]
    fn only_what_is_safe_to_repeat_is_a_shortage() {
        for (text, expected) in [
            ("Out of Memory Error: Allocation failure", Some(Memory)),
            ("Failed to append: could not allocate block of size 256.0 KiB", Some(Memory)),
            ("TransactionContext Error: Failed to commit: failed to pin block of size 256.0 KiB", Some(Memory)),
            ("IO Error: Could not write file \"a.wal\": No space left on device", Some(Disk)),
            ("IO Error: Cannot open file \"a.wal\": Too many open files", Some(Descriptors)),
            ("IO Error: Cannot open file \"a.wal\": Is a directory", None),
            ("Conversion Error: Could not convert string 'Out of Memory Error: ' to INT32", None),
            ("FATAL Error: Failed to create checkpoint because of error: No space left on device", None),
            ("IO Error: Checkpoint failed. The database has been invalidated. No space left on device", None),
        ] {
            assert_eq!(Shortage::named_in(text), expected, "{text}");
        }
    }
}
