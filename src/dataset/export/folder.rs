//! Puts an export in place whole, or not at all.

use crate::dataset::Destination;
use crate::dataset::destination::stage_in;
use crate::host::interrupt::block_on;
use crate::media::storage::Storage;
use anyhow::{Context, Result, ensure};
use std::fs;
use std::path::Path;

/// It is written last, and tells an export from a folder of the user's.
pub(super) const CARD: &str = "README.md";
pub(super) const CARD_MARK: &str = "<!-- skywatch export -->";
const MOST_LISTED: usize = 10_000;

fn is_card(file: Option<&[u8]>) -> bool {
    file.is_some_and(|file| String::from_utf8_lossy(file).contains(CARD_MARK))
}

pub async fn holds_export(storage: &Storage) -> Result<bool> {
    Ok(is_card(storage.get(CARD).await?.as_deref()))
}

impl Destination {
    fn check_replaceable(&self, is_taken: bool, overwrite: bool, card: Option<&[u8]>) -> Result<()> {
        ensure!(
            !is_taken || is_card(card),
            "{self} is not empty and is not an earlier export, so it is left alone; choose another path"
        );
        self.check_free(is_taken, overwrite)
    }

    /// Has `fill` write an export into an empty folder, and then puts that in place.
    pub fn write_folder<T>(&self, overwrite: bool, fill: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        let unwritable = || format!("cannot write to {self}");
        let Self::Local(target) = self else {
            let old = block_on(async {
                let storage = self.open()?;
                let old = storage.list(MOST_LISTED).await.with_context(unwritable)?;
                self.check_replaceable(!old.is_empty(), overwrite, storage.get(CARD).await?.as_deref())?;
                Ok(old)
            })?;
            let staging = stage_in(&std::env::temp_dir())?;
            let outcome = fill(staging.path())?;
            block_on(async { upload(&self.open()?, staging.path(), &old).await }).with_context(unwritable)?;
            return Ok(outcome);
        };
        ensure!(!target.exists() || target.is_dir(), "{self} is a file; give the path of a folder");
        let is_taken = names_in(target).is_ok_and(|names| names.iter().any(|name| !name.starts_with('.')));
        self.check_replaceable(is_taken, overwrite, fs::read(target.join(CARD)).ok().as_deref())?;
        // Within a folder that exists, since it may be a file system of its own.
        let staging = stage_in(if target.exists() { target } else { target.parent().unwrap_or(target) })
            .with_context(unwritable)?;
        let new = staging.path().join("new");
        fs::create_dir(&new)?;
        let outcome = fill(&new)?;
        move_in(&new, target, staging.path()).with_context(unwritable)?;
        Ok(outcome)
    }
}

/// With the card last.
fn names_in(folder: &Path) -> std::io::Result<Vec<String>> {
    let names = fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    let mut names = names.collect::<std::io::Result<Vec<String>>>()?;
    names.sort_by_key(|name| name == CARD);
    Ok(names)
}

/// Whatever else an existing folder holds, such as `.git`, stays.
fn move_in(new: &Path, target: &Path, trash: &Path) -> std::io::Result<()> {
    if !target.exists() {
        return fs::rename(new, target);
    }
    let mut done = Vec::new();
    for name in names_in(new)? {
        let old = target.join(&name).is_dir().then(|| (target.join(&name), trash.join(&name)));
        for (from, to) in old.into_iter().chain([(new.join(&name), target.join(&name))]) {
            if let Err(error) = fs::rename(&from, &to) {
                done.into_iter().rev().for_each(|(from, to)| drop(fs::rename(to, from)));
                return Err(error);
            }
            done.push((from, to));
        }
    }
    Ok(())
}

/// S3 cannot rename, so every file is sent before any is made to appear.
async fn upload(storage: &Storage, folder: &Path, old: &[String]) -> Result<()> {
    let (mut names, mut uploads) = (Vec::new(), Vec::new());
    for name in names_in(folder)? {
        match names_in(&folder.join(&name)) {
            Ok(inner) => names.extend(inner.iter().map(|inner| format!("{name}/{inner}"))),
            Err(_) => names.push(name),
        }
    }
    for name in &names {
        uploads.push(storage.upload_file(name, &folder.join(name)).await?);
    }
    for (finished, upload) in uploads.into_iter().enumerate() {
        if let Err(error) = upload.finish().await {
            // The splits of two exports would leak into each other, so once one file is replaced, none stays.
            for name in names.iter().filter(|name| finished > 0 || !old.contains(name)) {
                let _ = storage.delete(name).await;
            }
            return Err(error);
        }
    }
    let is_ours = |name: &str| name.split_once('/').is_some_and(|(top, _)| folder.join(top).is_dir());
    for stale in old.iter().filter(|name| is_ours(name) && !names.contains(name)) {
        storage.delete(stale).await?;
    }
    Ok(())
}
