//! The stored rules and counters, checked and ready to run. The tables can be edited, so what is read is checked again.

use super::definition::{Counter, Kind, Rule};
use super::expression::{ACCOUNT, COUNTERS, Expression, PDQ_HASHES};
use super::history;
use super::workbench::{Workbench, describe};
use crate::atproto::datetime::Time;
use crate::atproto::fingerprint;
use crate::store::Append;
use crate::store::shortage::Shortage;
use crate::store::sql::{column, rows};
use anyhow::{Context, Result, anyhow, ensure};
use duckdb::Connection;
use std::sync::Arc;
use std::time::Duration;

pub struct ReadyRule {
    pub rule: Rule,
    pub condition: String,
    /// Picks the events that it needs lookups for. `None` if it needs none.
    pub prefilter: Option<String>,
    pub needs_account: bool,
    pub needs_images: bool,
    pub reads_counters: bool,
}

pub struct ReadyCounter {
    pub counter: Counter,
    pub key: String,
    pub condition: String,
    /// A list of texts.
    pub members: Option<String>,
    /// Differs between definitions, so that they never share counts.
    pub version: i64,
}

/// A name and the other columns, as they are stored.
type Stored<const N: usize> = Vec<(String, [Option<String>; N])>;

#[derive(Default)]
pub struct Rulebook {
    stored: (Stored<8>, Stored<4>),
    pub rules: Vec<Arc<ReadyRule>>,
    pub counters: Vec<ReadyCounter>,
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

impl ReadyRule {
    pub fn reads(&self, counter: &Counter) -> bool {
        self.reads_counters && self.condition.to_ascii_lowercase().contains(&counter.name)
    }

    /// The tables that its columns are in.
    pub fn source(&self, with_lookups: bool) -> String {
        let join = |table, is_needed| {
            if is_needed { format!(" JOIN skywatch_{table} USING (event_number)") } else { String::new() }
        };
        format!(
            "skywatch_events{}{}",
            join("counts", self.reads_counters),
            join("lookups", with_lookups && self.prefilter.is_some())
        )
    }

    fn new(db: &Connection, rule: Rule) -> Result<Self> {
        let expression = Expression::parse(db, &rule.condition).context("the condition is refused")?;
        Ok(Self {
            prefilter: expression.needs_lookups().then(|| expression.without_lookups(db)).transpose()?,
            needs_account: expression.refers_to(ACCOUNT),
            needs_images: expression.refers_to(PDQ_HASHES),
            reads_counters: expression.refers_to(COUNTERS),
            condition: expression.sql,
            rule,
        })
    }
}

/// The type of an expression. It must be one that each event has a value of, and so no aggregate or window.
fn type_of(db: &Connection, sql: &str, source: &str) -> Result<String> {
    let describe_it = || {
        db.prepare(&format!("SELECT 1 FROM {source} WHERE {sql} IS NULL"))?;
        column::<String>(db, &format!("SELECT column_type FROM (DESCRIBE SELECT {sql} FROM {source})"), [])
    };
    let types = describe_it()
        .map_err(|error| if Shortage::of(&error).is_some() { error } else { anyhow!("{}", describe(&error)) })?;
    ensure!(types.len() == 1, "it is more than one expression");
    Ok(types.concat())
}

fn check_condition(db: &Connection, sql: &str, source: &str) -> Result<()> {
    check_is_boolean(&type_of(db, sql, source)?)
}

fn check_is_boolean(found: &str) -> Result<()> {
    ensure!(found == "BOOLEAN", "it gives a {found}, not true or false");
    Ok(())
}

impl ReadyCounter {
    /// Needs a workbench.
    fn new(db: &Connection, counter: Counter) -> Result<Self> {
        let read = |what: &str, text: &str| {
            let check = || {
                let expression = Expression::parse(db, text)?;
                ensure!(
                    !expression.needs_lookups() && !expression.refers_to(COUNTERS),
                    "a counter sees the event alone, and so no account, pdq_hashes or counters"
                );
                if what == "the condition" {
                    check_condition(db, &expression.sql, "skywatch_events")?;
                }
                Ok((type_of(db, &expression.sql, "skywatch_events")?, expression.sql))
            };
            check().with_context(|| format!("{what} is refused"))
        };
        let members = counter.count_distinct.as_ref().map(|text| read("count_distinct", text)).transpose()?;
        let Counter { name, kind, key, condition, count_distinct } = &counter;
        let parts = [name, kind.as_str(), key, condition, count_distinct.as_deref().unwrap_or_default()];
        Ok(Self {
            key: read("the key", key)?.1,
            condition: read("the condition", condition)?.1,
            members: members.map(|(found, sql)| {
                if found.ends_with(']') { format!("{sql}::VARCHAR[]") } else { format!("[{sql}::VARCHAR]") }
            }),
            version: fingerprint(&parts.map(str::as_bytes)),
            counter,
        })
    }
}

impl Rulebook {
    /// Reads the tables anew, and says whether they have changed.
    pub fn refresh(&mut self, db: &Connection) -> Result<bool> {
        let now = (stored(db, "rules", Rule::FIELDS)?, stored(db, "rule_counters", Counter::FIELDS)?);
        if now == self.stored {
            return Ok(false);
        }
        let bench = Workbench::load(db, &[], Duration::ZERO)?;
        // A failure on the way must leave the book as it was, to be read again.
        let mut book = Self { stored: now.clone(), ..Self::default() };
        for (name, fields) in now.1 {
            match Counter::read(&name, fields).and_then(|counter| ReadyCounter::new(db, counter)) {
                Ok(counter) => book.counters.push(counter),
                Err(why) if Shortage::of(&why).is_some() => return Err(why),
                Err(why) => book.broken.push((format!("counters.{name}"), format!("{why:#}"))),
            }
        }
        bench.set_counts(book.counters.iter().map(|ready| ready.counter.name.as_str()), &[])?;
        bench.set_lookups(&[])?;
        let prepare = |rule: Rule| -> Result<ReadyRule> {
            let ready = ReadyRule::new(db, rule)?;
            // One that does not bind is kept and fails when it runs, since the table that it lacks may yet be made.
            if let Ok(found) = type_of(db, &ready.condition, &ready.source(true)) {
                check_is_boolean(&found).context("the condition is refused")?;
            }
            Ok(ready)
        };
        for (name, fields) in now.0 {
            match Rule::read(&name, fields).and_then(prepare) {
                Ok(rule) => book.rules.push(Arc::new(rule)),
                Err(why) if Shortage::of(&why).is_some() => return Err(why),
                Err(why) => book.broken.push((name, format!("{why:#}"))),
            }
        }
        *self = book;
        Ok(true)
    }

