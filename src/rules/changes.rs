//! The table `rule_history`.

use super::definition::Fields;
use crate::atproto::datetime::Time;
use anyhow::Result;
use duckdb::{Connection, params};
use serde_json::Value;

/// What became of a rule, a counter or a set.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Added,
    Changed,
    Dropped,
    Unchanged,
}

impl Change {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Added => "added",
            Self::Changed => "changed",
            Self::Dropped => "dropped",
            Self::Unchanged => "unchanged",
        }
    }
}

/// Writes down how the definition of a `kind` of thing has changed, if it has.
pub fn note(db: &Connection, kind: &str, name: &str, before: Option<Fields>, after: Option<Fields>) -> Result<Change> {
    let change = match (&before, &after) {
        _ if before == after => return Ok(Change::Unchanged),
        (None, _) => Change::Added,
        (_, None) => Change::Dropped,
        _ => Change::Changed,
    };
    let [before, after] = [before, after].map(|fields| fields.map(|fields| Value::Object(fields).to_string()));
    db.execute(
        "INSERT INTO rule_history (changed_at, name, kind, change, before, after) VALUES (?, ?, ?, ?, ?, ?)",
        params![Time::now(), name, kind, change.as_str(), before, after],
    )?;
    Ok(change)
}
