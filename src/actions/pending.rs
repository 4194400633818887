//! The rows of `rule_actions` that wait to be sent, and what becomes of them.

use super::action::Action;
use super::pace::Pace;
use crate::atproto::datetime::Time;
use crate::config::Through;
use crate::net::{Fault, retry};
use crate::store::sql::{literal, rewrite, rows, texts, timestamp};
use anyhow::Result;
use duckdb::Connection;
use std::collections::HashMap;

/// How many actions are read at a time.
pub const PAGE: usize = 500;
const LABELS: &str = "('label', 'unlabel')";
const ORDER: &str = "attempts = 0 ASC, leads_to_negation DESC, rule IS NULL DESC, id ASC";

/// An action that is still to be sent, with what its rule says today.
pub struct Pending {
    pub id: i64,
    pub key: i64,
    /// `None` for a person's action.
    pub rule: Option<String>,
    pub subject: String,
    pub cid: Option<String>,
    pub action: Action,
    pub value: Option<String>,
    pub attempts: u32,
    pub excerpt: Option<String>,
    pub is_still_live: bool,
    pub comment: Option<String>,
    pub notify: bool,
    pub event_subject: String,
    pub expires_at: Option<Time>,
    /// It is a person's or a negation, or goes before a negation on its subject.
    pub is_urgent: bool,
    /// It is a rule's label, and a person's last word on that was `unlabel`, even if there was nothing to negate.
    pub is_taken_back: bool,
}

impl Pending {
    /// The id that the destination keeps, which is the same for every try.
    pub fn external_id(&self) -> String {
        format!("skywatch-{:016x}", self.key)
    }

    /// A person can always take a label back.
    pub fn has_quota(&self) -> bool {
        self.rule.is_some() || self.action != Action::Unlabel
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
    let sql =
        format!("SELECT count(*), count(*) FILTER (rule IS NULL AND action IN {LABELS}) FROM {}", selection.rows());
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
    let (now, held, pending) = (timestamp(Time::now()), texts(held), selection.rows());
    let (is_labeler, [is_full, is_full_for_rules]) =
        (selection.through == Through::Labeler, [true, false].map(|is_urgent| pace.room(is_urgent) == 0));
    // Some are skipped, and take no room.
    let most = PAGE.min(pace.room(true).saturating_add(PAGE / 10));
    let sql = format!(
        "SELECT id, coalesce(action_key, id), rule, subject, subject_cid, a.action, a.value, attempts, excerpt,
            rule IS NULL OR r.name IS NOT NULL, if(rule IS NULL, a.explanation, r.comment), coalesce(r.notify, rule IS NULL),
            coalesce(event_subject, subject), expires_at, leads_to_negation OR rule IS NULL,
            rule IS NOT NULL AND a.action = 'label' AND (subject, a.value) IN (
                SELECT (subject, value) FROM rule_actions WHERE rule IS NULL AND action IN {LABELS}
                GROUP BY subject, value HAVING arg_max(action, id) = 'unlabel'
            )
         FROM (
            FROM (
                SELECT *, {is_labeler} AND bool_or(action = 'unlabel') OVER (PARTITION BY subject, rule IS NULL ORDER BY id DESC) AS leads_to_negation
                FROM {pending}
            )
            QUALIFY NOT bool_or(coalesce(retry_at > {now}, false)
                OR (attempts = 0 AND action IN {held} AND (rule IS NOT NULL OR action <> 'unlabel'))
                OR (action IN {LABELS} AND if(leads_to_negation OR rule IS NULL, {is_full}, {is_full_for_rules}))
            ) OVER (PARTITION BY subject, rule IS NULL ORDER BY id ASC)
            ORDER BY {ORDER} LIMIT {most}
         ) a LEFT JOIN (SELECT DISTINCT ON (name) * FROM rules WHERE lower(trim(mode)) = 'live') r
            ON trim(r.name) = a.rule AND lower(trim(r.action)) = a.action
            AND (nullif(trim(r.value), '') IS NOT DISTINCT FROM a.value
                OR (a.action = 'report' AND lower(trim(r.value)) = a.value))
         ORDER BY {ORDER}"
    );
    rows(db, &sql, [], |row| {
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
            is_still_live: row.get(9)?,
            comment: row.get(10)?,
            notify: row.get(11)?,
            event_subject: row.get(12)?,
            expires_at: row.get(13)?,
            is_urgent: row.get(14)?,
            is_taken_back: row.get(15)?,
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
            AND (rule IS NOT NULL OR action <> 'unlabel') GROUP BY 1"
    );
    rows(db, &sql, [], |row| Ok((action_in(row, 0)?, row.get(1)?, row.get(2)?)))
}

/// Takes each action's id and its earlier tries, with the outcome of this one.
pub fn save_outcomes(db: &Connection, through: Through, outcomes: &[(i64, u32, Outcome)]) -> Result<()> {
    let mut by_change = HashMap::<String, Vec<String>>::new();
    let (now, settle) = (Time::now(), |state, reason: Option<&String>| {
        format!(
            "'{state}' AS state, {} AS reason, NULL AS retry_at, NULL AS excerpt",
            reason.map_or("NULL".into(), |reason| literal(reason))
        )
    });
    for (id, attempts, outcome) in outcomes {
        let change = match outcome {
            Outcome::Sent(warning) => settle("sent", warning.as_ref()),
            Outcome::Skipped(reason) => settle("skipped", Some(reason)),
            Outcome::Failed(reason) => settle("failed", Some(reason)),
            Outcome::Retry(fault) => format!(
                "{} AS reason, {} AS retry_at",
                literal(&fault.to_string()),
                timestamp(now.plus(retry::LOOKUP.after_fault(attempts + 1, fault)))
            ),
        };
        let settled_at = if matches!(outcome, Outcome::Retry(_)) { "NULL".into() } else { timestamp(now) };
        by_change
            .entry(format!(
                "REPLACE ({change}, {settled_at} AS settled_at, attempts + 1 AS attempts, '{}' AS destination)",
                through.as_str()
            ))
            .or_default()
            .push(format!("({id}, {attempts})"));
    }
    for (change, tries) in by_change {
        rewrite(
            db,
            "rule_actions",
            &change,
            &format!("state = 'pending' AND (id, attempts) IN (VALUES {})", tries.join(", ")),
        )?;
    }
    Ok(())
}
