//! Runs the lookups for a batch, and then the rules that need them.

use super::batch::{Batch, IsStopped};
use super::compile::CompiledRule;
use super::definition::Mode;
use super::event::Event;
use super::lookups::{COLUMNS, Fetch, Lookup, Question, Setup};
use crate::actions::Action;
use crate::net::Fault;
use anyhow::{Result, bail};
use duckdb::Connection;
use futures_util::future::join_all;
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// After a fetch that took longer, the firehose does not wait for that lookup.
const SLOW: Duration = Duration::from_secs(1);
/// A chain of flags, each set because of the last, is followed this far within a batch.
const MOST_ROUNDS: usize = 20;

/// A rule, and the numbers of the events on which it needs its lookups.
pub type Candidates = (Arc<CompiledRule>, BTreeSet<usize>);
/// The number of an event, and a rule that it matches.
pub type Hit = (usize, Arc<CompiledRule>);
/// The position of a lookup, and the events that need it.
pub type Need<'a> = (usize, Vec<Question<'a>>);

/// One of each lookup, by its position in `COLUMNS`.
pub struct LookupRunner {
    lookups: Vec<Arc<dyn Lookup>>,
    was_slow: Vec<AtomicBool>,
    runtime: tokio::runtime::Handle,
    is_stopped: Arc<IsStopped>,
}

impl LookupRunner {
    /// Makes the lookups, with empty caches.
    pub fn new(setup: &Setup, runtime: tokio::runtime::Handle, is_stopped: Arc<IsStopped>) -> Self {
        let (lookups, was_slow) = COLUMNS.iter().map(|column| ((column.new)(setup), AtomicBool::new(false))).unzip();
        Self { lookups, was_slow, runtime, is_stopped }
    }

    /// Shows every lookup the live events.
    pub fn observe(&self, events: &[Event]) {
        self.lookups.iter().for_each(|lookup| lookup.observe(events));
    }

    /// Fills the lookups' caches side by side, and returns those that are late, and the faults of the others.
    /// With a `backlog` of lookups that events wait for, it asks neither those nor any that was slow last time.
    pub fn fetch(
        &self,
        db: &Connection,
        needs: &[Need],
        timeout: Duration,
        backlog: Option<&BTreeSet<usize>>,
    ) -> Result<(Vec<usize>, Vec<Fault>)> {
        let (mut fetches, mut late, mut faults) = (Vec::new(), Vec::new(), Vec::new());
        for &(lookup, ref questions) in needs {
            // An event does not overtake those that wait, since their rules may set flags that it must see.
            if backlog.is_some_and(|backlog| backlog.contains(&lookup)) {
                late.push(lookup);
                continue;
            }
            match Arc::clone(&self.lookups[lookup]).fetch(db, questions)? {
                Some(_) if backlog.is_some() && self.was_slow[lookup].load(Relaxed) => late.push(lookup),
                fetch => fetches.extend(fetch.map(|fetch| (lookup, fetch))),
            }
        }
        if fetches.is_empty() {
            return Ok((late, faults));
        }
        let began = Instant::now();
        let run = move |(lookup, fetch): (usize, Fetch)| async move {
            (lookup, tokio::time::timeout(timeout, fetch).await, began.elapsed())
        };
        for (lookup, outcome, time) in self.wait_for(join_all(fetches.into_iter().map(run)))? {
            self.was_slow[lookup].store(time > SLOW, Relaxed);
            match outcome {
                Ok(outcome) => faults.extend(outcome.err()),
                Err(_) => late.push(lookup),
            }
        }
        Ok((late, faults))
    }

    /// The work is a task of the runtime, since this thread may outlive that, and a timer of its own would then panic.
    fn wait_for<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> Result<T> {
        let (done, result) = crossbeam_channel::bounded(1);
        let task = self.runtime.spawn(async move { drop(done.send(work.await)) });
        loop {
            match result.recv_timeout(crate::engine::POLL) {
                Ok(outcome) => return Ok(outcome),
                Err(why) if why.is_timeout() && !(self.is_stopped)() => {}
                // What was cut off must not pass for unknown.
                Err(_) => {
                    task.abort();
                    bail!("interrupted")
                }
            }
        }
    }

