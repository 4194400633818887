//! Finds DuckDB's CLI and the extension, and asks them for the settings.

use anyhow::{Context, Result, anyhow, ensure};
use std::collections::HashMap;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub struct DuckDb {
    program: PathBuf,
    extension: PathBuf,
}

/// By variable, those that have a value.
pub struct Settings(HashMap<String, String>);

/// An empty variable counts as unset, as it does for the extension.
pub fn path_from_environment(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

pub fn path_literal(path: &Path) -> String {
    literal(&path.to_string_lossy())
}

/// Returns only if that fails.
pub fn replace_process(command: &mut Command) -> anyhow::Error {
    let error = command.exec();
    cannot_start(command, &error)
}

pub fn cannot_start(command: &Command, error: &std::io::Error) -> anyhow::Error {
    anyhow!(
        "cannot start DuckDB's CLI, {}: {error}; install it, or name it in SKYWATCH_DUCKDB",
        command.get_program().display()
    )
}

impl DuckDb {
    pub fn locate() -> Result<Self> {
        let own =
            std::env::current_exe().and_then(std::fs::canonicalize).context("cannot find this program's folder")?;
        let beside = Some(own.with_file_name("duckdb")).filter(|program| program.is_file());
        let extension = path_from_environment("SKYWATCH_EXTENSION");
        Ok(Self {
            program: path_from_environment("SKYWATCH_DUCKDB").or(beside).unwrap_or_else(|| "duckdb".into()),
            extension: std::path::absolute(
                extension.unwrap_or_else(|| own.with_file_name("skywatch.duckdb_extension")),
            )?,
        })
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.arg("-unsigned");
        command
    }

    pub fn with_extension(&self) -> Command {
        let mut command = self.command();
        command.args(["-cmd", &self.load()]);
        command
    }

    pub fn load(&self) -> String {
        format!("LOAD {}", path_literal(&self.extension))
    }

    /// The extension reads `.env`, so that there is one reader of it.
    pub fn settings(&self) -> Result<Settings> {
        let sql = "SELECT variable, value FROM skywatch_settings() WHERE value IS NOT NULL";
        let mut command = self.command();
        command.args(["-no-init", "-batch", "-bail", "-json", "-c", &self.load(), "-c", sql]).stdin(Stdio::null());
        let output = command.output().map_err(|error| cannot_start(&command, &error))?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        let rows: Vec<HashMap<String, String>> =
            serde_json::from_slice(&output.stdout).context("DuckDB did not list the settings")?;
        let pair = |mut row: HashMap<String, String>| row.remove("variable").zip(row.remove("value"));
        Ok(Settings(rows.into_iter().filter_map(pair).collect()))
    }
}

impl Settings {
    pub fn get(&self, variable: &str) -> Option<&str> {
        self.0.get(variable).map(String::as_str)
    }

    /// For a setting that has a default.
    pub fn path(&self, variable: &str) -> Result<PathBuf> {
        resolve(Path::new(self.get(variable).with_context(|| format!("{variable} is not set"))?))
    }
}

/// An absolute path with no `~`, `..` or link in it, to a file that need not exist.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let at_home = path.strip_prefix("~").ok().zip(std::env::home_dir()).map(|(rest, home)| home.join(rest));
    let mut resolved = PathBuf::new();
    for part in std::path::absolute(at_home.as_deref().unwrap_or(path))?.components() {
        if part == std::path::Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(part);
            resolved = resolved.canonicalize().unwrap_or(resolved);
        }
    }
    Ok(resolved)
}
