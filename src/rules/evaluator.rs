//! Runs the rules on one batch of events. It writes nothing: its caller stores the outcome, or shows it.

use super::batch::{Batch, IsStopped};
use super::compile::CompiledRule;
use super::counters::{Counted, Counters};
use super::definition::Kind;
use super::event::Event;
use super::lookup_runner::{Hit, LookupRunner};
use super::lookups::Setup;
use super::rulebook::Rulebook;
use super::waiting::{Backlog, Page, Waiting};
use crate::config::RuleSettings;
use crate::host::pool::{Lease, Pool};
use crate::net::Net;
use crate::net::Profile;
use crate::store::{Database, schema};
use anyhow::{Result, ensure};
use duckdb::Connection;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long a rule that was too slow is left out.
const PAUSE: Duration = Duration::from_secs(60);
/// How long a live batch waits for a lookup that has been quick so far.
const BATCH_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a page of waiting events waits, before what is still lacking counts as unknown.
const PAGE_TIMEOUT: Duration = Duration::from_secs(60);

/// What rules run with.
#[derive(Clone)]
pub struct Environment {
    pub pool: Arc<Pool>,
    pub database: Database,
    pub net: Net,
    pub runtime: tokio::runtime::Handle,
    pub settings: RuleSettings,
    pub is_stopped: Arc<IsStopped>,
}

/// Why rules are run.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// For a job that brings events of these kinds. Counts come from the tables, and events can wait for lookups.
    Live(&'static [Kind]),
    /// Counts start at zero. A case file gives the author's DID and profile.
    Trial(Option<(&'a str, Option<&'a Profile>)>),
    /// Counts start at zero, and nothing from after an event is known to it.
    Backtest,
}

/// The rules, and what they keep from one batch to the next.
pub struct Evaluator {
    pub environment: Environment,
    pub book: Rulebook,
    live_kinds: Option<&'static [Kind]>,
    lookups: Arc<LookupRunner>,
    counters: Counters,
    /// The rules and counters that are left out, and until when.
    paused: HashMap<String, Instant>,
}

/// What the rules made of a batch.
#[derive(Default)]
pub struct Outcome {
    /// In the order of the events.
    pub hits: Vec<Hit>,
    pub counted: Counted,
    /// By number, the events on which some rules are still to run.
    pub waiting: BTreeMap<usize, Waiting>,
    /// The rules and counters that failed, and why.
    pub errors: BTreeMap<String, String>,
    /// Why some lookups count as unknown.
    pub warnings: Vec<String>,
    /// How long it took before the lookups.
    pub busy_for: Duration,
}

impl Outcome {
    fn warn(&mut self, why: impl std::fmt::Display) {
        self.warnings.push(format!("some lookups for the rules failed, and count as unknown: {why}"));
    }
}

impl Evaluator {
    /// It has no rules until `connect` reads them.
    pub fn new(environment: Environment, purpose: Purpose) -> Self {
        let Environment { net, runtime, settings, is_stopped, .. } = &environment;
        let (live_kinds, author) = match purpose {
            Purpose::Live(kinds) => (Some(kinds), None),
            Purpose::Trial(author) => (None, author),
            Purpose::Backtest => (None, None),
        };
        let setup = Setup { net, settings: *settings, is_backtest: matches!(purpose, Purpose::Backtest), author };
        let lookups = Arc::new(LookupRunner::new(&setup, runtime.clone(), Arc::clone(is_stopped)));
        let counters = Counters::new(live_kinds.is_some());
        Self { environment, book: Rulebook::default(), live_kinds, lookups, counters, paused: HashMap::new() }
    }

    /// Another that shares the lookups' caches, and can work at the same time.
    pub fn fork(&self) -> Self {
        let purpose = self.live_kinds.map_or(Purpose::Trial(None), Purpose::Live);
        Self { lookups: Arc::clone(&self.lookups), ..Self::new(self.environment.clone(), purpose) }
    }

    /// Returns a connection, and reads the rules as they stand now.
    pub fn connect(&mut self) -> Result<Lease> {
        let mut db = self.environment.database.connect(&self.environment.pool)?;
        if self.live_kinds.is_none() {
            db.cleanup = Some(schema::DROP_STAND_INS);
            schema::require(&db)?;
        }
        let (has_changed, now) = (self.environment.database.confirm(&db, self.book.refresh(&db))?, Instant::now());
        self.paused.retain(|_, until| !has_changed && *until > now);
        Ok(db)
    }

