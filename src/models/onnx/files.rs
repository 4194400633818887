//! A model's files in memory. Each is read once, so the bytes that are hashed are those that are run.

use super::layout::{is_external_data, is_plain, places, split};
use crate::atproto::excerpt;
use anyhow::{Context, Result, ensure};
use serde_json::Value;
use sha2::{Digest, Sha256};
use std::collections::BTreeMap;
use std::path::Path;

/// The SHA-256 of each file, in hex, by its name.
pub type Hashes = BTreeMap<String, String>;

pub struct Files {
    /// The name of the graph's file.
    pub model: String,
    pub hashes: Hashes,
    contents: BTreeMap<String, Vec<u8>>,
}

impl Files {
    pub fn read(folder: &Path, model: &str, names: &[String]) -> Result<Self> {
        let mut files = Self { model: model.to_owned(), hashes: Hashes::new(), contents: BTreeMap::new() };
        for name in names {
            ensure!(is_plain(name), "{} is not a file's name", excerpt(name));
            let path = folder.join(name);
            ensure!(path.is_file(), "there is no file {}", path.display());
            let bytes = std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
            ensure!(
                !bytes.starts_with(b"version https://git-lfs"),
                "{name} is only a Git LFS pointer; fetch the file with `git lfs pull`"
            );
            files.hashes.insert(name.clone(), hex::encode(Sha256::digest(&bytes)));
            files.contents.insert(name.clone(), bytes);
        }
        Ok(files)
    }

    pub fn check(&self, pinned: &Hashes) -> Result<()> {
        for (name, hash) in pinned {
            ensure!(self.hashes.get(name) == Some(hash), "{name} has changed");
        }
        Ok(())
    }

    pub fn companion(&self, name: &str) -> Option<&[u8]> {
        places(&self.model, name).iter().find_map(|place| self.contents.get(place)).map(Vec::as_slice)
    }

    /// A file of settings, which is null if it is absent.
    pub fn json(&self, name: &str) -> Result<Value> {
        let Some(bytes) = self.companion(name) else { return Ok(Value::Null) };
        serde_json::from_slice(bytes).with_context(|| format!("{name} is damaged"))
    }

    pub fn take_graph(&mut self) -> Vec<u8> {
        self.contents.remove(&self.model).unwrap_or_default()
    }

    /// The weights outside the graph's file, by the names that the graph knows them by.
    pub fn take_external_data(&mut self) -> Vec<(String, Vec<u8>)> {
        let external = self.contents.iter_mut().filter(|(name, _)| is_external_data(name));
        external.map(|(name, bytes)| (split(name).1.to_owned(), std::mem::take(bytes))).collect()
    }
}
