//! Runs the counters on a batch: counts its events, and finds the counts that its rules will read.

use super::batch::{Batch, table_of};
use super::compile::{CompiledCounter, CompiledRule};
use super::counts::{Counts, Reading};
use super::definition::Kind;
use super::stored_counts;
use crate::store::sql::among;
use anyhow::Result;
use std::collections::{BTreeMap, HashMap};
use std::fmt::Write;
use std::sync::Arc;

/// What the counters keep from one batch to the next.
pub struct Counters {
    /// All counts, where they start from zero and are never stored.
    in_memory: Option<Counts>,
    /// By cursor: the `seq` that earlier jobs had counted to. A later event may come out of order, and is no replay.
    counted_before: HashMap<String, Option<i64>>,
}

/// What a batch has changed.
#[derive(Default)]
pub struct Counted {
    pub counts: Counts,
    /// The counters' cursors that move on, and the `seq` that they move to.
    pub cursors: (Vec<String>, i64),
}

impl Counters {
    /// Unless they `are_stored`, counts start from zero.
    pub fn new(are_stored: bool) -> Self {
        Self { in_memory: (!are_stored).then(Counts::default), counted_before: HashMap::new() }
    }

    /// Also returns the column `counters`, in JSON, for each event on which one of `rules` may read it.
    /// `stream` names the firehose that the events came from, which may be replaying what was counted before.
    pub fn run(
        &mut self,
        batch: &mut Batch,
        counters: &[&CompiledCounter],
        rules: &[Arc<CompiledRule>],
        stream: Option<&str>,
    ) -> Result<(Counted, BTreeMap<usize, String>)> {
        let events = batch.events;
        let readers: Vec<(&CompiledRule, Vec<usize>)> = rules
            .iter()
            .filter(|rule| rule.reads_counters)
            .map(|rule| (&**rule, reading_events(batch, rule)))
            .collect();
        let has_cursors = stream.is_some() && !counters.is_empty();
        let cursors = if has_cursors { stored_counts::load_cursors(batch.db)? } else { HashMap::new() };
        let last = events.iter().filter_map(|event| event.seq).max();
        let (mut all, mut moved) = (Vec::new(), Vec::new());
        for compiled in counters {
            let readers: Vec<_> = readers.iter().filter(|(rule, _)| rule.reads(&compiled.counter)).collect();
            let is_counting = events.iter().any(|event| compiled.counter.kind.covers(event.kind));
            if readers.is_empty() && !is_counting {
                continue;
            }
            let mut readings = read(batch, compiled, &readers);
            if let Some(cursor) = stream.map(|stream| stored_counts::cursor_name(&compiled.counter.name, stream)) {
                let until = cursors.get(&cursor).copied();
                let before = self.counted_before.entry(cursor.clone()).or_insert(until);
                // The stored one falls when the stream starts its numbers anew, or the counter is replaced.
                *before = until.min(*before);
                // The counts as they stood before a replayed event are gone, so it sees none.
                readings.retain(|reading| before.is_none() || events[reading.number].seq > *before);
                moved.extend((is_counting && until < last).then_some(cursor));
            }
            all.push((&compiled.counter, readings));
        }

        let mut counted = Counted { cursors: (moved, last.unwrap_or(0)), ..Counted::default() };
        let mut seen: BTreeMap<usize, String> =
            readers.iter().flat_map(|(_, numbers)| numbers).map(|number| (*number, String::new())).collect();
        if self.in_memory.is_none() && all.iter().any(|(_, readings)| !readings.is_empty()) {
            let slots = all.iter().flat_map(|(_, readings)| readings).flat_map(Reading::slots);
            let in_windows =
                all.iter().filter(|(counter, _)| counter.over_last.is_some()).flat_map(|(_, readings)| readings);
            let windows = in_windows.filter(|reading| seen.contains_key(&reading.number)).map(Reading::total_slot);
            counted.counts = stored_counts::load(batch.db, slots, windows.collect())?;
        }
        let counts = self.in_memory.as_mut().unwrap_or(&mut counted.counts);
        for (counter, readings) in &mut all {
            let name = Arc::<str>::from(counter.name.as_str());
            for reading in readings {
                let recent = counter.over_last.map_or(0, |span| counts.count_recent(&name, reading, span.0));
                let [hour, day, total] = counts.count(&name, reading);
                if let Some(fields) = seen.get_mut(&reading.number) {
                    write!(fields, r#","{name}":{{"hour":{hour},"day":{day},"total":{total},"recent":{recent}}}"#)?;
                }
            }
        }
        self.in_memory.iter_mut().for_each(|counts| counts.new = Default::default());
        seen.values_mut().for_each(|fields| *fields = format!("{{{}}}", fields.trim_start_matches(',')));
        Ok((counted, seen))
    }
}

/// The events whose counts a rule needs. Its other conditions mostly leave few, and each costs a read of the tables.
fn reading_events(batch: &mut Batch, compiled: &CompiledRule) -> Vec<usize> {
    let rule = &compiled.rule;
    let picked = compiled.counter_filter.as_ref().map(|filter| batch.matches(rule, "", filter));
    // A rule that is too slow runs later, and must find its counts then.
    picked.filter(|_| !batch.too_slow.contains(&rule.name)).unwrap_or_else(|| batch.numbers_of(rule.kind).collect())
}

/// Runs a counter's expressions on the events that it counts and on those of its readers, in the events' order.
fn read(batch: &mut Batch, compiled: &CompiledCounter, readers: &[&(&CompiledRule, Vec<usize>)]) -> Vec<Reading> {
    let (events, counter) = (batch.events, &compiled.counter);
    let kinds: Vec<Kind> = readers.iter().map(|(reader, _)| reader.rule.kind).chain([counter.kind]).collect();
    let (filtered, unfiltered): (Vec<_>, Vec<_>) =
        readers.iter().copied().partition(|(reader, _)| reader.counter_filter.is_some());
    let is_read = format!(
        "event_kind IN {} OR {}",
        Kind::list(unfiltered.iter().map(|(reader, _): &&(&CompiledRule, _)| reader.rule.kind)),
        among("event_number", filtered.iter().flat_map(|(_, numbers)| numbers).map(|number| *number as i64))
    );
    let condition = match events.iter().any(|event| event.is_verified_late) {
        true => {
            format!("({0} AND (SELECT {0} FROM (SELECT 'unchecked' AS sig_status)) IS NOT TRUE)", compiled.condition)
        }
        false => compiled.condition.clone(),
    };
    let query = |wrap: &dyn Fn(&str) -> String, picked: &str| {
        let counts = format!(
            "CASE WHEN event_kind IN {} THEN coalesce({}, false) ELSE false END",
            Kind::list([counter.kind]),
            wrap(&condition)
        );
        let members =
            compiled.members.as_ref().map(|sql| format!("CASE WHEN {counts} THEN to_json({}) END", wrap(sql)));
        format!(
            "SELECT event_number, ({})::VARCHAR, {counts}, ({})::VARCHAR FROM {} AS skywatch_events
             WHERE {picked} AND ({is_read} OR {counts})",
            wrap(&compiled.key),
            members.as_deref().unwrap_or("NULL"),
            table_of(&kinds),
        )
    };
    let found = batch.select(&counter.error_name(), &query, |row| {
        let (number, json): (usize, Option<String>) = (row.get(0)?, row.get(3)?);
        let Ok(key) = row.get_ref(1)?.as_str() else { return Ok(None) };
        let members: Vec<Option<String>> = json.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default();
        let members = compiled.members.is_some().then(|| members.into_iter().flatten().collect());
        Ok(Some(Reading::new(compiled.version, key, (number, events[number].time), row.get(2)?, members)))
    });
    let mut readings: Vec<_> = found.into_iter().flatten().collect();
    readings.sort_by_key(|reading| reading.number);
    readings
}
