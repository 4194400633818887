//! Adds, changes and drops rules and counters, and notes each change in `rule_history`.

use super::batch::Batch;
use super::changes::{self, Change};
use super::compile::{CompiledCounter, check_rule};
use super::definition::{Counter, Fields, Mode, Rule};
use super::rulebook::{Stored, stored_counters, stored_rules};
use super::{history, stored_counts, warnings};
use crate::atproto::datetime::Time;
use crate::atproto::excerpt;
use crate::store::sql::{literal, rewrite};
use anyhow::{Result, anyhow, ensure};
use duckdb::{Connection, params};
use serde_json::Value;

/// A rule that has been checked and stored.
#[derive(Clone)]
pub struct Saved {
    pub rule: Rule,
    pub change: Change,
    pub warnings: Vec<String>,
}

fn find(stored: Stored, name: &str) -> Option<Fields> {
    stored.into_iter().find(|(own, _)| own.trim() == name.trim()).map(|(_, fields)| fields)
}

/// With the defaults left out, unless it is too broken to be read.
fn present_rule(db: &Connection, name: &str) -> Result<Option<Fields>> {
    Ok(find(stored_rules(db)?, name).map(|fields| Rule::read(name, &fields).map_or(fields, |rule| rule.fields())))
}

fn present_counter(db: &Connection, name: &str) -> Result<Option<Fields>> {
    Ok(find(stored_counters(db)?, name).map(|fields| Counter::read(name, &fields).map_or(fields, |one| one.fields())))
}

/// The error for a name that no rule has.
pub fn no_such_rule(db: &Connection, name: &str) -> anyhow::Error {
    let names = stored_rules(db).map(|all| Vec::from_iter(all.into_iter().map(|(name, _)| name)).join(", "));
    match names {
        Ok(names) => anyhow!(
            "there is no rule {}; the rules are: {}",
            excerpt(name),
            if names.is_empty() { "none" } else { &names }
        ),
        Err(error) => error,
    }
}

/// Checks a rule, and adds or replaces it.
pub fn save_rule(db: &Connection, rule: &Rule) -> Result<Saved> {
    let counters = stored_counters(db)?.into_iter().filter_map(|(name, fields)| Counter::read(&name, &fields).ok());
    let (batch, counters) = (Batch::empty(db)?, Vec::from_iter(counters));
    batch.set_counts(counters.iter(), &Default::default())?;
    check_rule(&batch, rule, !counters.is_empty())?;
    let change = changes::note(db, "rule", &rule.name, present_rule(db, &rule.name)?, Some(rule.fields()))?;
    db.execute("DELETE FROM rule_errors WHERE rule = ?", [&rule.name])?;
    history::start_following(db, rule.kind)?;
    if change != Change::Unchanged {
        let (first, others) = (&rule.actions[0], &rule.actions[1..]);
        let others = (!others.is_empty()).then(|| Value::from_iter(others.iter().map(|one| one.fields(rule.kind))));
        db.execute("DELETE FROM rules WHERE trim(name) = ?", [&rule.name])?;
        db.execute(
            "INSERT INTO rules (name, kind, condition, action, value, target, mode, comment, notify, created_at, expires,
                other_actions, explanation, quota)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?::INTERVAL, ?, ?, ?)",
            params![
                rule.name,
                rule.kind.as_str(),
                rule.condition,
                first.action.as_str(),
                first.value,
                first.target.as_str(),
                rule.mode.as_str(),
                rule.comment,
                rule.notify,
                Time::now(),
                first.expires.map(|span| span.to_string()),
                others.map(|others| others.to_string()),
                rule.explanation,
                rule.quota,
            ],
        )?;
    }
    Ok(Saved { rule: rule.clone(), change, warnings: warnings::of(db, rule)? })
}

/// Changes the named fields of a rule.
pub fn alter_rule(db: &Connection, name: &str, changes: &Fields) -> Result<Saved> {
    ensure!(!changes.is_empty(), "name what to change, as in mode := 'off'");
    let present = present_rule(db, name)?.ok_or_else(|| no_such_rule(db, name))?;
    let rule = Rule::read(name, &Rule::altered(present.clone(), changes)?)?;
    if changes.len() == 1 && changes.contains_key("mode") && rule.mode == Mode::Off {
        // A rule can be turned off even if a table that it reads is gone.
        let change = changes::note(db, "rule", &rule.name, Some(present), Some(rule.fields()))?;
        let condition = format!("trim(name) = {} AND mode <> 'off'", literal(&rule.name));
        rewrite(db, "rules", "REPLACE ('off' AS mode)", &condition)?;
        return Ok(Saved { rule, change, warnings: Vec::new() });
    }
    save_rule(db, &rule)
}

/// Its actions stay in `rule_actions`, so that they can still be undone.
pub fn drop_rule(db: &Connection, name: &str) -> Result<()> {
    let (name, present) = (name.trim(), present_rule(db, name)?.ok_or_else(|| no_such_rule(db, name))?);
    changes::note(db, "rule", name, Some(present), None)?;
    for (table, column) in [("rules", "name"), ("rule_errors", "rule"), ("rule_totals", "rule")] {
        db.execute(&format!("DELETE FROM {table} WHERE trim({column}) = ?"), [name])?;
    }
    Ok(())
}

/// Checks a counter, and adds or replaces it. One that has changed starts from zero.
pub fn save_counter(db: &Connection, counter: &Counter) -> Result<Change> {
    CompiledCounter::new(&Batch::empty(db)?, counter.clone())?;
    let change =
        changes::note(db, "counter", &counter.name, present_counter(db, &counter.name)?, Some(counter.fields()))?;
    if change != Change::Unchanged {
        history::start_following(db, counter.kind)?;
        remove_counter(db, &counter.name)?;
        let Counter { name, kind, key, condition, count_distinct, over_last } = counter;
        db.execute(
            "INSERT INTO rule_counters (name, kind, key, condition, count_distinct, over_last) VALUES (?, ?, ?, ?, ?, ?::INTERVAL)",
            params![name, kind.as_str(), key, condition, count_distinct, over_last.map(|span| span.to_string())],
        )?;
    }
    Ok(change)
}

/// Drops a counter with its counts.
pub fn drop_counter(db: &Connection, name: &str) -> Result<()> {
    changes::note(db, "counter", name, present_counter(db, name)?, None)?;
    remove_counter(db, name)
}

fn remove_counter(db: &Connection, name: &str) -> Result<()> {
    db.execute("DELETE FROM rule_counters WHERE name = ?", [name])?;
    db.execute("DELETE FROM rule_errors WHERE rule = 'counters.' || ?", [name])?;
    stored_counts::reset(db, name)
}
