//! Reads a text file as people save one.

use super::dotenv::decode;
use anyhow::{Context, Result, bail};
use std::path::Path;

/// Takes UTF-8 or UTF-16, with or without a byte-order mark, and any line ends.
pub fn read_text(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    // Any markup in UTF-16 has a zero byte. A code page cannot be told from its bytes.
    if let (Err(why), false) = (std::str::from_utf8(&bytes), bytes.contains(&0)) {
        let line = bytes[..why.valid_up_to()].split(|byte| *byte == b'\n').count();
        bail!("line {line} of {} is not UTF-8; save the file as UTF-8", path.display());
    }
    Ok(decode(&bytes).trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}