    /// Whether anything runs on events of one of these kinds. What is broken does, so that it is reported.
    pub fn concerns(&self, kinds: &[Kind]) -> bool {
        let all =
            self.rules.iter().map(|ready| ready.rule.kind).chain(self.counters.iter().map(|ready| ready.counter.kind));
        !self.broken.is_empty() || all.flat_map(Kind::covered).any(|kind| kinds.contains(&kind))
    }
}

/// Checks a rule, and adds or replaces it.
pub fn save_rule(db: &Connection, rule: &Rule) -> Result<()> {
    let (ready, counters) = (ReadyRule::new(db, rule.clone())?, stored(db, "rule_counters", Counter::FIELDS)?);
    let names = counters
        .iter()
        .filter(|(name, fields)| Counter::read(name, fields.clone()).is_ok())
        .map(|(name, _)| name.as_str());
    ensure!(
        !ready.reads_counters || !counters.is_empty(),
        "the condition reads a counter, but there is none; add it with skywatch_add_counter first"
    );
    let bench = Workbench::load(db, &[], Duration::ZERO)?;
    bench.set_counts(names, &[])?;
    bench.set_lookups(&[])?;
    check_condition(db, &ready.condition, &ready.source(true)).context("the condition is refused")?;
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
    let _bench = Workbench::load(db, &[], Duration::ZERO)?;
    ReadyCounter::new(db, counter.clone())?;
    let mut old = stored(db, "rule_counters", Counter::FIELDS)?
        .into_iter()
        .filter_map(|(name, fields)| Counter::read(&name, fields).ok());
    if old.any(|old| old == *counter) {
        return Ok(());
    }
    history::start_following(db, counter.kind)?;
    db.execute("DELETE FROM rule_counters WHERE name = ?", [&counter.name])?;
    db.execute("DELETE FROM rule_counts WHERE counter = ?", [&counter.name])?;
    db.execute("DELETE FROM cursors WHERE starts_with(source, 'counters.' || ? || ' ')", [&counter.name])?;
    db.execute("DELETE FROM rule_errors WHERE rule = 'counters.' || ?", [&counter.name])?;
    Append::new([counter])
        .column("name", |counter| counter.name.as_str())
        .column("kind", |counter| counter.kind.as_str())
        .column("key", |counter| counter.key.as_str())
        .column("condition", |counter| counter.condition.as_str())
        .column("count_distinct", |counter| counter.count_distinct.as_deref())
        .to(db, "rule_counters")
}
