//! Flags, which stay in the database and so need no destination.

use crate::atproto::datetime::Time;
use crate::store::Append;
use crate::store::sql::{rows, texts};
use anyhow::Result;
use duckdb::Connection;
use std::collections::HashSet;

/// A row of `rule_flags`.
pub struct Flag<'a> {
    pub subject: &'a str,
    pub value: Option<&'a str>,
    pub rule: Option<&'a str>,
    pub at: Time,
}

/// For each flag, why it is not called for, if it is not.
pub fn flag_objections(db: &Connection, flags: &[Flag]) -> Result<Vec<Option<&'static str>>> {
    let sql = format!(
        "SELECT subject, flag FROM rule_flags WHERE subject IN {}",
        texts(flags.iter().map(|flag| flag.subject))
    );
    let stored = if flags.is_empty() { Vec::new() } else { rows(db, &sql, [], |row| row.try_into())? };
    let mut set: HashSet<(String, Option<String>)> = stored.into_iter().collect();
    let mut is_new = |flag: &Flag| set.insert((flag.subject.to_owned(), flag.value.map(str::to_owned)));
    Ok(flags.iter().map(|flag| (!is_new(flag)).then_some("it has that flag already")).collect())
}

pub fn set_flags(db: &Connection, flags: &[Flag]) -> Result<()> {
    Append::new(flags)
        .column("subject", |flag| flag.subject)
        .column("flag", |flag| flag.value)
        .column("rule", |flag| flag.rule)
        .column("flagged_at", |flag| flag.at)
        .to(db, "rule_flags")
}
