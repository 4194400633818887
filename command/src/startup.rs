//! Readies the folders and the database for a long run.

use crate::duckdb::{DuckDb, Settings, path_from_environment, path_literal, resolve};
use crate::memory;
use anyhow::{Context, Result, ensure};
use std::path::{Path, PathBuf};

/// A checkpoint holds a row group of each table in memory.
const LITTLE_MEMORY: u64 = 400_000_000;

/// Returns the database's path.
pub fn prepare_folders(settings: &Settings) -> Result<PathBuf> {
    let database = settings.path("DB_PATH")?;
    prepare_folder(settings, "DB_PATH", database.parent().unwrap_or(&database))?;
    // Outside a container nothing is lost with the folder, so it is made only once there is something to keep.
    let is_local = !settings.get("BLOB_STORAGE_TYPE").is_some_and(|kind| kind.eq_ignore_ascii_case("s3"));
    if is_local && path_from_environment("SKYWATCH_VOLUME").is_some() {
        prepare_folder(settings, "BLOB_STORAGE_PATH", &settings.path("BLOB_STORAGE_PATH")?)?;
    }
    Ok(database)
}

fn prepare_folder(settings: &Settings, variable: &str, folder: &Path) -> Result<()> {
    if let Some(volume) = path_from_environment("SKYWATCH_VOLUME").as_deref().map(resolve).transpose()? {
        ensure!(
            folder.starts_with(&volume),
            "{variable} ({}) is outside the volume {}, so it would be lost with the container",
            settings.get(variable).unwrap_or_default(),
            volume.display()
        );
    }
    std::fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder)).map(drop).with_context(|| {
        format!("cannot write to {}, the folder of {variable}, as user {}", folder.display(), nix::unistd::geteuid())
    })
}

/// The extension's own memory and the system's cache need the other half.
pub fn memory_limit(settings: &Settings) -> Result<u64> {
    match settings.get("SKYWATCH_MEMORY_LIMIT") {
        Some(text) => bytes(text).with_context(|| {
            format!("SKYWATCH_MEMORY_LIMIT: {text:?} is not allowed; use a size with its unit, such as 500MB or 2GB")
        }),
        None => Ok(memory::available().context("cannot tell how much memory there is; set SKYWATCH_MEMORY_LIMIT")? / 2),
    }
}

fn bytes(text: &str) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic)?);
    let unit = unit.to_ascii_lowercase();
    let power = ["k", "m", "g", "t"].iter().position(|name| *name == unit.trim_end_matches(['b', 'i']))?;
    let bytes =
        number.trim().parse::<f64>().ok()? * if unit.contains('i') { 1024f64 } else { 1000. }.powi(power as i32 + 1);
    (bytes >= 1.0).then_some(bytes as u64)
}

/// For a DuckDB that was started on `database`.
pub fn statements(duckdb: &DuckDb, database: &Path, memory_limit: u64) -> Vec<String> {
    let rows = if memory_limit < LITTLE_MEMORY { "8192" } else { "16384" };
    let name = format!("\"{}\"", name_of(database).replace('"', "\"\""));
    let lines = include_str!("../../sql/startup.sql").lines().filter(|line| line.starts_with(char::is_uppercase));
    let fill = |line: &str| {
        // One pass, since a path may hold braces.
        let parts = line.trim_end_matches(';').split(['{', '}']).enumerate();
        let part = |(index, text): (usize, &str)| match text {
            _ if index % 2 == 0 => text.to_owned(),
            "name" => name.clone(),
            "path" => path_literal(database),
            "rows" => rows.to_owned(),
            _ => memory_limit.to_string(),
        };
        parts.map(part).collect()
    };
    [duckdb.load()].into_iter().chain(lines.map(fill)).collect()
}

/// What DuckDB calls the file.
fn name_of(database: &Path) -> String {
    let file = database.file_name().unwrap_or_default().to_string_lossy();
    let stem = file.trim_start_matches('.').split('.').next().unwrap_or_default();
    let is_reserved = ["main", "system", "temp"].contains(&stem.to_ascii_lowercase().as_str());
    format!("{stem}{}", if is_reserved { "_db" } else { "" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_needs_its_unit() {
        let sizes = ["500MB", "1.5 GiB", "2g", "500", "lots", "-1GB"].map(bytes);
        assert_eq!(sizes, [Some(500_000_000), Some(3 << 29), Some(2_000_000_000), None, None, None]);
    }
}
