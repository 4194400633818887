//! `skywatch_phash`, `skywatch_pdq`, `skywatch_ahash` and `skywatch_hamming`

use crate::host::scalar::{register_blob_to_text, register_texts_to_integer};
use crate::media;
use anyhow::{Result, anyhow};

pub fn register(connection: &duckdb::Connection) -> Result<()> {
    register_blob_to_text(connection, "skywatch_phash", |bytes| media::phash(bytes).ok())?;
    register_blob_to_text(connection, "skywatch_pdq", |bytes| media::pdq(bytes).ok())?;
    register_blob_to_text(connection, "skywatch_ahash", |bytes| media::ahash(bytes).ok())?;
    register_texts_to_integer(connection, "skywatch_hamming", |left, right| {
        Ok(media::hamming::distance(left, right).map_err(|why| anyhow!("skywatch_hamming: {why}"))? as i32)
    })
}
