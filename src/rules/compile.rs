//! Turns the definitions of rules and counters into checked SQL that can run on a batch.

use super::batch::{Batch, describe};
use super::definition::{Counter, Rule};
use super::expression::Expression;
use super::lookups::COLUMNS;
use crate::atproto::fingerprint;
use crate::store::shortage::Shortage;
use crate::store::sql::column;
use anyhow::{Context, Result, anyhow, ensure};

const COUNTERS: &str = "counters";

/// A rule that is ready to run.
pub struct CompiledRule {
    pub rule: Rule,
    pub condition: String,
    /// Differs between definitions, so that a changed rule does not run on an event that waited for the old one.
    pub version: i64,
    /// The positions of the lookups that it needs.
    pub lookups: Vec<usize>,
    /// Picks the events that it needs those for.
    pub lookup_filter: Option<String>,
    pub reads_counters: bool,
    /// Picks the events that it needs counts for. `None` stands for all of its kind.
    pub counter_filter: Option<String>,
    /// If all that it asks is whether a list of texts has a member of a set: the list, and the set's name.
    pub set_test: Option<(String, String)>,
}

/// A counter that is ready to run.
pub struct CompiledCounter {
    pub counter: Counter,
    pub key: String,
    pub condition: String,
    /// For a distinct counter: a list of texts.
    pub members: Option<String>,
    /// Differs between definitions, so that they never share counts.
    pub version: i64,
}

fn lookup_names() -> Vec<&'static str> {
    COLUMNS.iter().map(|column| column.name).collect()
}

/// The type of an expression. It must be one that each event has a value of, and so no aggregate or window.
fn type_of(batch: &Batch, sql: &str, joins: &str) -> Result<String> {
    let source = format!("skywatch_events {joins}");
    let describe_it = || {
        batch.db.prepare(&format!("SELECT 1 FROM {source} WHERE {sql} IS NULL"))?;
        column::<String>(batch.db, &format!("SELECT column_type FROM (DESCRIBE SELECT {sql} FROM {source})"), [])
    };
    let types = describe_it()
        .map_err(|error| if Shortage::of(&error).is_some() { error } else { anyhow!("{}", describe(&error)) })?;
    ensure!(types.len() == 1, "it is more than one expression");
    Ok(types.concat())
}

fn check_is_boolean(found: &str) -> Result<()> {
    ensure!(found == "BOOLEAN", "it gives a {found}, not true or false");
    Ok(())
}

impl CompiledRule {
    /// Parses the condition, which `check` then binds.
    pub fn new(batch: &Batch, rule: Rule) -> Result<Self> {
        let expression = Expression::parse(batch.db, &rule.condition).context("the condition is refused")?;
        let (names, reads_counters) = (lookup_names(), expression.refers_to(&[COUNTERS]));
        let lookups: Vec<usize> = (0..names.len()).filter(|index| expression.refers_to(&[names[*index]])).collect();
        let Rule { name, kind, condition, action, value, target, mode, .. } = &rule;
        let value = value.as_deref().unwrap_or_default();
        let parts = [name, kind.as_str(), condition, action.as_str(), value, target.as_str(), mode.as_str()];
        let without_counts = || expression.without(batch.db, &[&names[..], &[COUNTERS]].concat()).ok().flatten();
        let is_of_texts = |list: &str| type_of(batch, list, "").is_ok_and(|found| found == "VARCHAR[]");
        Ok(Self {
            version: fingerprint(&parts.map(str::as_bytes)),
            set_test: expression.as_set_test(batch.db).filter(|(list, _)| is_of_texts(list)),
            lookup_filter: if lookups.is_empty() { None } else { expression.without(batch.db, &names)? },
            counter_filter: if reads_counters && !expression.is_random() { without_counts() } else { None },
            condition: expression.sql,
            lookups,
            reads_counters,
            rule,
        })
    }

    /// Checks that the condition is true or false. Unless it `must_bind`, it may name a table that is yet to be made.
    pub fn check(&self, batch: &Batch, must_bind: bool) -> Result<()> {
        match type_of(batch, &self.condition, &self.joins(true)) {
            Err(_) if !must_bind => Ok(()),
            found => found.and_then(|found| check_is_boolean(&found)).context("the condition is refused"),
        }
    }

    /// Whether its condition may read this counter.
    pub fn reads(&self, counter: &Counter) -> bool {
        self.reads_counters && self.condition.to_ascii_lowercase().contains(&counter.name)
    }

    /// The joins that give events its further columns.
    pub fn joins(&self, with_lookups: bool) -> String {
        let tables = [("counts", self.reads_counters), ("lookups", with_lookups && !self.lookups.is_empty())];
        let needed = tables.into_iter().filter(|(_, is_needed)| *is_needed);
        needed.map(|(table, _)| format!(" JOIN skywatch_{table} USING (event_number)")).collect()
    }
}

impl CompiledCounter {
    /// Parses and binds its expressions.
    pub fn new(batch: &Batch, counter: Counter) -> Result<Self> {
        let read = |text: &str| {
            let (expression, names) = (Expression::parse(batch.db, text)?, lookup_names());
            ensure!(
                !expression.refers_to(&names) && !expression.refers_to(&[COUNTERS]),
                "a counter sees the event alone, and so no {} or {COUNTERS}",
                names.join(", ")
            );
            Ok((type_of(batch, &expression.sql, "")?, expression.sql))
        };
        let Counter { name, kind, key, condition, count_distinct } = &counter;
        let members = count_distinct.as_deref().map(read).transpose().context("count_distinct is refused")?;
        let parts = [name, kind.as_str(), key, condition, count_distinct.as_deref().unwrap_or_default()];
        Ok(Self {
            key: read(key).context("the key is refused")?.1,
            condition: read(condition)
                .and_then(|(found, sql)| check_is_boolean(&found).map(|()| sql))
                .context("the condition is refused")?,
            members: members.map(|(found, sql)| {
                if found.ends_with(']') { format!("{sql}::VARCHAR[]") } else { format!("[{sql}::VARCHAR]") }
            }),
            version: fingerprint(&parts.map(str::as_bytes)),
            counter,
        })
    }
}
