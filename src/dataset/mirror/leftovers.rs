//! Removes the half-written files that kills have left in a local mirror.

use super::parts::table_names;
use crate::media::staging::is_staging_name;
use std::fs::{self, DirEntry};
use std::path::Path;
use std::time::Duration;

pub const MANIFESTS: &str = "_manifests";
/// A younger manifest may be one that another shard is writing.
const STALE_AFTER: Duration = Duration::from_secs(60);

/// Looks only in the mirror's own folders, since the rest of `mirror` may be the user's.
pub fn remove(mirror: &Path) {
    let is_stale = |entry: &DirEntry| {
        let age = entry.metadata().and_then(|file| file.modified()).ok().and_then(|time| time.elapsed().ok());
        age.is_some_and(|age| age > STALE_AFTER)
    };
    remove_under(&mirror.join(MANIFESTS), &is_stale);
    table_names().for_each(|table| remove_under(&mirror.join(table), &|_| true));
}

fn remove_under(folder: &Path, is_stale: &impl Fn(&DirEntry) -> bool) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            remove_under(&entry.path(), is_stale);
        } else if is_staging_name(&entry.file_name().to_string_lossy()) && is_stale(&entry) {
            let _ = fs::remove_file(entry.path());
        }
    }
}
