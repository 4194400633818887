//! What `models.parameters` holds of an ONNX model.

use super::files::Hashes;
use super::head::Head;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::path::PathBuf;

#[derive(Serialize, Deserialize)]
pub struct Pinned {
    pub folder: PathBuf,
    /// The graph's file, within the folder.
    pub file: String,
    /// Every file that is read.
    pub sha256: Hashes,
    /// The name of the graph's output that is used.
    pub output: String,
    pub head: Head,
}

impl Pinned {
    /// The same for the same files in another place.
    pub fn version(&self) -> i64 {
        let mut hashes = Vec::from_iter(self.sha256.values());
        hashes.sort();
        let digest = Sha256::digest(serde_json::json!([hashes, self.output, self.head]).to_string());
        i64::from_be_bytes(std::array::from_fn(|index| digest[index]))
    }
}
