//! The stored rules and counters, checked and ready to run. The tables can be edited, so what is read is checked again.

use super::batch::Batch;
use super::compile::{CompiledCounter, CompiledRule};
use super::definition::{Counter, Kind, Rule};
use super::{history, stored_counts};
use crate::atproto::datetime::Time;
use crate::store::Append;
use crate::store::shortage::Shortage;
use crate::store::sql::rows;
use anyhow::{Result, ensure};
use duckdb::Connection;
use std::sync::Arc;

/// A name and the other columns, as they are stored.
type Stored<const N: usize> = Vec<(String, [Option<String>; N])>;

/// All rules and counters of a database.
#[derive(Default)]
pub struct Rulebook {
    stored: (Stored<8>, Stored<4>),
    pub rules: Vec<Arc<CompiledRule>>,
    pub counters: Vec<CompiledCounter>,
    /// Those that cannot run, by name, and why.
    pub broken: Vec<(String, String)>,
}

fn stored<const N: usize>(db: &Connection, table: &str, fields: [&str; N]) -> Result<Stored<N>> {
    let sql = format!(
        "SELECT name, {}::VARCHAR FROM {table} QUALIFY rowid = max(rowid) OVER (PARTITION BY name) ORDER BY name ASC",
        fields.join("::VARCHAR, ")
    );
    rows(db, &sql, [], |row| Ok((row.get(0)?, std::array::from_fn(|index| row.get(index + 1).ok().flatten()))))
}

/// The stored counters whose definitions can be read.
fn stored_counters(db: &Connection) -> Result<Vec<Counter>> {
    let all = stored(db, "rule_counters", Counter::FIELDS)?;
    Ok(all.into_iter().filter_map(|(name, fields)| Counter::read(&name, fields).ok()).collect())
}

impl Rulebook {
    /// Reads the tables anew, and says whether they have changed.
    pub fn refresh(&mut self, db: &Connection) -> Result<bool> {
        let now = (stored(db, "rules", Rule::FIELDS)?, stored(db, "rule_counters", Counter::FIELDS)?);
        if now == self.stored {
            return Ok(false);
        }
        // A failure on the way must leave the book as it was, to be read again.
        let (batch, mut book) = (Batch::empty(db)?, Self { stored: now.clone(), ..Self::default() });
        for (name, fields) in now.1 {
            match Counter::read(&name, fields).and_then(|counter| CompiledCounter::new(&batch, counter)) {
                Ok(counter) => book.counters.push(counter),
                Err(why) if Shortage::of(&why).is_some() => return Err(why),
                Err(why) => book.broken.push((format!("counters.{name}"), format!("{why:#}"))),
            }
        }
        batch.set_counts(book.counters.iter().map(|compiled| &compiled.counter), &Default::default())?;
        for (name, fields) in now.0 {
            let compiled = Rule::read(&name, fields).and_then(|rule| CompiledRule::new(&batch, rule));
            match compiled.and_then(|compiled| compiled.check(&batch, false).map(|()| compiled)) {
                Ok(rule) => book.rules.push(Arc::new(rule)),
                Err(why) if Shortage::of(&why).is_some() => return Err(why),
                Err(why) => book.broken.push((name, format!("{why:#}"))),
            }
        }
        *self = book;
        Ok(true)
    }

    /// Whether a rule or counter runs on events of this kind.
    pub fn runs_on(&self, event: Kind) -> bool {
        let counters = self.counters.iter().map(|compiled| compiled.counter.kind);
        self.rules.iter().map(|compiled| compiled.rule.kind).chain(counters).any(|kind| kind.covers(event))
    }

    /// Whether a job that brings these kinds must run the rules. It must for what is broken, so that it is reported.
    pub fn concerns(&self, kinds: &[Kind]) -> bool {
        !self.broken.is_empty() || kinds.iter().any(|kind| self.runs_on(*kind))
    }
}

/// Checks a rule, and adds or replaces it.
pub fn save_rule(db: &Connection, rule: &Rule) -> Result<()> {
    let (batch, counters) = (Batch::empty(db)?, stored_counters(db)?);
    let compiled = CompiledRule::new(&batch, rule.clone())?;
    ensure!(
        !compiled.reads_counters || !counters.is_empty(),
        "the condition reads a counter, but there is none; add it with skywatch_add_counter first"
    );
    batch.set_counts(counters.iter(), &Default::default())?;
    compiled.check(&batch, true)?;
    history::start_following(db, rule.kind)?;
    db.execute("DELETE FROM rules WHERE name = ?", [&rule.name])?;
    db.execute("DELETE FROM rule_errors WHERE rule = ?", [&rule.name])?;
    Append::new([rule])
        .column("name", |rule| rule.name.as_str())
        .column("kind", |rule| rule.kind.as_str())
        .column("condition", |rule| rule.condition.as_str())
        .column("action", |rule| rule.action.as_str())
        .column("value", |rule| rule.value.as_deref())
        .column("target", |rule| rule.target.as_str())
        .column("mode", |rule| rule.mode.as_str())
        .column("comment", |rule| rule.comment.as_deref())
        .column("notify", |rule| rule.notify)
        .column("created_at", |_| Time::now())
        .to(db, "rules")
}

/// Checks a counter, and adds or replaces it. One that has changed starts from zero.
pub fn save_counter(db: &Connection, counter: &Counter) -> Result<()> {
    CompiledCounter::new(&Batch::empty(db)?, counter.clone())?;
    if stored_counters(db)?.contains(counter) {
        return Ok(());
    }
    history::start_following(db, counter.kind)?;
    db.execute("DELETE FROM rule_counters WHERE name = ?", [&counter.name])?;
    db.execute("DELETE FROM rule_errors WHERE rule = ?", [counter.error_name()])?;
    stored_counts::reset(db, &counter.name)?;
    Append::new([counter])
        .column("name", |counter| counter.name.as_str())
        .column("kind", |counter| counter.kind.as_str())
        .column("key", |counter| counter.key.as_str())
        .column("condition", |counter| counter.condition.as_str())
        .column("count_distinct", |counter| counter.count_distinct.as_deref())
        .to(db, "rule_counters")
}
