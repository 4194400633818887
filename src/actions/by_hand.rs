//! A person's actions. They go through the outbox as a rule's do, but the call sends them itself, and no others.

use super::action::Action;
use super::delivery::clear;
use super::flags::{self, Flag};
use super::labeler::refusal;
use super::outbox::{LONGEST_PACED_WAIT, Next, Outbox};
use super::pending::{Outcome, PAGE, Pending, Selection};
use super::quotas::{Quotas, Room};
use crate::atproto::datetime::Time;
use crate::atproto::fingerprint;
use crate::config::Through;
use crate::engine::Context;
use crate::store::sql::{literal, one_of, rewrite, rows, timestamp, value};
use crate::store::{Append, Turn};
use anyhow::{Context as _, Result, bail, ensure};
use duckdb::Connection;
use std::collections::HashMap;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// What a person asks for.
#[derive(Clone)]
pub struct Order {
    pub action: Action,
    pub value: Option<String>,
    pub comment: Option<String>,
    pub expires: Option<Duration>,
    pub through: Option<Through>,
    pub is_dry_run: bool,
}

/// What has become of it on one subject.
pub struct Acted {
    pub state: String,
    pub reason: Option<String>,
}

impl Order {
    /// Checks it, and returns its destination. A flag has none.
    pub fn check(&mut self, context: &Context) -> Result<Option<Through>> {
        let through = self.through.unwrap_or(context.settings.labeler.through(context.net.ozone.is_some()));
        if let (Through::Labeler, Action::Label, Some(value)) = (through, self.action, &self.value)
            && let Some(why) = refusal(self.action, Some(value.trim()))
        {
            bail!(why);
        }
        self.value = self.action.read_value(self.value.as_deref().filter(|value| !value.trim().is_empty()))?;
        ensure!(self.expires.is_none() || self.action == Action::Label, "only a label can expire");
        Ok((self.action != Action::Flag).then_some(through))
    }

    fn pending(&self, subject: &str, cid: Option<&String>, now: Time) -> Pending {
        Pending {
            id: 0,
            key: fingerprint(&[&now.0.to_le_bytes(), self.action.as_str().as_bytes(), subject.as_bytes()]),
            rule: None,
            subject: subject.to_owned(),
            cid: cid.cloned(),
            action: self.action,
            value: self.value.clone(),
            attempts: 0,
            excerpt: None,
            is_still_live: true,
            comment: self.comment.clone(),
            notify: true,
            event_subject: subject.to_owned(),
            expires_at: self.expires.map(|span| now.plus(span)),
            is_urgent: true,
            is_taken_back: false,
        }
    }
}

/// Returns an outcome for each of the subjects, which are DIDs and URIs, all different.
pub async fn act(
    context: &Arc<Context>,
    order: Order,
    through: Option<Through>,
    subjects: Vec<String>,
) -> Result<Vec<Acted>> {
    let (Context { job, store, .. }, outbox, now) = (&**context, Outbox::new(context), Time::now());
    let Some(through) = through else {
        return store.write(Turn::Next, 0, move |db| flag(db, &order, &subjects, now)).await;
    };
    outbox.check(through).await?.map_err(|why| match through {
        Through::Ozone if order.through.is_none() => {
            anyhow::anyhow!("{why}. For a labeler of your own, set SKYWATCH_LABELER_DID and SKYWATCH_SIGNING_KEY")
        }
        _ => why,
    })?;
    let named = subjects.clone();
    let versions = store.read(move |db| stored_versions(db, &named)).await?;
    let all: Vec<Pending> = subjects.iter().map(|subject| order.pending(subject, versions.get(subject), now)).collect();
    if order.is_dry_run {
        return job.stop.run_until_cancelled(rehearse(context, &outbox, through, &all)).await.context("stopped")?;
    }
    let (turn, bytes) = (outbox.turn().await, 300 * all.len());
    let add = move |db: &Connection| {
        withdraw_opposites(db, &order, &subjects)?;
        append(db, &all, now, Some(through), |_| ("pending", None))
    };
    let own = store.write(Turn::Next, bytes, add).await?;
    drop(turn);
    if job.stop.run_until_cancelled(send(&outbox, through)).await.transpose()?.is_none() {
        let (_turn, own) = (outbox.turn().await, own.clone());
        store.write(Turn::Next, 0, move |db| skip(db, &own, "the call was stopped before it was sent")).await?;
    }
    let sql = format!(
        "SELECT state, coalesce(reason, if(state = 'pending', 'it waits its turn, and a running job such as skywatch_serve will send it', NULL))
         FROM rule_actions WHERE {own} ORDER BY id ASC"
    );
    let acted =
        store.read(move |db| rows(db, &sql, [], |row| Ok(Acted { state: row.get(0)?, reason: row.get(1)? }))).await?;
    if acted.iter().any(|one| one.state == "pending") {
        outbox.wake_all();
    }
    outbox.end().await;
    Ok(acted)
}

/// Waits for the pace only if it can see all of the labels through.
async fn send(outbox: &Outbox, through: Through) -> Result<()> {
    let (selection, started) = (Selection { through, usual: outbox.usual, is_by_hand_only: true }, Instant::now());
    loop {
        if let Next::Waiting((_, labels), pace) = outbox.send_page(selection).await? {
            if labels == 0
                || pace.room(true) > 0
                || started.elapsed() + pace.time_for(labels, true) > LONGEST_PACED_WAIT
            {
                return Ok(());
            }
            tokio::time::sleep(pace.time_for(1, true)).await;
        }
    }
}

