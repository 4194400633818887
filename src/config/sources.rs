//! Finds a setting's value in the order of precedence, and remembers where it came from.

use super::dotenv::{self, Entry};
use super::table::{self, Setting};
use crate::atproto::excerpt;
use anyhow::{Context, Result, anyhow};
use std::collections::HashMap;
use std::path::PathBuf;

/// What a parser returns instead of a value: the values that are allowed.
pub type Allowed = &'static str;

const DEFAULT_ORIGIN: &str = "the default";

#[derive(Default)]
pub struct Sources {
    /// By variable: the text, and its origin in words.
    found: HashMap<&'static str, (String, String)>,
}

impl Sources {
    /// Reads `.env` in the working directory or the file `SKYWATCH_ENV_FILE`, the environment, and what `option` says has been `SET`.
    pub fn gather(option: impl Fn(&str) -> Option<String>) -> Result<Self> {
        let mut sources = Self::default();
        let (file, entries) = read_dotenv()?;
        for Entry { name, value, line } in entries {
            if let Some(setting) = table::ALL.iter().find(|setting| setting.variable.eq_ignore_ascii_case(&name)) {
                let value = value.map_err(|why| anyhow!("{} on line {line} of {file} {why}", setting.variable))?;
                sources.set(setting, value, format!("line {line} of {file}"));
            }
        }
        for setting in table::ALL {
            // Compose files and shells pass unset variables on as empty ones.
            let read = |name: &str| std::env::var_os(name).filter(|value| !value.is_empty());
            // Other programs take the proxy's variables in lower case too.
            let in_lower_case =
                || setting.variable.ends_with("_PROXY").then(|| read(&setting.variable.to_lowercase()))?;
            if let Some(value) = read(setting.variable).or_else(in_lower_case) {
                let value =
                    value.into_string().map_err(|_| anyhow!("{} in the environment is not UTF-8", setting.variable))?;
                sources.set(setting, value, "the environment".into());
            }
            if let Some((value, name)) = setting.option().and_then(|name| Some((option(&name)?, name))) {
                sources.set(setting, value, format!("SET {name}"));
            }
        }
        Ok(sources)
    }

    /// Overrides whatever was found before.
    pub fn set(&mut self, setting: &Setting, value: String, origin: String) {
        self.found.insert(setting.variable, (value, origin));
    }

    /// The text that counts, which is empty for none, and its origin.
    pub fn text(&self, setting: &Setting) -> (&str, &str) {
        let given = self
            .found
            .get(setting.variable)
            .map(|(text, origin)| (if setting.secret { text } else { text.trim() }, origin.as_str()));
        given
            .filter(|(text, _)| !text.is_empty() && !table::PLACEHOLDERS.contains(text))
            .unwrap_or((setting.default, DEFAULT_ORIGIN))
    }

    pub fn is_set(&self, setting: &Setting) -> bool {
        self.text(setting).1 != DEFAULT_ORIGIN
    }

    pub fn optional<T>(&self, setting: &Setting, parse: impl Fn(&str) -> Result<T, Allowed>) -> Result<Option<T>> {
        let (text, origin) = self.text(setting);
        if text.is_empty() {
            return Ok(None);
        }
        parse(text).map(Some).map_err(|allowed| {
            let shown = if setting.hides(text) { "the value".into() } else { excerpt(text) };
            anyhow!("{}: {shown} (from {origin}) is not allowed; use {allowed}", setting.variable)
        })
    }

    pub fn value<T>(&self, setting: &Setting, parse: impl Fn(&str) -> Result<T, Allowed>) -> Result<T> {
        self.optional(setting, parse)?.with_context(|| format!("{} is not set", setting.variable))
    }
}

/// Also gives the file's name.
fn read_dotenv() -> Result<(String, Vec<Entry>)> {
    let path = match std::env::var_os("SKYWATCH_ENV_FILE").filter(|path| !path.is_empty()) {
        Some(path) => PathBuf::from(path),
        // A Python virtual environment is often a folder of this name.
        None if std::fs::metadata(".env").is_ok_and(|found| !found.is_dir()) => ".env".into(),
        None => return Ok(Default::default()),
    };
    let name = path.display().to_string();
    let entries = dotenv::parse(&std::fs::read(path).with_context(|| format!("cannot read {name}"))?);
    Ok((name, entries))
}
