//! Runs the rules on one batch of events. It writes nothing: its caller stores the outcome, or shows it.

use super::counter_cursors::counted_until;
use super::counters::{self, Tally};
use super::definition::{Action, Kind, Mode};
use super::event::Event;
use super::lookups::Lookup;
use super::profiles::Profiles;
use super::rulebook::{ReadyRule, Rulebook};
use super::workbench::{Failure, Workbench};
use crate::config::RuleSettings;
use crate::host::pool::{Lease, Pool};
use crate::net::Net;
use crate::store::Database;
use anyhow::{Result, ensure};
use duckdb::Connection;
use hashlink::LruCache;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

const CACHED_HASHES: usize = 50_000;
/// How long a rule that was too slow is left out.
const REST: Duration = Duration::from_secs(60);
/// A chain of flags, each set because of the last, is followed this far within a batch.
const MOST_ROUNDS: usize = 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Counts come from the table.
    Live,
    /// Counts start at zero.
    Trial,
    /// The same, and nothing from after an event is known to it.
    Backtest,
}

pub struct Engine {
    pool: Arc<Pool>,
    database: Database,
    pub(super) net: Arc<Net>,
    pub(super) runtime: tokio::runtime::Handle,
    pub(super) settings: RuleSettings,
    pub(super) is_stopped: Box<dyn Fn() -> bool + Send + Sync>,
    pub(super) purpose: Purpose,
    pub(super) book: Rulebook,
    pub(super) profiles: Profiles,
    pub(super) hashes: LruCache<String, Option<String>>,
    tally: Tally,
    resting: HashMap<String, Instant>,
    /// By counter: the `seq` that earlier jobs had counted to. A later event may come out of order, and is no replay.
    counted_before: HashMap<String, Option<i64>>,
}

#[derive(Default)]
pub struct Outcome {
    /// Each with the number of its event, in the order of the events.
    pub hits: Vec<(usize, Arc<ReadyRule>)>,
    pub tally: Tally,
    /// The counters that counted, each with the `seq` that it had got to before.
    pub counted: Vec<(String, Option<i64>)>,
    /// The rules and counters that failed, and why.
    pub errors: BTreeMap<String, String>,
    pub troubles: Vec<String>,
    /// Whether a stop has ended a query early.
    is_cut_off: bool,
    /// What a query lacked through no fault of its rule. The whole batch must then be run again.
    shortage: Option<anyhow::Error>,
}

impl Engine {
    pub fn new(
        pool: Arc<Pool>,
        database: Database,
        net: Arc<Net>,
        runtime: tokio::runtime::Handle,
        settings: RuleSettings,
        is_stopped: impl Fn() -> bool + Send + Sync + 'static,
    ) -> Self {
        Self {
            pool,
            database,
            net,
            runtime,
            settings,
            is_stopped: Box::new(is_stopped),
            purpose: Purpose::Live,
            book: Rulebook::default(),
            profiles: Profiles::default(),
            hashes: LruCache::new(CACHED_HASHES),
            tally: Tally::default(),
            resting: HashMap::new(),
            counted_before: HashMap::new(),
        }
    }

    /// A connection, and the rules as they stand now.
    pub(super) fn connect(&mut self) -> Result<Lease> {
        let db = self.database.connect(&self.pool)?;
        if self.database.confirm(&db, self.book.refresh(&db))? {
            self.resting.clear();
        }
        Ok(db)
    }

