//! A person's actions.

use super::action::Action;
use super::flags::{Flag, flag_objections, set_flags};
use super::in_call::{Acted, NewRow, append, rehearse, see_through, skip};
use super::labeler::refusal;
use super::outbox::Outbox;
use super::pending::Pending;
use crate::atproto::datetime::Time;
use crate::config::Through;
use crate::engine::Context;
use crate::store::Turn;
use crate::store::sql::{literal, one_of, rows};
use anyhow::{Result, bail, ensure};
use duckdb::Connection;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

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
        self.action.check_expiry(self.expires.is_some())?;
        ensure!(
            self.action != Action::Comment || self.comment.is_some() || self.value.is_some(),
            "the action comment needs its words, as in comment := 'seen before'"
        );
        Ok((self.action != Action::Flag).then_some(through))
    }

    fn pending(&self, subject: &str, cid: Option<&String>, now: Time) -> Pending {
        Pending {
            cid: cid.cloned(),
            comment: self.comment.clone(),
            expires_at: self.expires.map(|span| now.plus(span)),
            ..Pending::of_call(subject, self.action, self.value.clone(), now)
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
    let (store, outbox, now) = (&context.store, Outbox::new(context), Time::now());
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
        return rehearse(context, &outbox, through, &all).await;
    }
    let new = |pending| NewRow { pending, through: Some(through), acted: Acted::new("pending", None) };
    let (turn, bytes, all) = (outbox.turn().await, 300 * all.len(), Vec::from_iter(all.into_iter().map(new)));
    let add = move |db: &Connection| withdraw_opposites(db, &order, &subjects).and_then(|()| append(db, &all));
    let own = store.write(Turn::Next, bytes, add).await?;
    drop(turn);
    see_through(context, &outbox, &[through], own).await
}

fn flag(db: &Connection, order: &Order, subjects: &[String], at: Time) -> Result<Vec<Acted>> {
    let flag = |subject| Flag { subject, value: order.value.as_deref(), rule: None, at };
    let objections = flag_objections(db, &Vec::from_iter(subjects.iter().map(|subject| flag(subject))))?;
    let done = if order.is_dry_run { "dry_run" } else { "applied" };
    let new = |(subject, objection): (&String, Option<&str>)| NewRow {
        pending: order.pending(subject, None, at),
        through: None,
        acted: Acted::new(objection.map_or(done, |_| "skipped"), objection),
    };
    let all = Vec::from_iter(subjects.iter().zip(objections).map(new));
    if !order.is_dry_run {
        let applied = all.iter().filter(|row| row.acted.state == done);
        set_flags(db, &Vec::from_iter(applied.map(|row| flag(&row.pending.subject))))?;
        append(db, &all)?;
    }
    Ok(all.into_iter().map(|row| row.acted).collect())
}

/// The version that the person has seen is the one in `posts` or `profiles`, where `records` may have later ones.
fn stored_versions(db: &Connection, subjects: &[String]) -> Result<HashMap<String, String>> {
    let uris = one_of("uri", subjects.iter().filter(|subject| subject.starts_with("at://")));
    let sql = format!(
        "SELECT uri, arg_max(cid, (is_shown, coalesce(fetched_at, '-infinity'))) FROM (
            SELECT uri, cid, false AS is_shown, fetched_at FROM records
            UNION ALL SELECT uri, cid, true, fetched_at FROM posts
            UNION ALL SELECT 'at://' || did || '/app.bsky.actor.profile/self', cid, true, fetched_at FROM profiles
         ) WHERE {uris} AND cid IS NOT NULL GROUP BY uri"
    );
    Ok(rows(db, &sql, [], |row| row.try_into())?.into_iter().collect())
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