    /// Runs the rules on their candidates with what the lookups have now, and adds to the `hits` of the other rules.
    pub fn run_rules(
        &self,
        batch: &mut Batch,
        candidates: &[Candidates],
        mut needs: Vec<Need>,
        have_waited: bool,
        hits: &mut Vec<Hit>,
    ) -> Result<()> {
        let mut values = BTreeMap::<usize, Vec<(usize, Value)>>::new();
        for (_, questions) in &mut needs {
            // Some may have gone to wait since.
            questions.retain(|question| candidates.iter().any(|(_, numbers)| numbers.contains(&question.number)));
        }
        for (lookup, questions) in needs.iter().filter(|(_, questions)| !questions.is_empty()) {
            for (question, value) in
                questions.iter().zip(self.lookups[*lookup].values(batch.db, questions, have_waited)?)
            {
                values.entry(question.number).or_default().push((*lookup, value));
            }
        }
        // An event must see the flags that earlier events of its batch have set, so the rules run until those settle.
        let (settled, mut last) = (hits.len(), BTreeMap::new());
        for _ in 0..MOST_ROUNDS {
            let objects = self.with_flags(batch.events, &values, hits);
            if objects == last {
                break;
            }
            batch.set_lookups(&objects)?;
            hits.truncate(settled);
            for (compiled, numbers) in candidates.iter().filter(|(_, numbers)| !numbers.is_empty()) {
                let found = batch.matches(&compiled.rule, &compiled.joins(true), &compiled.condition);
                let own = found.into_iter().filter(|number| numbers.contains(number));
                hits.extend(own.map(|number| (number, Arc::clone(compiled))));
            }
            last = objects;
        }
        Ok(())
    }

    /// Each event's looked-up values as a JSON object, with the flags that `hits` set on its author before it.
    fn with_flags(
        &self,
        events: &[Event],
        values: &BTreeMap<usize, Vec<(usize, Value)>>,
        hits: &[Hit],
    ) -> BTreeMap<usize, String> {
        let mut flags = HashMap::<&str, Vec<(usize, &str)>>::new();
        for (number, rule) in hits.iter().map(|(number, compiled)| (*number, &compiled.rule)) {
            for asked in rule.actions.iter().filter(|asked| (asked.action, rule.mode) == (Action::Flag, Mode::Live)) {
                flags
                    .entry(events[number].target(asked.target).0)
                    .or_default()
                    .extend(asked.value.as_deref().map(|flag| (number, flag)));
            }
        }
        let object = |(&number, values): (&usize, &Vec<(usize, Value)>)| {
            let own = flags.get(events[number].did.as_str()).into_iter().flatten();
            let earlier: Vec<&str> = own.filter(|(set_at, _)| *set_at < number).map(|(_, flag)| *flag).collect();
            let fields = values.iter().cloned().map(|(lookup, mut value)| {
                self.lookups[lookup].add_flags(&mut value, &earlier);
                (COLUMNS[lookup].name, value)
            });
            (number, Value::from_iter(fields).to_string())
        };
        values.iter().map(object).collect()
    }
}

/// Each lookup that the candidates need.
pub fn needs<'a>(batch: &mut Batch<'a>, candidates: &[Candidates]) -> Vec<Need<'a>> {
    let mut all = BTreeMap::<usize, BTreeMap<usize, BTreeSet<String>>>::new();
    for (compiled, numbers) in candidates.iter().filter(|(_, numbers)| !numbers.is_empty()) {
        for lookup in &compiled.lookups {
            let asked = all.entry(*lookup).or_default();
            for number in numbers {
                asked.entry(*number).or_default();
            }
        }
        for (lookup, list) in &compiled.lookup_arguments {
            for (number, json) in
                batch.texts(&compiled.rule, "", &format!("to_json({list})::VARCHAR"), numbers.iter().copied())
            {
                let arguments: Vec<Option<String>> = serde_json::from_str(&json).unwrap_or_default();
                all.entry(*lookup).or_default().entry(number).or_default().extend(arguments.into_iter().flatten());
            }
        }
    }
    let events = batch.events;
    let question = |(number, arguments)| Question { number, event: &events[number], arguments };
    all.into_iter().map(|(lookup, asked)| (lookup, asked.into_iter().map(question).collect())).collect()
}
