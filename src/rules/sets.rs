//! Named sets: reading them from a list or from automod's JSON file, and storing them.

use super::changes::{self, Change};
use super::definition::Fields;
use super::lists::{self, List, Options};
use crate::atproto::excerpt;
use crate::config::read_text;
use crate::store::Append;
use crate::store::sql::rows;
use anyhow::{Context, Result, ensure};
use duckdb::Connection;
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// Reads a JSON file in UTF-8 or UTF-16, with or without a byte-order mark.
pub(super) fn read_json(path: &Path) -> Result<Value> {
    serde_json::from_str(&read_text(path)?).with_context(|| format!("{} is not JSON", path.display()))
}

/// The sets in a file, with their names. A list is one set, which is called `name` or else as the file is.
pub fn read(path: &Path, name: Option<&str>, options: Options) -> Result<Vec<(String, List)>> {
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    let own_name = name.unwrap_or(&stem).trim().to_owned();
    ensure!(!own_name.is_empty(), "the set needs a name, as in name := 'bad-words'");
    let is_json = path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("json"))
        || read_text(path).is_ok_and(|text| text.trim_start().starts_with('{'));
    if !is_json {
        return Ok(vec![(own_name, lists::read(path, options)?)]);
    }
    let sets = match read_json(path)? {
        Value::Object(sets) if name.is_none() => sets,
        list @ Value::Array(_) if name.is_some() => Fields::from_iter([(own_name, list)]),
        _ => anyhow::bail!(
            r#"{} must hold one object, such as {{"bad-words": ["a", "b"]}}, or with name := … one list"#,
            path.display()
        ),
    };
    let read = |(name, members): (String, Value)| {
        let members = serde_json::from_value(members).ok();
        let members = members
            .with_context(|| format!("the set {} in {} is not a list of texts", excerpt(&name), path.display()))?;
        Ok((name, List { members, notes: Vec::new() }))
    };
    sets.into_iter().map(read).collect()
}

/// The stored sets: the one of this name, or else all.
pub fn stored(db: &Connection, name: Option<&str>) -> Result<BTreeMap<String, BTreeSet<String>>> {
    let mut sets = BTreeMap::<String, BTreeSet<String>>::new();
    for (name, member) in
        rows(db, "SELECT name, value FROM rule_sets WHERE name = coalesce(?, name)", [name], |row| row.try_into())?
    {
        sets.entry(name).or_default().insert(member);
    }
    Ok(sets)
}

/// Replaces one set.
pub fn save(db: &Connection, name: &str, members: &BTreeSet<String>) -> Result<Change> {
    let before = stored(db, Some(name))?.remove(name).unwrap_or_default();
    if before == *members {
        return Ok(Change::Unchanged);
    }
    db.execute("DELETE FROM rule_sets WHERE name = ?", [name])?;
    Append::new(members).column("name", |_| name).column("value", String::as_str).to(db, "rule_sets")?;
    // A whole list would be too much for the history, so it gets the members that went and came.
    let summary = |own: &BTreeSet<String>, other: &BTreeSet<String>, word: &str| {
        let differing = own.difference(other).take(1000).map(String::as_str).collect();
        (!own.is_empty()).then(|| Fields::from_iter([("members".into(), own.len().into()), (word.into(), differing)]))
    };
    changes::note(db, "set", name, summary(&before, members, "removed"), summary(members, &before, "added"))
}
