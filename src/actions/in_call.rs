//! Actions that a call asks for. They go through the outbox as a rule's do, but the call sends them itself, and no others.

use super::delivery::clear;
use super::outbox::{LONGEST_PACED_WAIT, Next, Outbox};
use super::pending::{Outcome, PAGE, Pending, Selection};
use super::quotas::{Quotas, Room};
use crate::atproto::datetime::Time;
use crate::config::Through;
use crate::engine::Context;
use crate::store::sql::{literal, rewrite, rows, timestamp, value};
use crate::store::{Append, Turn};
use anyhow::{Context as _, Result};
use duckdb::Connection;
use std::ops::ControlFlow::{Break, Continue};
use std::time::Instant;

/// What has become of one action.
#[derive(Clone)]
pub struct Acted {
    pub state: String,
    pub reason: Option<String>,
}

impl Acted {
    pub fn new(state: &str, reason: Option<&str>) -> Self {
        Self { state: state.into(), reason: reason.map(Into::into) }
    }
}

/// A row of `rule_actions` that is yet to be stored.
pub struct NewRow {
    pub pending: Pending,
    pub through: Option<Through>,
    pub acted: Acted,
}

/// Returns the condition that picks the new rows.
pub fn append(db: &Connection, new: &[NewRow]) -> Result<String> {
    let last: i64 = value(db, "SELECT coalesce(max(id), 0) FROM rule_actions", [])?;
    Append::new(new)
        .column("subject", |row| row.pending.subject.as_str())
        .column("subject_cid", |row| row.pending.cid.as_deref())
        .column("action", |row| row.pending.action.as_str())
        .column("value", |row| row.pending.value.as_deref())
        .column("state", |row| row.acted.state.as_str())
        .column("reason", |row| row.acted.reason.as_deref())
        .column("created_at", |row| row.pending.created_at)
        .column("settled_at", |row| (row.acted.state != "pending").then_some(row.pending.created_at))
        .column("action_key", |row| row.pending.key)
        .column("destination", |row| row.through.map(Through::as_str))
        .column("undoes", |row| row.pending.undoes.as_ref().map(|undone| undone.id))
        .column("explanation", |row| row.pending.comment.as_deref())
        .column("expires_at", |row| row.pending.expires_at)
        .to(db, "rule_actions")?;
    Ok(format!("id > {last} AND id <= {}", value::<i64>(db, "SELECT coalesce(max(id), 0) FROM rule_actions", [])?))
}

/// Sends the rows that `own` picks, and returns what has become of each.
pub async fn see_through(
    context: &Context,
    outbox: &Outbox,
    destinations: &[Through],
    own: String,
) -> Result<Vec<Acted>> {
    let Context { job, store, .. } = context;
    for through in destinations {
        if job.stop.run_until_cancelled(send(outbox, *through)).await.transpose()?.is_none() {
            let (_turn, own) = (outbox.turn().await, own.clone());
            store.write(Turn::Next, 0, move |db| skip(db, &own, "the call was stopped before it was sent")).await?;
        }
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
pub async fn rehearse(context: &Context, outbox: &Outbox, through: Through, all: &[Pending]) -> Result<Vec<Acted>> {
    let rules = context.settings.rules;
    let (mut quotas, mut acted) = (context.store.read(move |db| Quotas::read(db, rules)).await?, Vec::new());
    for page in all.chunks(PAGE) {
        let destination = outbox.destination(through, page).await?;
        for pending in page {
            let objection = if let Room::UsedUp(reason) = quotas.room_for(pending) { Some(reason) } else { None };
            let cleared =
                context.job.stop.run_until_cancelled(clear(&*destination, &context.net.pds, pending, objection));
            let (state, reason) = match cleared
                .await
                .context("stopped")?
                .with_context(|| format!("cannot ask {}", destination.name()))?
            {
                Continue(_) | Break(Outcome::Sent(_) | Outcome::OnItsWay) => ("dry_run", destination.warning(pending)),
                Break(Outcome::Retry(fault)) => ("dry_run", Some(fault.to_string())),
                Break(Outcome::Skipped(reason)) => ("skipped", Some(reason)),
                Break(Outcome::Failed(reason)) => ("failed", Some(reason)),
            };
            quotas.count(pending, (state == "dry_run").into(), 0);
            acted.push(Acted { state: state.into(), reason });
        }
    }
    Ok(acted)
}

/// An action that has been tried may have got through, so it stays for its retry to find out.
pub fn skip(db: &Connection, condition: &str, why: &str) -> Result<()> {
    let change =
        format!("REPLACE ('skipped' AS state, {} AS reason, {} AS settled_at)", literal(why), timestamp(Time::now()));
    rewrite(db, "rule_actions", &change, &format!("state = 'pending' AND attempts = 0 AND {condition}")).map(drop)
}
