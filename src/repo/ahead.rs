//! Reads a repository on a thread of its own, a little ahead of whoever takes its records.

use super::{Entry, Repository};
use crate::failure::contain;
use anyhow::Result;
use std::sync::mpsc::sync_channel;

const BATCH_BYTES: usize = 256 << 10;
/// Roughly what an entry takes besides its record.
const ENTRY_BYTES: usize = 256;
const BATCHES_AHEAD: usize = 16;

fn next_batch(repository: &mut Repository) -> Result<Vec<Entry>> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    while bytes < BATCH_BYTES
        && let Some(entry) = repository.next().transpose()?
    {
        bytes += ENTRY_BYTES + entry.cbor.len();
        batch.push(entry);
    }
    Ok(batch)
}

/// The thread ends once the iterator is dropped.
pub fn read_ahead(mut repository: Repository) -> Result<impl Iterator<Item = Result<Entry>> + Send> {
    let (sender, batches) = sync_channel::<Result<Vec<Entry>>>(BATCHES_AHEAD);
    std::thread::Builder::new().name("skywatch-repo".into()).spawn(move || {
        loop {
            let batch = contain(|| next_batch(&mut repository));
            let is_last = batch.as_ref().map_or(true, Vec::is_empty);
            if sender.send(batch).is_err() || is_last {
                break;
            }
        }
    })?;
    Ok(batches.into_iter().flat_map(|batch| {
        let (entries, fault) = match batch {
            Ok(entries) => (entries, None),
            Err(fault) => (Vec::new(), Some(fault)),
        };
        entries.into_iter().map(Ok).chain(fault.map(Err))
    }))
}
