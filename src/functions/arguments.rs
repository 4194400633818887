//! Reads a call's arguments as the types that they stand for.

use crate::atproto::excerpt;
use crate::config;
use crate::host::table_function::{Argument, Call};
use crate::store::sql::value;
use anyhow::{Context, Result, bail};
use std::time::Duration;

/// A century: longer spans would overflow the clocks.
const LONGEST_SECONDS: f64 = 3.2e9;

impl Argument {
    /// A list's items, or comma-separated text's.
    pub fn items(&self) -> Vec<String> {
        match self {
            Self::Null => Vec::new(),
            Self::One(text) => config::list(text),
            Self::List(items) => {
                items.iter().map(|item| item.trim().to_owned()).filter(|item| !item.is_empty()).collect()
            }
        }
    }

    pub fn text(&self, name: &str) -> Result<Option<&str>> {
        match self {
            Self::Null => Ok(None),
            Self::One(text) => Ok(Some(text)),
            Self::List(_) => bail!("{name} takes one value, not a list"),
        }
    }
}

impl Call {
    pub fn text(&self, name: &str) -> Result<Option<&str>> {
        self.named.get(name).map_or(Ok(None), |argument| argument.text(name))
    }

    pub fn positional_text(&self, name: &str) -> Result<Option<&str>> {
        self.positional.as_ref().map_or(Ok(None), |argument| argument.text(name))
    }

    pub fn flag(&self, name: &str, default: bool) -> Result<bool> {
        Ok(self.text(name)?.map_or(default, |text| text == "true"))
    }

    pub fn integer(&self, name: &str, least: i64) -> Result<Option<i64>> {
        let parse = |text: &str| {
            let number = text.trim().parse().ok().filter(|number| *number >= least);
            number.with_context(|| format!("{name} must be {least} or more, not {}", excerpt(text)))
        };
        self.text(name)?.map(parse).transpose()
    }

    /// DuckDB hands an interval over as text, and is asked to read it back.
    pub fn interval(&self, name: &str, db: &duckdb::Connection) -> Result<Option<Duration>> {
        let Some(text) = self.text(name)? else { return Ok(None) };
        let seconds: f64 = value(db, "SELECT epoch(?::INTERVAL)", [text])?;
        if seconds <= 0.0 {
            bail!("{name} must be longer than zero, such as INTERVAL '2 seconds'");
        }
        Ok(Some(Duration::from_secs_f64(seconds.min(LONGEST_SECONDS))))
    }
}
