//! Named sets, from automod's JSON file: one object that maps names to lists of texts.

use crate::atproto::excerpt;
use crate::config::read_text;
use crate::store::Append;
use crate::store::sql::texts;
use anyhow::{Context, Result};
use duckdb::Connection;
use serde_json::Value;
use std::collections::BTreeSet;
use std::path::Path;

/// Each set's name and members.
pub type Sets = Vec<(String, BTreeSet<String>)>;

/// Reads a JSON file in UTF-8 or UTF-16, with or without a byte-order mark.
pub(super) fn read_json(path: &Path) -> Result<Value> {
    serde_json::from_str(&read_text(path)?).with_context(|| format!("{} is not JSON", path.display()))
}

/// Reads the sets in a file.
pub fn read(path: &Path) -> Result<Sets> {
    let file = read_json(path)?;
    let sets = file
        .as_object()
        .with_context(|| format!(r#"{} must hold one object, such as {{"bad-words": ["a", "b"]}}"#, path.display()))?;
    let read = |(name, members): (&String, &Value)| {
        let members = members
            .as_array()
            .and_then(|members| members.iter().map(|member| member.as_str().map(str::to_owned)).collect());
        Ok((
            name.clone(),
            members
                .with_context(|| format!("the set {} in {} is not a list of texts", excerpt(name), path.display()))?,
        ))
    };
    sets.iter().map(read).collect()
}

/// Replaces the sets of these names, and leaves the others.
pub fn save(db: &Connection, sets: &Sets) -> Result<()> {
    db.execute_batch(&format!("DELETE FROM rule_sets WHERE name IN {}", texts(sets.iter().map(|(name, _)| name))))?;
    let rows: Vec<_> =
        sets.iter().flat_map(|(name, members)| members.iter().map(move |member| (name, member))).collect();
    Append::new(&rows)
        .column("name", |(name, _)| name.as_str())
        .column("value", |(_, member)| member.as_str())
        .to(db, "rule_sets")
}
