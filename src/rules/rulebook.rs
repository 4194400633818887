//! The stored rules and counters, checked and ready to run. The tables can be edited, so what is read is checked again.

use super::batch::Batch;
use super::compile::{CompiledCounter, CompiledRule};
use super::definition::{Counter, Fields, Kind, Mode, Rule, RuleAction};
use super::expression::Expression;
use super::lookups::SCORES;
use crate::atproto::items;
use crate::atproto::subject::{POST, PROFILE};
use crate::atproto::syntax::is_nsid;
use crate::store::shortage::Shortage;
use crate::store::sql::rows;
use anyhow::Result;
use duckdb::Connection;
use serde_json::Value;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// What is broken may name a table that has been made since.
const RETRY_BROKEN_AFTER: Duration = Duration::from_secs(10);

/// Names with their definitions, as they are stored.
pub type Stored = Vec<(String, Fields)>;

/// All rules and counters of a database.
#[derive(Default)]
pub struct Rulebook {
    stored: (Stored, Stored),
    read_at: Option<Instant>,
    pub rules: Vec<Arc<CompiledRule>>,
    /// Those whose mode is `off`.
    pub resting: Vec<Arc<CompiledRule>>,
    pub counters: Vec<CompiledCounter>,
    /// Those that cannot run, by name, and why.
    pub broken: Vec<(String, String)>,
}

/// A row is read whole, since a file of version 1 has fewer columns. It takes one scan, since a checkpoint renumbers rows.
fn stored(db: &Connection, table: &str) -> Result<Stored> {
    let sql = format!(
        "SELECT name, arg_max(to_json(whole)::VARCHAR, rowid) FROM {table} AS whole GROUP BY name ORDER BY name ASC"
    );
    rows(db, &sql, [], |row| Ok((row.get(0)?, serde_json::from_str(row.get_ref(1)?.as_str()?).unwrap_or_default())))
}

/// A rule's first action has columns of its own.
pub fn stored_rules(db: &Connection) -> Result<Stored> {
    let mut all = stored(db, "rules")?;
    for (_, fields) in &mut all {
        let others = fields.shift_remove("other_actions").unwrap_or_default();
        if items(&others).next().is_some() {
            let first = RuleAction::FIELDS.into_iter().filter_map(|name| fields.shift_remove_entry(name)).collect();
            fields
                .insert("actions".into(), [Value::Object(first)].into_iter().chain(items(&others).cloned()).collect());
        }
        fields.retain(|name, value| Rule::FIELDS.contains(&name.as_str()) && !value.is_null());
    }
    Ok(all)
}

/// Each live rule's name, with the job that brings its events.
pub fn live_rules(db: &Connection) -> Result<Vec<(String, crate::engine::Name)>> {
    let rules = stored_rules(db)?.into_iter().filter_map(|(name, fields)| Rule::read(&name, &fields).ok());
    Ok(rules.filter(|rule| rule.mode == Mode::Live).map(|rule| (rule.name, rule.kind.job())).collect())
}

/// The rules that read a model's score or call a function with its name, unless they are off.
pub fn rules_using(db: &Connection, model: &str) -> Result<Vec<String>> {
    let uses = |text: &str| {
        Expression::parse(db, text).is_ok_and(|expression| {
            let read = expression.fields_of(SCORES).into_iter().flatten();
            read.chain(expression.called_models(db).unwrap_or_default()).any(|name| name == model)
        })
    };
    let rules = stored_rules(db)?.into_iter().filter_map(|(name, fields)| Rule::read(&name, &fields).ok());
    let is_user = |rule: &Rule| {
        rule.mode != Mode::Off && (uses(&rule.condition) || rule.explanation.as_deref().is_some_and(uses))
    };
    Ok(rules.filter(is_user).map(|rule| rule.name).collect())
}

pub fn stored_counters(db: &Connection) -> Result<Stored> {
    let mut all = stored(db, "rule_counters")?;
    all.iter_mut().for_each(|(_, fields)| {
        fields.retain(|name, value| Counter::FIELDS.contains(&name.as_str()) && !value.is_null())
    });
    Ok(all)
}

impl Rulebook {
    /// Reads the tables anew.
    pub fn refresh(&mut self, db: &Connection) -> Result<()> {
        let now = (stored_rules(db)?, stored_counters(db)?);
        let is_due = !self.broken.is_empty() && self.read_at.is_some_and(|at| at.elapsed() > RETRY_BROKEN_AFTER);
        if now == self.stored && !is_due {
            return Ok(());
        }
        // A failure on the way must leave the book as it was, to be read again.
        let (batch, mut book) =
            (Batch::empty(db)?, Self { stored: now.clone(), read_at: Some(Instant::now()), ..Self::default() });
        for (name, fields) in now.1 {
            match Counter::read(&name, &fields).and_then(|counter| CompiledCounter::new(&batch, counter)) {
                Ok(counter) => book.counters.push(counter),
                Err(why) if Shortage::of(&why).is_some() => return Err(why),
                Err(why) => book.broken.push((format!("counters.{name}"), format!("{why:#}"))),
            }
        }
        batch.set_counts(book.counters.iter().map(|compiled| &compiled.counter), &Default::default())?;
        for (name, fields) in now.0 {
            let is_off =
                fields.get("mode").and_then(Value::as_str).and_then(|mode| Mode::parse(mode).ok()) == Some(Mode::Off);
            match Rule::read(&name, &fields).and_then(|rule| CompiledRule::new(&batch, rule)) {
                Ok(rule) if is_off => book.resting.push(Arc::new(rule)),
                Ok(rule) => book.rules.push(Arc::new(rule)),
                Err(why) if Shortage::of(&why).is_some() => return Err(why),
                Err(_) if is_off => {}
                Err(why) => book.broken.push((name, format!("{why:#}"))),
            }
        }
        *self = book;
        Ok(())
    }

    /// Whether a rule or counter runs on events of this kind.
    pub fn runs_on(&self, event: Kind) -> bool {
        let counters = self.counters.iter().map(|compiled| compiled.counter.kind);
        self.rules.iter().map(|compiled| compiled.rule.kind).chain(counters).any(|kind| kind.covers(event))
    }

    /// The collections whose records a rule may match or a counter may count. `None` stands for all.
    pub fn collections(&self) -> Option<BTreeSet<String>> {
        let counters = self.counters.iter().map(|one| (one.counter.kind, &one.collections));
        let mut all = BTreeSet::new();
        for (kind, named) in self.rules.iter().map(|one| (one.rule.kind, &one.collections)).chain(counters) {
            match kind {
                Kind::Post => all.extend([POST.to_owned()]),
                Kind::Profile => all.extend([PROFILE.to_owned()]),
                Kind::Record => all.extend(named.as_ref()?.iter().filter(|name| is_nsid(name)).cloned()),
                _ => {}
            }
        }
        Some(all)
    }

    /// Whether a job that brings these kinds must run the rules. It must for what is broken, so that it is reported.
    pub fn concerns(&self, kinds: &[Kind]) -> bool {
        !self.broken.is_empty() || kinds.iter().any(|kind| self.runs_on(*kind))
    }

    /// Whether the rule may judge a label otherwise once its signature has been checked.
    pub fn depends_on_signatures(&self, rule: &CompiledRule) -> bool {
        rule.reads_sig_status || self.counters.iter().any(|one| one.reads_sig_status && rule.reads(&one.counter))
    }

    /// Whether any rule or counter may.
    pub fn heeds_signatures(&self) -> bool {
        self.rules.iter().any(|rule| rule.reads_sig_status) || self.counters.iter().any(|one| one.reads_sig_status)
    }
}
