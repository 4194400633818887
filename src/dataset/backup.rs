//! Copies one moment of a database to a new file, while its jobs go on.

use super::Destination;
use crate::host::interrupt::{Interrupt, stopping_when};
use crate::host::pool::roll_back;
use crate::host::quoted;
use crate::store::Database;
use crate::store::sql::{column, copy_database, literal};
use anyhow::{Context, Result, bail, ensure};
use duckdb::Connection;
use std::fs;
use std::path::{Path, PathBuf};

/// The file that a backup to `destination` would write.
pub fn check_target<'a>(db: &Connection, destination: &'a Destination, overwrite: bool) -> Result<&'a Path> {
    let Destination::Local(path) = destination else { bail!("a backup is written to a file on disk, not to S3") };
    ensure!(!path.is_dir(), "{destination} is a folder; give the path of a file");
    let open: Vec<String> = column(db, "SELECT path FROM duckdb_databases() WHERE path IS NOT NULL", [])?;
    let real = fs::canonicalize(path).ok();
    let is_open = open.iter().flat_map(|file| [file.into(), log_of(Path::new(file))]).map(fs::canonicalize);
    ensure!(!is_open.flatten().any(|file| Some(file) == real), "{destination} is in use by DuckDB; give another path");
    destination.check_free(path.exists() || log_of(path).exists(), overwrite)?;
    Ok(path)
}

/// The file appears only when it is whole. Returns its size.
pub fn write(db: &Connection, database: &Database, path: &Path) -> Result<u64> {
    let unwritable = || format!("cannot write to {}", path.display());
    let folder = path.parent().unwrap_or(path);
    let staging = stage_for(path, folder).with_context(unwritable)?;
    let (staged, name) = (staging.path().join("backup"), format!("skywatch_backup_{:x}", fastrand::u64(..)));
    db.execute_batch(&format!("ATTACH {} AS {name} (READ_WRITE)", literal(&staged.to_string_lossy())))?;
    let copy = format!("BEGIN; {}; COMMIT; CHECKPOINT {name}", copy_database(&quoted(&database.name), &name));
    let interrupt = Interrupt::listen();
    let copied = stopping_when(db, || interrupt.has_come(), || db.execute_batch(&copy));
    let detached = roll_back(db).and_then(|()| Ok(db.execute_batch(&format!("DETACH {name}"))?));
    copied.map_err(Into::into).and(detached).with_context(unwritable)?;
    let move_in = || {
        fs::File::open(&staged)?.sync_all()?;
        // An earlier file's log would be replayed onto this one.
        if log_of(path).exists() {
            fs::remove_file(log_of(path))?;
        }
        fs::rename(&staged, path)?;
        fs::File::open(folder)?.sync_all()?;
        fs::metadata(path)
    };
    Ok(move_in().with_context(unwritable)?.len())
}

/// Also removes what a killed backup to that path has left, which may be large, and hold rows that were erased since.
fn stage_for(path: &Path, folder: &Path) -> std::io::Result<tempfile::TempDir> {
    let prefix = format!(".{}.skywatch-partial-", path.file_name().unwrap_or_default().display());
    fs::create_dir_all(folder)?;
    for entry in fs::read_dir(folder)?.flatten() {
        if entry.file_name().to_string_lossy().starts_with(&prefix) {
            fs::remove_dir_all(entry.path())?;
        }
    }
    tempfile::Builder::new().prefix(&prefix).tempdir_in(folder)
}

fn log_of(file: &Path) -> PathBuf {
    file.with_added_extension("wal")
}
