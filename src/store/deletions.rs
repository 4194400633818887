//! The table of content that is gone at its source, or was forgotten.

use super::sql::{column, has_rows, texts, timestamp};
use crate::atproto::datetime::Time;
use crate::atproto::subject::{author_of, profile_uri};
use anyhow::Result;
use duckdb::Connection;
use std::collections::HashSet;

/// The `reason` in `hydration` of a subject whose content was erased.
pub const ERASED: &str = "its content was erased; to fetch it again, delete its row in deletions";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Deleted,
    AccountInactive,
    Forgotten,
}

impl Reason {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Deleted => "deleted",
            Self::AccountInactive => "account_inactive",
            Self::Forgotten => "forgotten",
        }
    }
}

/// Notes the subjects. An earlier erasure stands.
pub fn mark(db: &Connection, subjects: &[String], reason: Reason, erased: bool) -> Result<()> {
    if subjects.is_empty() {
        return Ok(());
    }
    let (subjects, reason, now) = (texts(subjects), reason.as_str(), timestamp(Time::now()));
    Ok(db.execute_batch(&format!(
        "DELETE FROM deletions WHERE subject IN {subjects} AND NOT erased AND ({erased} OR reason <> '{reason}');
         INSERT INTO deletions SELECT DISTINCT subject, '{reason}', {erased}, {now}
         FROM {subjects} AS named(subject) ANTI JOIN deletions USING (subject)"
    ))?)
}

/// For subjects that are back at their source.
pub fn unmark(db: &Connection, subjects: &[String]) -> Result<()> {
    if !subjects.is_empty() {
        db.execute_batch(&format!("DELETE FROM deletions WHERE NOT erased AND subject IN {}", texts(subjects)))?;
    }
    Ok(())
}

/// Marks those of the subjects that the firehose has lately reported deleted.
pub fn mark_if_reported(db: &Connection, subjects: impl Iterator<Item = impl AsRef<str>>) -> Result<()> {
    if has_rows(db, "sample_removals")? {
        let sql = format!("SELECT subject FROM sample_removals WHERE subject IN {}", texts(subjects));
        mark(db, &column(db, &sql, [])?, Reason::Deleted, false)?;
    }
    Ok(())
}

/// The erasures that may concern some subjects.
pub struct Erasures(HashSet<String>);

/// The names under which a subject's content may have been erased.
fn names_of(subject: &str) -> [String; 2] {
    let author = author_of(subject);
    let is_account = subject.trim_start_matches("at://") == author;
    [author.to_owned(), if is_account { profile_uri(author) } else { subject.to_owned() }]
}

impl Erasures {
    pub fn of<'a>(db: &Connection, subjects: impl IntoIterator<Item = &'a str>) -> Result<Self> {
        if !has_rows(db, "deletions WHERE erased")? {
            return Ok(Self(HashSet::new()));
        }
        let names = texts(subjects.into_iter().flat_map(names_of));
        let found = column(db, &format!("SELECT subject FROM deletions WHERE erased AND subject IN {names}"), [])?;
        Ok(Self(found.into_iter().collect()))
    }

    pub fn cover_account(&self, did: &str) -> bool {
        self.0.contains(did)
    }

    pub fn cover(&self, subject: &str) -> bool {
        !self.0.is_empty() && names_of(subject).iter().any(|name| self.0.contains(name))
    }
}
