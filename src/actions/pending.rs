//! The rows of `rule_actions` that wait to be sent, and what becomes of them.

use super::action::Action;
use crate::atproto::datetime::Time;
use crate::net::{Fault, retry};
use crate::store::sql::{literal, rewrite, rows, texts, timestamp};
use anyhow::Result;
use duckdb::Connection;
use std::collections::HashMap;

/// How many actions are read at a time.
pub const PAGE: usize = 500;

/// An action that is still to be sent, with what its rule says today.
pub struct Pending {
    pub id: i64,
    key: i64,
    pub rule: String,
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
}

impl Pending {
    /// The id that the destination keeps, which is the same for every try.
    pub fn external_id(&self) -> String {
        format!("skywatch-{:016x}", self.key)
    }
}

/// What came of one try.
pub enum Outcome {
    Sent,
    Skipped(String),
    Failed(String),
    Retry(Fault),
}

/// The next page. A subject's actions go in order: none is due while an earlier one waits, for its retry or as a first
/// try of one of the `held` actions. Retries come first, since a quota may wait to learn what became of them.
pub fn due(db: &Connection, held: &[&str]) -> Result<Vec<Pending>> {
    let sql = format!(
        "SELECT id, coalesce(action_key, id), rule, subject, subject_cid, a.action, a.value, attempts, excerpt,
            r.name IS NOT NULL, r.comment, coalesce(r.notify, false), coalesce(event_subject, subject)
         FROM (
            FROM rule_actions WHERE state = 'pending'
            QUALIFY coalesce(max(retry_at) OVER (PARTITION BY subject ORDER BY id ASC) <= {}, true)
                AND NOT bool_or(attempts = 0 AND action IN {}) OVER (PARTITION BY subject ORDER BY id ASC)
            ORDER BY attempts = 0 ASC, id ASC LIMIT {PAGE}
         ) a LEFT JOIN (SELECT DISTINCT ON (name) * FROM rules WHERE lower(trim(mode)) = 'live') r
            ON trim(r.name) = a.rule AND lower(trim(r.action)) = a.action
            AND (nullif(trim(r.value), '') IS NOT DISTINCT FROM a.value
                OR (a.action = 'report' AND lower(trim(r.value)) = a.value))
         ORDER BY attempts = 0 ASC, id ASC",
        timestamp(Time::now()),
        texts(held)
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
         WHERE (state = 'sent' AND settled_at >= {today}) OR (state = 'pending' AND attempts > 0) GROUP BY 1"
    );
    rows(db, &sql, [], |row| Ok((action_in(row, 0)?, row.get(1)?, row.get(2)?)))
}

/// Takes each action's id and its earlier tries, with the outcome of this one.
pub fn save_outcomes(db: &Connection, outcomes: &[(i64, u32, Outcome)]) -> Result<()> {
    let mut by_change = HashMap::<String, Vec<String>>::new();
    let (now, settle) = (Time::now(), |state, reason: Option<&String>| {
        format!(
            "'{state}' AS state, {} AS reason, NULL AS retry_at, NULL AS excerpt",
            reason.map_or("NULL".into(), |reason| literal(reason))
        )
    });
    for (id, attempts, outcome) in outcomes {
        let change = match outcome {
            Outcome::Sent => settle("sent", None),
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
            .entry(format!("REPLACE ({change}, {settled_at} AS settled_at, attempts + 1 AS attempts)"))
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