/// Asks the safeguards and the quotas, and stores and sends nothing.
async fn rehearse(context: &Context, outbox: &Outbox, through: Through, all: &[Pending]) -> Result<Vec<Acted>> {
    let rules = context.settings.rules;
    let (mut quotas, mut acted) = (context.store.read(move |db| Quotas::read(db, rules)).await?, Vec::new());
    for page in all.chunks(PAGE) {
        let destination = outbox.destination(through, page).await?;
        for pending in page {
            let objection = if let Room::UsedUp(reason) = quotas.room_for(pending) { Some(reason) } else { None };
            let cleared = clear(&*destination, &context.net.pds, pending, objection).await;
            let (state, reason) = match cleared.with_context(|| format!("cannot ask {}", destination.name()))? {
                Continue(_) | Break(Outcome::Sent(_)) => ("dry_run", destination.warning(pending)),
                Break(Outcome::Retry(fault)) => ("dry_run", Some(fault.to_string())),
                Break(Outcome::Skipped(reason)) => ("skipped", Some(reason)),
                Break(Outcome::Failed(reason)) => ("failed", Some(reason)),
            };
            quotas.add(pending.action, (state == "dry_run").into(), 0);
            acted.push(Acted { state: state.into(), reason });
        }
    }
    Ok(acted)
}

fn flag(db: &Connection, order: &Order, subjects: &[String], at: Time) -> Result<Vec<Acted>> {
    let wanted =
        Vec::from_iter(subjects.iter().map(|subject| Flag { subject, value: order.value.as_deref(), rule: None, at }));
    let objections = if order.is_dry_run { flags::objections(db, &wanted) } else { flags::set_flags(db, &wanted) }?;
    let done = if order.is_dry_run { "dry_run" } else { "applied" };
    let outcome = |index: usize| (objections[index].map_or(done, |_| "skipped"), objections[index]);
    if !order.is_dry_run {
        append(
            db,
            &Vec::from_iter(subjects.iter().map(|subject| order.pending(subject, None, at))),
            at,
            None,
            outcome,
        )?;
    }
    Ok((0..subjects.len())
        .map(outcome)
        .map(|(state, reason)| Acted { state: state.into(), reason: reason.map(Into::into) })
        .collect())
}

/// A stored version is the one that the person has seen.
fn stored_versions(db: &Connection, subjects: &[String]) -> Result<HashMap<String, String>> {
    let uris = one_of("uri", subjects.iter().filter(|subject| subject.starts_with("at://")));
    let sql = format!("SELECT uri, cid FROM records WHERE {uris} AND cid IS NOT NULL");
    Ok(rows(db, &sql, [], |row| row.try_into())?.into_iter().collect())
}

/// Returns the condition that picks the new rows. `outcome` gives each one's state and reason.
fn append(
    db: &Connection,
    all: &[Pending],
    now: Time,
    through: Option<Through>,
    outcome: impl Fn(usize) -> (&'static str, Option<&'static str>),
) -> Result<String> {
    let last: i64 = value(db, "SELECT coalesce(max(id), 0) FROM rule_actions", [])?;
    Append::new(&Vec::from_iter(all.iter().enumerate().map(|(index, pending)| (pending, outcome(index)))))
        .column("subject", |(pending, _)| pending.subject.as_str())
        .column("subject_cid", |(pending, _)| pending.cid.as_deref())
        .column("action", |(pending, _)| pending.action.as_str())
        .column("value", |(pending, _)| pending.value.as_deref())
        .column("state", |(_, (state, _))| *state)
        .column("reason", |(_, (_, reason))| *reason)
        .column("created_at", |_| now)
        .column("settled_at", |(_, (state, _))| (*state != "pending").then_some(now))
        .column("action_key", |(pending, _)| pending.key)
        .column("destination", |_| through.map(Through::as_str))
        .column("explanation", |(pending, _)| pending.comment.as_deref())
        .column("expires_at", |(pending, _)| pending.expires_at)
        .to(db, "rule_actions")?;
    Ok(format!("id > {last} AND id <= {}", value::<i64>(db, "SELECT coalesce(max(id), 0) FROM rule_actions", [])?))
}

/// A label that waits in the backlog must not be issued after a person has taken it back, nor the reverse.
fn withdraw_opposites(db: &Connection, order: &Order, subjects: &[String]) -> Result<()> {
    let (opposite, value) = match (order.action, &order.value) {
        (Action::Label, Some(value)) => ("unlabel", value),
        (Action::Unlabel, Some(value)) => ("label", value),
        _ => return Ok(()),
    };
    let condition = format!("action = '{opposite}' AND value = {} AND {}", literal(value), one_of("subject", subjects));
    skip(db, &condition, "a person decided otherwise before it was sent")
}

/// An action that has been tried may have got through, so it stays for its retry to find out.
fn skip(db: &Connection, condition: &str, why: &str) -> Result<()> {
    let change = format!(
        "REPLACE ('skipped' AS state, '{why}' AS reason, NULL AS excerpt, {} AS settled_at)",
        timestamp(Time::now())
    );
    rewrite(db, "rule_actions", &change, &format!("state = 'pending' AND attempts = 0 AND {condition}")).map(drop)
}
