//! The reports and appeals that our labeler has received.

use super::append::Append;
use super::sql::{among, one_of, rewrite, rows, timestamp, value};
use crate::atproto::datetime::Time;
use crate::atproto::report::Report;
use anyhow::Result;
use duckdb::{Connection, params};

/// What the safeguards need to know of a stored report.
#[derive(Debug, Clone)]
pub struct Filed {
    pub id: i64,
    pub subject: String,
    pub reason_type: String,
    pub reported_by: String,
    pub is_appeal: bool,
    pub is_open: bool,
    pub created_at: Time,
    pub rule: Option<String>,
}

/// Returns its id. `rule` is the rule of ours that files it.
pub fn append(db: &Connection, report: &Report, rule: Option<&str>, created_at: Time) -> Result<i64> {
    let id: i64 = value(db, "SELECT nextval('reports_id_seq')", [])?;
    Append::new([report])
        .column("id", |_| id)
        .column("subject", |report| report.subject.as_str())
        .column("subject_cid", |report| report.cid.as_deref())
        .column("reason_type", |report| report.reason_type.as_str())
        .column("reason", |report| report.reason.as_deref())
        .column("reported_by", |report| report.reported_by.as_str())
        .column("is_appeal", |report| report.is_appeal())
        .column("created_at", |_| created_at)
        .column("rule", |_| rule)
        .to(db, "reports")?;
    Ok(id)
}

/// The reports on any of the subjects.
pub fn about(db: &Connection, subjects: &[String]) -> Result<Vec<Filed>> {
    let columns = "id, subject, reason_type, reported_by, is_appeal, resolved_at IS NULL, created_at, rule";
    rows(db, &format!("SELECT {columns} FROM reports WHERE {}", one_of("subject", subjects)), [], |row| {
        let (id, subject, reason_type, reported_by, is_appeal, is_open, created_at, rule) = row.try_into()?;
        Ok(Filed { id, subject, reason_type, reported_by, is_appeal, is_open, created_at, rule })
    })
}

/// How many reports an account has made since `since`, and when the first of them was.
pub fn count_by(db: &Connection, did: &str, since: Time) -> Result<(u32, Option<Time>)> {
    let sql = "SELECT count(*), min(created_at) FROM reports WHERE reported_by = ? AND created_at > ?";
    Ok(db.query_row(sql, params![did, since], |row| row.try_into())?)
}

/// Closes those of the reports that are open.
pub fn resolve(db: &Connection, ids: &[i64]) -> Result<()> {
    if !ids.is_empty() {
        let open = format!("resolved_at IS NULL AND {}", among("id", ids.iter().copied()));
        rewrite(db, "reports", &format!("REPLACE ({} AS resolved_at)", timestamp(Time::now())), &open)?;
    }
    Ok(())
}
