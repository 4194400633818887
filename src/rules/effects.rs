//! Stores what the rules made of a batch: in the transaction that stores its cursor, so that it happens once.

use super::compile::CompiledRule;
use super::definition::{Kind, Mode, Rule};
use super::evaluator::Outcome;
use super::event::Event;
use super::{stored_counts, waiting};
use crate::actions::{Action, Flag, set_flags};
use crate::atproto::datetime::Time;
use crate::atproto::fingerprint;
use crate::store::Append;
use crate::store::deletions::Erasures;
use crate::store::sql::{among, column, rows, texts};
use anyhow::Result;
use duckdb::Connection;
use std::collections::{HashMap, HashSet};
use std::time::Duration;

const OLDEST_EVENT: Duration = Duration::from_secs(86_400);
const EXCERPT_CHARACTERS: usize = 300;

/// A batch, and what the rules made of it.
#[derive(Default)]
pub struct Effects {
    pub events: Vec<Event>,
    pub outcome: Outcome,
}

/// Which further work a stored batch has left.
#[derive(Default, Clone, Copy)]
pub struct NewWork {
    pub actions: bool,
    pub waiting_events: bool,
    pub counts: bool,
}

/// A row of `rule_actions` that is yet to be stored.
struct NewAction<'a> {
    event: &'a Event,
    rule: &'a Rule,
    subject: &'a str,
    key: i64,
    state: &'static str,
    reason: Option<&'static str>,
    excerpt: Option<String>,
}

impl Effects {
    /// Stores the counts, the errors, the actions and the events that wait.
    pub fn store(&self, db: &Connection) -> Result<NewWork> {
        let Outcome { counted, waiting, errors, .. } = &self.outcome;
        stored_counts::save(db, &counted.counts)?;
        stored_counts::save_cursors(db, &counted.cursors.0, counted.cursors.1)?;
        if !errors.is_empty() {
            db.execute_batch(&format!("DELETE FROM rule_errors WHERE rule IN {}", texts(errors.keys())))?;
            Append::new(&errors.iter().collect::<Vec<_>>())
                .column("rule", |(rule, _)| rule.as_str())
                .column("error", |(_, error)| error.as_str())
                .column("failed_at", |_| Time::now())
                .to(db, "rule_errors")?;
        }
        let waiting = waiting.iter().map(|(number, waiting)| (&self.events[*number], waiting)).collect();
        let counts = !counted.counts.changed.is_empty();
        Ok(NewWork { actions: self.store_actions(db)?, waiting_events: waiting::add(db, waiting)?, counts })
    }

    /// Says whether there is something new to send.
    fn store_actions(&self, db: &Connection) -> Result<bool> {
        let mut actions: Vec<NewAction> = self
            .outcome
            .hits
            .chunk_by(|left, right| left.0 == right.0)
            .flat_map(|hits| self.actions_for(hits))
            .collect();
        if actions.is_empty() {
            return Ok(false);
        }
        let sql = format!(
            "SELECT action_key FROM rule_actions WHERE {}",
            among("action_key", actions.iter().map(|row| row.key))
        );
        let mut known: HashSet<i64> = column(db, &sql, [])?.into_iter().collect();
        actions.retain(|row| known.insert(row.key));
        skip_history(db, &mut actions)?;
        drop_erased_excerpts(db, &mut actions)?;
        apply_flags(db, &mut actions)?;
        let now = Time::now();
        Append::new(&actions)
            .column("rule", |row| row.rule.name.as_str())
            .column("subject", |row| row.subject)
            .column("action", |row| row.rule.action.as_str())
            .column("value", |row| row.rule.value.as_deref())
            .column("state", |row| row.state)
            .column("reason", |row| row.reason)
            .column("subject_cid", |row| row.event.target(row.rule.target).1)
            .column("event_subject", |row| row.event.subject.as_str())
            .column("event_time", |row| row.event.time)
            .column("created_at", |_| now)
            .column("settled_at", |row| (row.state != "pending").then_some(now))
            .column("excerpt", |row| row.excerpt.as_deref())
            .column("action_key", |row| row.key)
            .to(db, "rule_actions")?;
        Ok(actions.iter().any(|row| row.state == "pending"))
    }

    /// The actions for the `hits` of one event.
    fn actions_for<'a>(
        &'a self,
        hits: &'a [(usize, std::sync::Arc<CompiledRule>)],
    ) -> impl Iterator<Item = NewAction<'a>> {
        hits.iter().map(move |(number, compiled)| {
            let (event, rule) = (&self.events[*number], &compiled.rule);
            let subject = event.target(rule.target).0;
            let others = || {
                hits.iter()
                    .map(|(_, other)| &other.rule)
                    .filter(|other| other.mode == Mode::Live && event.target(other.target).0 == subject)
            };
            let (state, reason) = match rule.action {
                _ if rule.mode == Mode::Shadow => ("shadow", None),
                Action::Flag => ("applied", None),
                Action::Unlabel if others().any(|other| other.action == Action::Label && other.value == rule.value) => {
                    ("skipped", Some("another rule adds that label"))
                }
                Action::Escalate if others().any(|other| other.action == Action::Takedown) => {
                    ("skipped", Some("another rule takes it down"))
                }
                _ => ("pending", None),
            };
            // Not the event's number in its stream: the same commit can come from a PDS and from a relay, at two times.
            // But an edit can bring an earlier version back, and is then a new event.
            let is_versioned = event.op == Some("create") && event.cid.is_some();
            let when = if is_versioned {
                String::new()
            } else {
                format!("{} {:?} {:?}", event.time.0, event.seq, event.details)
            };
            let parts = [
                &rule.name,
                rule.mode.as_str(),
                rule.action.as_str(),
                rule.value.as_deref().unwrap_or_default(),
                subject,
                &event.subject,
                event.cid.as_deref().unwrap_or_default(),
                &when,
            ];
            let excerpt = (state == "pending" && rule.notify)
                .then(|| event.text())
                .flatten()
                .map(|text| text.chars().take(EXCERPT_CHARACTERS).collect());
            NewAction { event, rule, subject, key: fingerprint(&parts.map(str::as_bytes)), state, reason, excerpt }
        })
    }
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
            (row.state, row.reason, row.excerpt) =
                ("skipped", Some("the event is from over a day before the rule"), None);
        }
    }
    Ok(())
}

fn drop_erased_excerpts(db: &Connection, actions: &mut [NewAction]) -> Result<()> {
    let mut quoting: Vec<&mut NewAction> = actions.iter_mut().filter(|row| row.excerpt.is_some()).collect();
    if !quoting.is_empty() {
        let erasures = Erasures::of(db, quoting.iter().map(|row| row.event.subject.as_str()))?;
        quoting.iter_mut().filter(|row| erasures.cover(&row.event.subject)).for_each(|row| row.excerpt = None);
    }
    Ok(())
}

fn apply_flags(db: &Connection, actions: &mut [NewAction]) -> Result<()> {
    let mut flags: Vec<&mut NewAction> = actions.iter_mut().filter(|row| row.state == "applied").collect();
    let wanted = flags.iter().map(|row| Flag {
        subject: row.subject,
        value: row.rule.value.as_deref(),
        rule: Some(&row.rule.name),
        at: row.event.time,
    });
    let objections = set_flags(db, &Vec::from_iter(wanted))?;
    for (row, reason) in flags.iter_mut().zip(objections).filter(|(_, reason)| reason.is_some()) {
        (row.state, row.reason) = ("skipped", reason);
    }
    Ok(())
}