    /// `stream` names the firehose that the events came from, which may be replaying what was counted before.
    pub(super) fn run(&mut self, db: &Connection, events: &[Event], stream: Option<&str>) -> Result<Outcome> {
        let kinds: HashSet<Kind> = events.iter().map(|event| event.kind).collect();
        let applies = |kind: Kind| kind.covered().iter().any(|kind| kinds.contains(kind));
        self.resting.retain(|_, until| *until > Instant::now());
        let runs = |ready: &&Arc<ReadyRule>| applies(ready.rule.kind) && !self.resting.contains_key(&ready.rule.name);
        let rules: Vec<Arc<ReadyRule>> = self.book.rules.iter().filter(runs).cloned().collect();
        let mut outcome = Outcome { errors: self.book.broken.iter().cloned().collect(), ..Outcome::default() };
        if self.purpose == Purpose::Live {
            self.profiles.forget_changed(events);
        }
        let bench = Workbench::load(db, events, self.settings.timeout)?;
        self.count(&bench, events, (&rules, &applies), stream, &mut outcome)?;

        let (needy, plain): (Vec<_>, Vec<_>) = rules.into_iter().partition(|ready| ready.prefilter.is_some());
        for ready in &plain {
            let found = self.matches(&bench, ready, true, &mut outcome);
            outcome.hits.extend(found.into_iter().map(|number| (number, Arc::clone(ready))));
        }
        let (mut accounts, mut images) = (HashSet::new(), HashSet::new());
        for ready in &needy {
            let found = self.matches(&bench, ready, false, &mut outcome);
            accounts.extend(found.iter().filter(|_| ready.needs_account));
            images.extend(found.iter().filter(|_| ready.needs_images));
        }
        if !accounts.is_empty() || !images.is_empty() {
            let lookups = self.look_up(db, events, [&accounts, &images], &mut outcome.troubles)?;
            self.run_with_lookups(&bench, events, &needy, &lookups, &mut outcome)?;
        }
        if let Some(shortage) = outcome.shortage {
            return Err(shortage);
        }
        // Lookups that were cut off would pass for unknown accounts.
        let is_complete = !outcome.is_cut_off && accounts.is_empty() && images.is_empty();
        ensure!(!(self.is_stopped)() || (self.purpose == Purpose::Live && is_complete), "interrupted");
        outcome.hits.sort_by(|(left, one), (right, other)| (left, &one.rule.name).cmp(&(right, &other.rule.name)));
        Ok(outcome)
    }

    fn count(
        &mut self,
        bench: &Workbench,
        events: &[Event],
        (rules, applies): (&[Arc<ReadyRule>], &dyn Fn(Kind) -> bool),
        stream: Option<&str>,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let (mut all, mut failures) = (Vec::new(), Vec::new());
        for ready in &self.book.counters {
            let (name, is_counting) = (format!("counters.{}", ready.counter.name), applies(ready.counter.kind));
            let readers: Vec<Kind> =
                rules.iter().filter(|rule| rule.reads(&ready.counter)).map(|ready| ready.rule.kind).collect();
            if (readers.is_empty() && !is_counting) || self.resting.contains_key(&name) {
                continue;
            }
            let (mut readings, failure) = counters::read(bench, events, ready, &readers, &*self.is_stopped);
            // The counts as they stood before a replayed event are gone, so it sees none.
            let until =
                stream.map(|stream| counted_until(bench.db, &ready.counter.name, stream)).transpose()?.flatten();
            let before = self.counted_before.entry(name.clone()).or_insert(until);
            // The stored one falls when the stream starts its numbers anew, or the counter is replaced.
            *before = until.min(*before);
            readings.retain(|reading| before.is_none() || reading.seq(events) > *before);
            outcome.counted.extend(is_counting.then(|| (ready.counter.name.clone(), until)));
            failures.push((name, failure));
            all.push((ready.counter.name.clone(), readings, !readers.is_empty()));
        }
        failures.into_iter().for_each(|(name, failure)| self.report(&name, failure, outcome));
        if self.purpose == Purpose::Live && !all.is_empty() {
            outcome.tally = Tally::load(bench.db, all.iter().flat_map(|(_, readings, _)| readings))?;
        }
        let tally = if self.purpose == Purpose::Live { &mut outcome.tally } else { &mut self.tally };
        let mut seen = vec![String::new(); events.len()];
        for (name, readings, is_read) in &all {
            tally.count(name, readings, events, is_read.then_some(&mut seen[..]));
        }
        self.tally.forget_changes();
        let readers: Vec<Kind> =
            rules.iter().filter(|ready| ready.reads_counters).flat_map(|ready| ready.rule.kind.covered()).collect();
        if !readers.is_empty() {
            let read = seen.iter().enumerate().filter(|(number, _)| readers.contains(&events[*number].kind));
            let objects: Vec<_> =
                read.map(|(number, seen)| (number, format!("{{{}}}", seen.trim_start_matches(',')))).collect();
            bench.set_counts(self.book.counters.iter().map(|ready| ready.counter.name.as_str()), &objects)?;
        }
        Ok(())
    }

