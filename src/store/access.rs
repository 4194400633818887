//! A job's reads and writes, which are tried again during a shortage.

use super::shortage::Retries;
use super::{Turn, Writer};
use crate::locks::lock;
use anyhow::Result;
use duckdb::Connection;
use std::sync::{Arc, Mutex};

/// The work that it is given may run more than once, so it must change nothing outside its transaction.
pub struct Store {
    writer: Arc<Writer>,
    retries: Arc<Retries>,
}

impl Store {
    pub fn new(writer: Arc<Writer>, retries: Arc<Retries>) -> Self {
        Self { writer, retries }
    }

    /// Runs `work` in one transaction. `bytes` is about what it adds.
    pub async fn write<T: Send + 'static>(
        &self,
        turn: Turn,
        bytes: usize,
        work: impl FnMut(&Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let work = Arc::new(Mutex::new(work));
        let attempt = || {
            let work = Arc::clone(&work);
            self.writer.try_write(turn, bytes, move |db| lock(&work)(db))
        };
        self.retries.run(attempt).await
    }

    /// Runs `work` on a snapshot, beside the writer.
    pub async fn read<T: Send + 'static>(
        &self,
        work: impl FnMut(&Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let work = Arc::new(Mutex::new(work));
        let attempt = || {
            let work = Arc::clone(&work);
            self.writer.try_read(move |db| lock(&work)(db))
        };
        self.retries.run(attempt).await
    }
}

impl std::ops::Deref for Store {
    type Target = Writer;

    fn deref(&self) -> &Writer {
        &self.writer
    }
}
