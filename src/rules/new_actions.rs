//! Turns the rules' matches into rows of `rule_actions`.

use super::definition::{Kind, Mode, Rule, RuleAction};
use super::evaluator::Outcome;
use super::event::Event;
use super::lookup_runner::Hit;
use crate::actions::{Action, Flag, flag_objections, rule_quota_reason, set_flags, used_by_rules_today};
use crate::atproto::datetime::Time;
use crate::atproto::fingerprint;
use crate::store::Append;
use crate::store::deletions::Erasures;
use crate::store::sql::{among, column, rows, texts, timestamp};
use anyhow::Result;
use duckdb::Connection;
use std::collections::{HashMap, HashSet};
use std::time::Duration;

const OLDEST_EVENT: Duration = Duration::from_secs(86_400);
const EXCERPT_CHARACTERS: usize = 300;

/// A row that is yet to be stored.
struct NewAction<'a> {
    event: &'a Event,
    rule: &'a Rule,
    asked: &'a RuleAction,
    subject: &'a str,
    key: i64,
    state: &'static str,
    reason: Option<String>,
    excerpt: Option<String>,
    explanation: Option<&'a str>,
}

impl NewAction<'_> {
    fn skip(&mut self, reason: impl Into<String>) {
        (self.state, self.reason) = ("skipped", Some(reason.into()));
    }

    fn takes_effect(&self) -> bool {
        matches!(self.state, "pending" | "applied")
    }

    /// The same for the same rule, mode, action and event.
    fn key_in(&self, mode: Mode) -> i64 {
        let Self { event, rule, asked, subject, .. } = self;
        // Not the event's number in its stream: the same commit can come from a PDS and from a relay, at two times.
        // But an edit can bring an earlier version back, and is then a new event.
        let when = match event.op == Some("create") && event.cid.is_some() {
            true => String::new(),
            false => format!("{} {:?} {:?}", event.time.0, event.seq, event.details_as_first_seen()),
        };
        let (value, cid) = (asked.value.as_deref().unwrap_or_default(), event.cid.as_deref().unwrap_or_default());
        fingerprint(
            &[&rule.name, mode.as_str(), asked.action.as_str(), value, subject, &event.subject, cid, &when]
                .map(str::as_bytes),
        )
    }

    fn flag(&self) -> Flag<'_> {
        Flag {
            subject: self.subject,
            value: self.asked.value.as_deref(),
            rule: Some(&self.rule.name),
            at: self.event.time,
        }
    }
}

/// Says whether there is something new to send.
pub fn store(db: &Connection, events: &[Event], outcome: &Outcome) -> Result<bool> {
    let by_event = outcome.hits.chunk_by(|left, right| left.0 == right.0);
    let mut actions = Vec::from_iter(by_event.flat_map(|hits| actions_for(&events[hits[0].0], hits, outcome)));
    if actions.is_empty() {
        return Ok(false);
    }
    let mut known = stored_keys(db, actions.iter().map(|row| row.key))?;
    actions.retain(|row| known.insert(row.key));
    skip_what_was_seen_in_shadow(db, &mut actions)?;
    skip_history(db, &mut actions)?;
    drop_erased_evidence(db, &mut actions)?;
    apply_flags(db, &mut actions)?;
    let now = Time::now();
    Append::new(&actions)
        .column("rule", |row| row.rule.name.as_str())
        .column("subject", |row| row.subject)
        .column("action", |row| row.asked.action.as_str())
        .column("value", |row| row.asked.value.as_deref())
        .column("state", |row| row.state)
        .column("reason", |row| row.reason.as_deref())
        .column("subject_cid", |row| row.event.target(row.asked.target).1)
        .column("event_subject", |row| row.event.subject.as_str())
        .column("event_time", |row| row.event.time)
        .column("created_at", |_| now)
        .column("settled_at", |row| (row.state != "pending").then_some(now))
        .column("excerpt", |row| row.excerpt.as_deref())
        .column("action_key", |row| row.key)
        .column("explanation", |row| row.explanation)
        .column("expires_at", |row| row.asked.expires.map(|span| now.plus(span.0)))
        .to(db, "rule_actions")?;
    Ok(actions.iter().any(|row| row.state == "pending"))
}

fn stored_keys(db: &Connection, keys: impl Iterator<Item = i64>) -> Result<HashSet<i64>> {
    let sql = format!("SELECT action_key FROM rule_actions WHERE {}", among("action_key", keys));
    Ok(column(db, &sql, [])?.into_iter().collect())
}