    /// The events that meet a rule's whole condition, or else its prefilter.
    fn matches(&mut self, bench: &Workbench, ready: &ReadyRule, is_whole: bool, outcome: &mut Outcome) -> Vec<usize> {
        if outcome.is_cut_off || outcome.shortage.is_some() || self.resting.contains_key(&ready.rule.name) {
            return Vec::new();
        }
        let condition = ready.prefilter.as_ref().filter(|_| !is_whole).unwrap_or(&ready.condition);
        let query = |wrap: &dyn Fn(&str) -> String, picked: &str| {
            // As a plain AND, the condition could be tried first, and fail on an event of another kind.
            let (source, kinds) = (ready.source(is_whole), Kind::list([ready.rule.kind]));
            format!(
                "SELECT event_number FROM {source} WHERE {picked} AND CASE WHEN event_kind IN {kinds} THEN {} END",
                wrap(condition)
            )
        };
        let (found, failure) = bench.select(&query, &*self.is_stopped, |row| row.get(0));
        self.report(&ready.rule.name, failure, outcome);
        found
    }

    fn report(&mut self, name: &str, failure: Option<Failure>, outcome: &mut Outcome) {
        let error = match failure {
            None => return,
            Some(Failure::Error(error)) => error,
            Some(Failure::Shortage(error)) => {
                outcome.shortage = Some(error);
                return;
            }
            Some(Failure::TooSlow) if (self.is_stopped)() => {
                outcome.is_cut_off = true;
                return;
            }
            Some(Failure::TooSlow) => {
                self.resting.insert(name.to_owned(), Instant::now() + REST);
                format!(
                    "too slow: it took over {:?} (SKYWATCH_RULE_TIMEOUT) for one batch, and is left out for a minute",
                    self.settings.timeout
                )
            }
        };
        outcome.errors.insert(name.to_owned(), error);
    }

    /// An event must see the flags that earlier events of its batch have set, so the rules run until those are settled.
    fn run_with_lookups(
        &mut self,
        bench: &Workbench,
        events: &[Event],
        rules: &[Arc<ReadyRule>],
        lookups: &BTreeMap<usize, Lookup>,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let (settled, mut last) = (outcome.hits.len(), Vec::new());
        for _ in 0..MOST_ROUNDS {
            let mut flags = HashMap::<&str, Vec<(usize, &String)>>::new();
            for (number, ready) in outcome
                .hits
                .iter()
                .filter(|(_, ready)| (ready.rule.action, ready.rule.mode) == (Action::Flag, Mode::Live))
            {
                flags
                    .entry(events[*number].target(ready.rule.target).0)
                    .or_default()
                    .extend(ready.rule.value.iter().map(|flag| (*number, flag)));
            }
            let with_flags = |(&number, lookup): (&usize, &Lookup)| {
                let mut account = lookup.account.clone();
                if let (Some(account), Some(flags)) = (&mut account, flags.get(events[number].did.as_str())) {
                    account
                        .flags
                        .extend(flags.iter().filter(|(set_at, _)| *set_at < number).map(|(_, flag)| (*flag).clone()));
                    account.flags.sort_unstable();
                    account.flags.dedup();
                }
                Ok((number, serde_json::to_string(&Lookup { account, pdq_hashes: lookup.pdq_hashes.clone() })?))
            };
            let objects = lookups.iter().map(with_flags).collect::<Result<Vec<_>>>()?;
            if objects == last {
                break;
            }
            bench.set_lookups(&objects)?;
            outcome.hits.truncate(settled);
            for ready in rules {
                let found = self.matches(bench, ready, true, outcome);
                outcome.hits.extend(found.into_iter().map(|number| (number, Arc::clone(ready))));
            }
            last = objects;
        }
        Ok(())
    }
}
