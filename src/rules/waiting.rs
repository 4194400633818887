//! The table of events that wait for a slow lookup or rule. They are stored with their cursor, so a crash loses none.

use super::compile::CompiledRule;
use super::definition::Kind;
use super::event::Event;
use super::lookup_runner::Candidates;
use super::lookups::LookupId;
use crate::store::Append;
use crate::store::deletions::Erasures;
use crate::store::sql::{among, rows, value};
use anyhow::Result;
use duckdb::Connection;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

/// About what the lookups ask for in one round of requests.
const PAGE: usize = 400;
const MOST_EVENTS: usize = 100_000;
const MOST_BYTES: usize = 128 << 20;

/// What is kept with an event until its rules can run.
#[derive(Default, Serialize, Deserialize)]
pub struct Waiting {
    /// The versions of those rules.
    pub rules: Vec<i64>,
    /// The versions of the rules that have matched it already.
    pub matched: Vec<i64>,
    /// The column `counters` as it stood at the event, in JSON.
    pub counts: Option<String>,
    pub is_verified_late: bool,
    #[serde(default)]
    pub is_unchecked_commit: bool,
    /// The lookups that the rules need. They have a column of their own.
    #[serde(skip)]
    pub lookups: BTreeSet<LookupId>,
}

/// The oldest waiting events. Its lists are in step.
#[derive(Default)]
pub struct Page {
    pub ids: Vec<i64>,
    pub events: Vec<Event>,
    pub waiting: Vec<Waiting>,
}

impl Page {
    /// The numbers of the events that are picked.
    pub fn numbers(&self, is_picked: impl Fn(&Waiting) -> bool) -> BTreeSet<usize> {
        (0..self.ids.len()).filter(|number| is_picked(&self.waiting[*number])).collect()
    }
}

/// How much waits.
#[derive(Default)]
pub struct Backlog {
    /// The lookups that events wait for.
    pub lookups: BTreeSet<LookupId>,
    events: usize,
    bytes: usize,
}

impl Backlog {
    /// That of the events of these kinds.
    pub fn of(db: &Connection, kinds: &[Kind]) -> Result<Self> {
        let sql = format!(
            "SELECT lookups, count(*), sum(size)::BIGINT FROM rule_waiting_events WHERE kind IN {} GROUP BY 1",
            Kind::list(kinds.iter().copied())
        );
        let mut all = Self::default();
        for (names, events, bytes) in rows(db, &sql, [], |row| <(String, usize, usize)>::try_from(row))? {
            all.lookups.extend(names.split(',').filter_map(LookupId::parse));
            (all.events, all.bytes) = (all.events + events, all.bytes + bytes);
        }
        Ok(all)
    }

    /// Moves the events that need a `late` lookup from `candidates` to `new`. Says whether there was room for all.
    pub fn defer(
        &mut self,
        events: &[Event],
        candidates: &mut [Candidates],
        late: &[LookupId],
        new: &mut BTreeMap<usize, Waiting>,
    ) -> bool {
        let mut has_room_for_all = true;
        for (compiled, numbers) in
            candidates.iter_mut().filter(|(one, _)| one.lookups.iter().any(|lookup| late.contains(lookup)))
        {
            numbers.retain(|number| !self.add(events, *number, compiled, new));
            has_room_for_all &= numbers.is_empty();
        }
        has_room_for_all
    }

    /// Has an event wait for a rule, and says whether there was room.
    pub fn add(
        &mut self,
        events: &[Event],
        number: usize,
        rule: &CompiledRule,
        new: &mut BTreeMap<usize, Waiting>,
    ) -> bool {
        if !new.contains_key(&number) && !self.admit(&events[number]) {
            return false;
        }
        let waiting = new.entry(number).or_default();
        waiting.rules.push(rule.version);
        waiting.lookups.extend(rule.lookups.iter().cloned());
        waiting.is_verified_late = events[number].is_verified_late;
        waiting.is_unchecked_commit = events[number].is_unchecked_commit;
        true
    }

    fn admit(&mut self, event: &Event) -> bool {
        (self.events, self.bytes) = (self.events + 1, self.bytes + event.json().map_or(0, str::len));
        self.events <= MOST_EVENTS && self.bytes <= MOST_BYTES
    }
}

/// Stores events, except those whose content has been erased. Says whether there were any.
pub fn add(db: &Connection, mut new: Vec<(&Event, &Waiting)>) -> Result<bool> {
    if new.is_empty() {
        return Ok(false);
    }
    let erasures = Erasures::of(db, new.iter().map(|(event, _)| event.subject.as_str()))?;
    new.retain(|(event, _)| !erasures.cover(&event.subject));
    let names = |waiting: &Waiting| waiting.lookups.iter().map(LookupId::to_string).collect::<Vec<_>>().join(",");
    let new: Vec<_> = new
        .into_iter()
        .map(|(event, waiting)| (event, serde_json::json!(waiting).to_string(), names(waiting)))
        .collect();
    Append::new(&new)
        .column("kind", |(event, ..)| event.kind.as_str())
        .column("event_time", |(event, ..)| event.time)
        .column("seq", |(event, ..)| event.seq)
        .column("did", |(event, ..)| event.did.as_str())
        .column("subject", |(event, ..)| event.subject.as_str())
        .column("cid", |(event, ..)| event.cid.as_deref())
        .column("op", |(event, ..)| event.op)
        .column("json", |(event, ..)| event.json())
        .column("size", |(event, ..)| event.json().map_or(0, str::len) as i64)
        .column("state", |(_, state, _)| state.as_str())
        .column("lookups", |(.., lookups)| lookups.as_str())
        .to(db, "rule_waiting_events")?;
    Ok(true)
}

/// The next page of the events of these kinds.
pub fn next_page(db: &Connection, kinds: &[Kind]) -> Result<Page> {
    let sql = format!(
        "SELECT kind, event_time, seq, did, subject, cid, json, op, id, state FROM rule_waiting_events
         WHERE kind IN {} ORDER BY id ASC LIMIT {PAGE}",
        Kind::list(kinds.iter().copied())
    );
    let found = rows(db, &sql, [], |row| {
        let waiting: Waiting = serde_json::from_str(row.get_ref(9)?.as_str()?).unwrap_or_default();
        let Waiting { is_verified_late, is_unchecked_commit, .. } = waiting;
        Ok((row.get::<_, i64>(8)?, Event { is_verified_late, is_unchecked_commit, ..Event::read(row)? }, waiting))
    })?;
    let (ids, events, waiting) = found.into_iter().collect();
    Ok(Page { ids, events, waiting })
}

/// Removes a page and says so, unless one of its events was erased meanwhile. The rest must then be read again.
pub fn remove(db: &Connection, ids: &[i64]) -> Result<bool> {
    let page = format!("FROM rule_waiting_events WHERE {}", among("id", ids.iter().copied()));
    let is_whole = value::<usize>(db, &format!("SELECT count(*) {page}"), [])? == ids.len();
    Ok(is_whole && db.execute(&format!("DELETE {page}"), [])? > 0)
}
