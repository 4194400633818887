//! The rows of `rule_actions` that wait to be sent, and what becomes of them.

use super::action::Action;
use super::pace::Pace;
use crate::atproto::datetime::Time;
use crate::atproto::fingerprint;
use crate::config::Through;
use crate::net::{Fault, retry};
use crate::store::sql::{literal, rewrite, rows, texts, timestamp};
use anyhow::Result;
use duckdb::Connection;
use std::collections::HashMap;

/// How many actions are read at a time.
pub const PAGE: usize = 500;

/// An action that is still to be sent, with what its rule says today.
#[derive(Clone)]
pub struct Pending {
    pub id: i64,
    pub key: i64,
    /// `None` for a person's action, and for undoing.
    pub rule: Option<String>,
    pub subject: String,
    pub cid: Option<String>,
    pub action: Action,
    pub value: Option<String>,
    pub attempts: u32,
    pub excerpt: Option<String>,
    pub explanation: Option<String>,
    pub comment: Option<String>,
    pub notify: bool,
    pub event_subject: String,
    pub created_at: Time,
    pub expires_at: Option<Time>,
    /// It is a person's or a negation, or goes before a negation on its subject.
    pub is_urgent: bool,
    /// Why its rule may no longer do this.
    pub objection: Option<String>,
    pub rule_quota: Option<i64>,
    pub undoes: Option<Undone>,
}

/// An earlier action that is being reversed.
#[derive(Clone)]
pub struct Undone {
    pub id: i64,
    pub key: i64,
    pub rule: Option<String>,
}

/// The id that the destination keeps of the action with this key, which is the same for every try.
pub fn external_id(key: i64) -> String {
    format!("skywatch-{key:016x}")
}

impl Pending {
    /// One that a call asks for.
    pub fn of_call(subject: &str, action: Action, value: Option<String>, now: Time) -> Self {
        Self {
            id: 0,
            key: fingerprint(&[&now.0.to_le_bytes(), action.as_str().as_bytes(), subject.as_bytes()]),
            rule: None,
            subject: subject.to_owned(),
            cid: None,
            action,
            value,
            attempts: 0,
            excerpt: None,
            explanation: None,
            comment: None,
            notify: true,
            event_subject: subject.to_owned(),
            created_at: now,
            expires_at: None,
            is_urgent: true,
            objection: None,
            rule_quota: None,
            undoes: None,
        }
    }

    /// Whether it is a person's own judgement of the subject, which undoing a rule is not.
    pub fn is_by_hand(&self) -> bool {
        self.rule.is_none() && self.undoes.is_none()
    }

    /// A person can always take a label back, or undo.
    pub fn has_quota(&self) -> bool {
        self.rule.is_some() || (self.is_by_hand() && self.action != Action::Unlabel)
    }

    pub fn is_label(&self) -> bool {
        matches!(self.action, Action::Label | Action::Unlabel)
    }
}

/// What came of one try.
pub enum Outcome {
    /// With a warning, if there is one.
    Sent(Option<String>),
    Skipped(String),
    Failed(String),
    Retry(Fault),
    /// It stands until the try ends, or else until the next finds out what came of it.
    OnItsWay,
}

/// Which of the pending actions a page is taken from.
#[derive(Clone, Copy)]
pub struct Selection {
    pub through: Through,
    /// The destination of a rule's action that has not been tried.
    pub usual: Through,
    pub is_by_hand_only: bool,
}

/// How many actions are pending for a destination, and how many of those are labels of a person's.
pub fn count(db: &Connection, selection: Selection) -> Result<(usize, usize)> {
    let sql = format!(
        "SELECT count(*), count(*) FILTER (rule IS NULL AND action IN ('label', 'unlabel')) FROM {}",
        selection.rows()
    );
    Ok(db.query_row(&sql, [], |row| row.try_into())?)
}

impl Selection {
    fn rows(self) -> String {
        let (through, usual, takes_rules) = (self.through.as_str(), self.usual.as_str(), !self.is_by_hand_only);
        format!(
            "rule_actions WHERE state = 'pending' AND coalesce(destination, '{usual}') = '{through}' AND (rule IS NULL OR {takes_rules})"
        )
    }
}