/// The actions for the `hits` of one event.
fn actions_for<'a>(event: &'a Event, hits: &'a [Hit], outcome: &'a Outcome) -> Vec<NewAction<'a>> {
    let excerpt = event.quotation().map(|text| text.chars().take(EXCERPT_CHARACTERS).collect::<String>());
    let all = || hits.iter().flat_map(|hit| hit.1.rule.actions.iter().map(move |asked| (hit, asked)));
    let new = |((number, compiled), asked): (&'a Hit, &'a RuleAction)| {
        let (rule, subject) = (&compiled.rule, event.target(asked.target).0);
        let is_also = |action: Action, value: Option<&String>| {
            all().any(|((_, by), other)| {
                (by.rule.mode, other.action, event.target(other.target).0) == (Mode::Live, action, subject)
                    && value.is_none_or(|value| other.value.as_ref() == Some(value))
            })
        };
        let explanation = outcome.explanations.get(&(*number, compiled.version)).map(String::as_str);
        let mut row = NewAction {
            event,
            rule,
            asked,
            subject,
            key: 0,
            state: "pending",
            reason: None,
            excerpt: excerpt.clone(),
            explanation,
        };
        row.key = row.key_in(rule.mode);
        match asked.action {
            _ if rule.mode != Mode::Live => row.state = "shadow",
            Action::Flag => row.state = "applied",
            Action::Unlabel if is_also(Action::Label, asked.value.as_ref()) => row.skip("another rule adds that label"),
            Action::Escalate if is_also(Action::Takedown, None) => row.skip("another rule takes it down"),
            _ => {}
        }
        row
    };
    all().map(new).collect()
}

/// A replay must not carry out what a rule has only tried, even if its action has changed since.
fn skip_what_was_seen_in_shadow(db: &Connection, actions: &mut [NewAction]) -> Result<()> {
    let live = || actions.iter().filter(|row| row.takes_effect());
    let (Some(first), Some(last)) = (live().map(|row| row.event.time).min(), live().map(|row| row.event.time).max())
    else {
        return Ok(());
    };
    let keys = stored_keys(db, live().map(|row| row.key_in(Mode::Shadow)))?;
    let sql = format!(
        "SELECT rule, event_subject, event_time FROM rule_actions
         WHERE event_time BETWEEN {} AND {} AND state = 'shadow' AND rule IN {} AND event_subject IS NOT NULL",
        timestamp(first),
        timestamp(last),
        texts(HashSet::<&String>::from_iter(live().map(|row| &row.rule.name)))
    );
    let seen = HashSet::<(String, String, Time)>::from_iter(rows(db, &sql, [], |row| row.try_into())?);
    for row in actions.iter_mut().filter(|row| row.takes_effect()) {
        if keys.contains(&row.key_in(Mode::Shadow))
            || seen.contains(&(row.rule.name.clone(), row.event.subject.clone(), row.event.time))
        {
            row.skip("the rule matched this event while it was in shadow mode");
        }
    }
    Ok(())
}

/// A first capture or sync brings years of decisions, many of them since reversed.
fn skip_history(db: &Connection, actions: &mut [NewAction]) -> Result<()> {
    let is_followed = |row: &NewAction| row.state == "pending" && matches!(row.event.kind, Kind::Label | Kind::Ozone);
    if !actions.iter().any(is_followed) {
        return Ok(());
    }
    let sql = "SELECT name, created_at FROM rules WHERE created_at IS NOT NULL";
    let made: HashMap<String, Time> = rows(db, sql, [], |row| row.try_into())?.into_iter().collect();
    for row in actions.iter_mut().filter(|row| is_followed(row)) {
        let made_at = made.get(&row.rule.name).copied().unwrap_or_else(Time::now);
        if made_at.since(row.event.time) > OLDEST_EVENT {
            row.skip("the event is from over a day before the rule");
        }
    }
    Ok(())
}

fn drop_erased_evidence(db: &Connection, actions: &mut [NewAction]) -> Result<()> {
    let erasures = Erasures::of(db, actions.iter().map(|row| row.event.subject.as_str()))?;
    for row in actions.iter_mut().filter(|row| erasures.cover(&row.event.subject)) {
        (row.excerpt, row.explanation) = (None, None);
    }
    Ok(())
}

fn apply_flags(db: &Connection, actions: &mut [NewAction]) -> Result<()> {
    let mut flags: Vec<&mut NewAction> = actions.iter_mut().filter(|row| row.state == "applied").collect();
    let objections = flag_objections(db, &Vec::from_iter(flags.iter().map(|row| row.flag())))?;
    let mut used =
        if flags.iter().any(|row| row.rule.quota.is_some()) { used_by_rules_today(db)? } else { HashMap::new() };
    for (row, objection) in flags.iter_mut().zip(objections) {
        let used = used.entry(row.rule.name.clone()).or_default();
        match objection.map(str::to_owned).or_else(|| rule_quota_reason(&row.rule.name, row.rule.quota, *used)) {
            Some(reason) => row.skip(reason),
            None => *used += 1,
        }
    }
    set_flags(db, &Vec::from_iter(flags.iter().filter(|row| row.takes_effect()).map(|row| row.flag())))
}