    /// Runs the counters and the rules. `stream` names the firehose that the events came from.
    pub fn run(&mut self, db: &Connection, events: &[Event], stream: Option<&str>) -> Result<Outcome> {
        let (began, is_stopped) = (Instant::now(), Arc::clone(&self.environment.is_stopped));
        let mut batch = Batch::load(db, events, self.environment.settings.timeout, &*is_stopped)?;
        let kinds: HashSet<Kind> = events.iter().map(|event| event.kind).collect();
        let rules = self.rules(|compiled| kinds.iter().any(|kind| compiled.rule.kind.covers(*kind)));
        let counters = self.book.counters.iter().filter(|one| !self.paused.contains_key(&one.counter.error_name()));
        let (counted, counts) = self.counters.run(&mut batch, &counters.collect::<Vec<_>>(), &rules, stream)?;
        self.set_counts(&batch, &rules, &counts)?;

        let (mut outcome, mut candidates) = (Outcome { counted, ..Outcome::default() }, Vec::new());
        for compiled in rules {
            let (is_whole, filter) = (compiled.lookups.is_empty(), compiled.lookup_filter.as_deref());
            let condition = if is_whole { &compiled.condition } else { filter.unwrap_or("true") };
            let found = match &compiled.set_test {
                Some((list, set)) => batch.matches_set(&compiled.rule, list, set),
                None => batch.matches(&compiled.rule, &compiled.joins(false), condition),
            };
            if is_whole {
                outcome.hits.extend(found.into_iter().map(|number| (number, Arc::clone(&compiled))));
            } else if !found.is_empty() {
                candidates.push((compiled, BTreeSet::from_iter(found)));
            }
        }
        outcome.busy_for = began.elapsed();
        self.live_kinds.inspect(|_| self.lookups.observe(events));
        let live_kinds = self.live_kinds.filter(|_| !candidates.is_empty());
        let backlog = live_kinds.map(|kinds| Backlog::of(db, kinds)).transpose()?;
        let timeout = if backlog.is_some() { BATCH_TIMEOUT } else { Duration::MAX };
        let (late, faults) =
            self.lookups.fetch(&batch, &candidates, timeout, backlog.as_ref().map(|all| &all.lookups))?;
        faults.iter().for_each(|fault| outcome.warn(fault));
        if backlog.is_some_and(|backlog| !backlog.defer(events, &mut candidates, &late, &mut outcome.waiting)) {
            outcome.warn("too many events wait for them; narrow the conditions that need them");
        }
        self.lookups.run_rules(&mut batch, &candidates, false, &mut outcome.hits)?;
        outcome.waiting.iter_mut().for_each(|(number, waiting)| waiting.counts = counts.get(number).cloned());
        for (number, compiled) in &outcome.hits {
            outcome.waiting.entry(*number).and_modify(|waiting| waiting.matched.push(compiled.version));
        }
        self.finish(batch, outcome)
    }

    /// Waits for the lookups of a page of waiting events, and runs the rules that they waited for.
    pub fn run_waiting(&mut self, db: &Connection, page: &Page) -> Result<Outcome> {
        let is_stopped = Arc::clone(&self.environment.is_stopped);
        let mut batch = Batch::load(db, &page.events, self.environment.settings.timeout, &*is_stopped)?;
        let counts = page.waiting.iter().enumerate().filter_map(|(number, one)| Some((number, one.counts.clone()?)));
        let (rules, mut candidates, mut outcome) = (self.rules(|_| true), Vec::new(), Outcome::default());
        self.set_counts(&batch, &rules, &counts.collect())?;
        for compiled in rules {
            // These are stored already, but one rule's action can hold back another's on the same event.
            let matched = page.numbers(|waiting| waiting.matched.contains(&compiled.version));
            outcome.hits.extend(matched.into_iter().map(|number| (number, Arc::clone(&compiled))));
            let numbers = page.numbers(|waiting| waiting.rules.contains(&compiled.version));
            candidates.push((compiled, numbers));
        }
        let (late, faults) = self.lookups.fetch(&batch, &candidates, PAGE_TIMEOUT, None)?;
        faults.iter().for_each(|fault| outcome.warn(fault));
        late.iter().for_each(|_| outcome.warn("they took too long; narrow the conditions that need them"));
        self.lookups.run_rules(&mut batch, &candidates, true, &mut outcome.hits)?;
        self.finish(batch, outcome)
    }

    fn rules(&self, applies: impl Fn(&CompiledRule) -> bool) -> Vec<Arc<CompiledRule>> {
        let runs = |compiled: &&Arc<CompiledRule>| applies(compiled) && !self.paused.contains_key(&compiled.rule.name);
        self.book.rules.iter().filter(runs).cloned().collect()
    }

    fn set_counts(&self, batch: &Batch, rules: &[Arc<CompiledRule>], counts: &BTreeMap<usize, String>) -> Result<()> {
        let counters = self.book.counters.iter().map(|compiled| &compiled.counter);
        if rules.iter().any(|compiled| compiled.reads_counters) { batch.set_counts(counters, counts) } else { Ok(()) }
    }

    /// Completes the outcome, unless the batch was cut short.
    fn finish(&mut self, mut batch: Batch, mut outcome: Outcome) -> Result<Outcome> {
        batch.aborted.take().map_or(Ok(()), Err)?;
        ensure!(self.live_kinds.is_some() || !(self.environment.is_stopped)(), "interrupted");
        self.paused.extend(batch.too_slow.drain().map(|name| (name, Instant::now() + PAUSE)));
        outcome.errors.extend(self.book.broken.iter().cloned().chain(std::mem::take(&mut batch.errors)));
        outcome.hits.sort_by(|(left, one), (right, other)| (left, &one.rule.name).cmp(&(right, &other.rule.name)));
        Ok(outcome)
    }
}