/// The next page. Retries come first, since a quota may wait to learn what became of them. Our labeler's negations
/// follow, and then people's actions.
///
/// The rules' actions on a subject go in order, as do people's. None is due while an earlier one waits: for its retry,
/// as a first try of one of the `held` actions, or as a label for which the `pace` has no room.
pub fn due(db: &Connection, selection: Selection, held: &[&str], pace: &Pace) -> Result<Vec<Pending>> {
    // Some are skipped, and take no room.
    let most = PAGE.min(pace.room(true).saturating_add(PAGE / 10));
    let sql = include_str!("../../sql/actions/due.sql")
        .replace("{is_labeler}", &(selection.through == Through::Labeler).to_string())
        .replace("{is_full}", &(pace.room(true) == 0).to_string())
        .replace("{is_full_for_rules}", &(pace.room(false) == 0).to_string())
        .replace("{most}", &most.to_string())
        .replace("{now}", &timestamp(Time::now()))
        .replace("{held}", &texts(held))
        .replace("{pending}", &selection.rows());
    rows(db, &sql, [], |row| {
        let undone = |id| Ok::<_, duckdb::Error>(Undone { id, key: row.get(19)?, rule: row.get(20)? });
        Ok(Pending {
            id: row.get(0)?,
            key: row.get(1)?,
            rule: row.get(2)?,
            subject: row.get(3)?,
            cid: row.get(4)?,
            action: action_in(row, 5)?,
            value: row.get(6)?,
            attempts: row.get(7)?,
            excerpt: row.get(8)?,
            comment: row.get(9)?,
            notify: row.get(10)?,
            event_subject: row.get(11)?,
            expires_at: row.get(12)?,
            is_urgent: row.get(13)?,
            objection: row.get(14)?,
            explanation: row.get(15)?,
            rule_quota: row.get(16)?,
            created_at: row.get(17)?,
            undoes: row.get::<_, Option<i64>>(18)?.map(undone).transpose()?,
        })
    })
}

fn action_in(row: &duckdb::Row, column: usize) -> duckdb::Result<Action> {
    Ok(Action::parse(row.get_ref(column)?.as_str()?).unwrap_or(Action::Flag))
}

/// For each action: how many were sent today, and how many are being retried.
pub fn used_today(db: &Connection) -> Result<Vec<(Action, i64, i64)>> {
    let today = format!("date_trunc('day', {})", timestamp(Time::now()));
    let sql = format!(
        "SELECT action, count(*) FILTER (state = 'sent'), count(*) FILTER (state = 'pending') FROM rule_actions
         WHERE ((state = 'sent' AND settled_at >= {today}) OR (state = 'pending' AND attempts > 0))
            AND undoes IS NULL AND (rule IS NOT NULL OR action <> 'unlabel') GROUP BY 1"
    );
    rows(db, &sql, [], |row| Ok((action_in(row, 0)?, row.get(1)?, row.get(2)?)))
}

/// Takes each action's id and its earlier tries, with the outcome of this one.
pub fn save_outcomes(db: &Connection, through: Through, outcomes: &[(i64, u32, Outcome)]) -> Result<()> {
    let mut by_change = HashMap::<(String, String), Vec<String>>::new();
    let (now, settle) = (Time::now(), |state, reason: Option<&String>| {
        format!(
            "'{state}' AS state, {} AS reason, NULL AS retry_at",
            reason.map_or("NULL".into(), |reason| literal(reason))
        )
    });
    for (id, attempts, outcome) in outcomes {
        let change = match outcome {
            Outcome::Sent(warning) => settle("sent", warning.as_ref()),
            Outcome::Skipped(reason) => settle("skipped", Some(reason)),
            Outcome::Failed(reason) => settle("failed", Some(reason)),
            Outcome::OnItsWay => {
                "'it has been handed over, and no answer is stored yet' AS reason, NULL AS retry_at".into()
            }
            Outcome::Retry(fault) => format!(
                "{} AS reason, {} AS retry_at",
                literal(&fault.to_string()),
                timestamp(now.plus(retry::LOOKUP.after_fault(attempts + 1, fault)))
            ),
        };
        let is_open = matches!(outcome, Outcome::Retry(_) | Outcome::OnItsWay);
        let (settled_at, tries) = (if is_open { "NULL".into() } else { timestamp(now) }, attempts + 1);
        let change = format!(
            "REPLACE ({change}, {settled_at} AS settled_at, {tries} AS attempts, '{}' AS destination)",
            through.as_str()
        );
        // The row as it was before the try or on its way, and never as it is rewritten.
        let stored = match outcome {
            Outcome::OnItsWay => format!("attempts = {attempts}"),
            _ => format!("(attempts = {attempts} OR (attempts = {tries} AND retry_at IS NULL))"),
        };
        by_change.entry((change, stored)).or_default().push(id.to_string());
    }
    for ((change, stored), ids) in by_change {
        rewrite(
            db,
            "rule_actions",
            &change,
            &format!("state = 'pending' AND {stored} AND id IN ({})", ids.join(", ")),
        )?;
    }
    Ok(())
}
