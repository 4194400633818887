//! Stores what the rules made of a batch: in the transaction that stores its cursor, so that it happens once.

use super::counter_cursors::save_counted_until;
use super::definition::{Action, Kind, Mode};
use super::engine::Outcome;
use super::event::Event;
use super::rulebook::ReadyRule;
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

#[derive(Default)]
pub struct Effects {
    pub events: Vec<Event>,
    pub outcome: Outcome,
    pub stream: Option<String>,
    /// Whether to drop old counts too.
    pub prunes: bool,
}

struct Asked<'a> {
    event: &'a Event,
    ready: &'a ReadyRule,
    subject: &'a str,
    key: i64,
    state: &'static str,
    reason: Option<&'static str>,
    excerpt: Option<String>,
}

impl Effects {
    /// Says whether there is something new to send.
    pub fn store(&self, db: &Connection) -> Result<bool> {
        let Outcome { tally, counted, errors, .. } = &self.outcome;
        tally.save(db)?;
        if self.prunes {
            tally.prune(db)?;
        }
        if let (Some(stream), Some(last)) = (&self.stream, self.events.iter().filter_map(|event| event.seq).max()) {
            for (counter, _) in counted.iter().filter(|(_, until)| *until < Some(last)) {
                save_counted_until(db, counter, stream, last)?;
            }
        }
        if !errors.is_empty() {
            db.execute_batch(&format!("DELETE FROM rule_errors WHERE rule IN {}", texts(errors.keys())))?;
            Append::new(&errors.iter().collect::<Vec<_>>())
                .column("rule", |(rule, _)| rule.as_str())
                .column("error", |(_, error)| error.as_str())
                .column("failed_at", |_| Time::now())
                .to(db, "rule_errors")?;
        }
        self.store_actions(db)
    }

    fn store_actions(&self, db: &Connection) -> Result<bool> {
        let mut asked: Vec<Asked> =
            self.outcome.hits.chunk_by(|left, right| left.0 == right.0).flat_map(|hits| self.asked_by(hits)).collect();
        if asked.is_empty() {
            return Ok(false);
        }
        let sql = format!(
            "SELECT action_key FROM rule_actions WHERE {}",
            among("action_key", asked.iter().map(|asked| asked.key))
        );
        let mut known: HashSet<i64> = column(db, &sql, [])?.into_iter().collect();
        asked.retain(|asked| known.insert(asked.key));
        skip_history(db, &mut asked)?;
        drop_erased_excerpts(db, &mut asked)?;
        apply_flags(db, &mut asked)?;
        let now = Time::now();
        Append::new(&asked)
            .column("rule", |asked| asked.ready.rule.name.as_str())
            .column("subject", |asked| asked.subject)
            .column("action", |asked| asked.ready.rule.action.as_str())
            .column("value", |asked| asked.ready.rule.value.as_deref())
            .column("state", |asked| asked.state)
            .column("reason", |asked| asked.reason)
            .column("subject_cid", |asked| asked.event.target(asked.ready.rule.target).1)
            .column("event_subject", |asked| asked.event.subject.as_str())
            .column("event_time", |asked| asked.event.time)
            .column("created_at", |_| now)
            .column("settled_at", |asked| (asked.state != "pending").then_some(now))
            .column("excerpt", |asked| asked.excerpt.as_deref())
            .column("action_key", |asked| asked.key)
            .to(db, "rule_actions")?;
        Ok(asked.iter().any(|asked| asked.state == "pending"))
    }

    /// `hits` are those of one event.
    fn asked_by<'a>(&'a self, hits: &'a [(usize, std::sync::Arc<ReadyRule>)]) -> impl Iterator<Item = Asked<'a>> {
        hits.iter().map(move |(number, ready)| {
            let (event, rule) = (&self.events[*number], &ready.rule);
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
            Asked { event, ready, subject, key: fingerprint(&parts.map(str::as_bytes)), state, reason, excerpt }
        })
    }
}

/// A first capture or sync brings years of decisions, many of them since reversed.
fn skip_history(db: &Connection, asked: &mut [Asked]) -> Result<()> {
    let is_followed = |asked: &Asked| asked.state == "pending" && matches!(asked.event.kind, Kind::Label | Kind::Ozone);
    if !asked.iter().any(is_followed) {
        return Ok(());
    }
    let sql = "SELECT name, created_at FROM rules WHERE created_at IS NOT NULL";
    let made: HashMap<String, Time> = rows(db, sql, [], |row| row.try_into())?.into_iter().collect();
    for asked in asked.iter_mut().filter(|asked| is_followed(asked)) {
        let made_at = made.get(&asked.ready.rule.name).copied().unwrap_or_else(Time::now);
        if made_at.since(asked.event.time) > OLDEST_EVENT {
            (asked.state, asked.reason, asked.excerpt) =
                ("skipped", Some("the event is from over a day before the rule"), None);
        }
    }
    Ok(())
}

fn drop_erased_excerpts(db: &Connection, asked: &mut [Asked]) -> Result<()> {
    let mut quoting: Vec<&mut Asked> = asked.iter_mut().filter(|asked| asked.excerpt.is_some()).collect();
    if !quoting.is_empty() {
        let erasures = Erasures::of(db, quoting.iter().map(|asked| asked.event.subject.as_str()))?;
        quoting.iter_mut().filter(|asked| erasures.cover(&asked.event.subject)).for_each(|asked| asked.excerpt = None);
    }
    Ok(())
}

fn apply_flags(db: &Connection, asked: &mut [Asked]) -> Result<()> {
    let mut flags: Vec<&mut Asked> = asked.iter_mut().filter(|asked| asked.state == "applied").collect();
    if flags.is_empty() {
        return Ok(());
    }
    let sql = format!(
        "SELECT subject, flag FROM rule_flags WHERE subject IN {}",
        texts(flags.iter().map(|asked| asked.subject))
    );
    let mut set: HashSet<(String, Option<String>)> = rows(db, &sql, [], |row| row.try_into())?.into_iter().collect();
    for asked in
        flags.iter_mut().filter(|asked| !set.insert((asked.subject.to_owned(), asked.ready.rule.value.clone())))
    {
        (asked.state, asked.reason) = ("skipped", Some("it has that flag already"));
    }
    Append::new(flags.iter().filter(|asked| asked.state == "applied"))
        .column("subject", |asked| asked.subject)
        .column("flag", |asked| asked.ready.rule.value.as_deref())
        .column("rule", |asked| asked.ready.rule.name.as_str())
        .column("flagged_at", |asked| asked.event.time)
        .to(db, "rule_flags")
}
