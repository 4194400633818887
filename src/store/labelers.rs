//! Labelers, what they say their labels mean, and which of them are untrusted.

use super::append::Append;
use super::sql::{column, one_of, texts};
use crate::atproto::datetime::Time;
use crate::atproto::declaration::Declaration;
use crate::atproto::did_document::DidDocument;
use anyhow::Result;
use duckdb::Connection;
use std::collections::HashSet;

/// With no `declaration`, because it could not be had, the stored one stays.
pub fn store(
    db: &Connection,
    did: &str,
    document: &DidDocument,
    handle_verified: Option<bool>,
    declaration: Option<&Declaration>,
) -> Result<()> {
    let earlier: Vec<Option<String>> =
        column(db, "DELETE FROM labelers WHERE did = ? RETURNING label_values::VARCHAR", [did])?;
    let label_values = declaration.map_or(earlier.first(), |declaration| Some(&declaration.label_values));
    let signing_key = document.label_key.as_ref().map(|key| key.to_did_key());
    Append::new([document])
        .column("did", |_| did)
        .column("handle", |document| document.handle.as_ref().map(|handle| handle.as_str()))
        .column("handle_verified", |_| handle_verified)
        .column("endpoint", |document| document.labeler.as_deref())
        .column("signing_key", |_| signing_key.as_deref())
        .column("label_values", |_| label_values.and_then(Option::as_deref))
        .column("fetched_at", |_| Time::now())
        .to(db, "labelers")?;

    let Some(declaration) = declaration else { return Ok(()) };
    db.execute("DELETE FROM label_definitions WHERE src = ?", [did])?;
    Append::new(&declaration.definitions)
        .column("src", |_| did)
        .column("val", |definition| definition.val.as_str())
        .column("severity", |definition| definition.severity.as_deref())
        .column("blurs", |definition| definition.blurs.as_deref())
        .column("default_setting", |definition| definition.default_setting.as_deref())
        .column("adult_only", |definition| definition.adult_only)
        .column("name", |definition| definition.name.as_deref())
        .column("description", |definition| definition.description.as_deref())
        .column("locales", |definition| definition.locales.as_deref())
        .to(db, "label_definitions")
}

/// Marks those of `dids` as untrusted that have no label stored, and returns all untrusted labelers. An unmarked
/// labeler's labels have come from a stream that the user named.
pub fn distrust_unknown(db: &Connection, dids: &[String]) -> Result<HashSet<String>> {
    db.execute_batch(&format!(
        "INSERT INTO untrusted_labelers FROM {}
         EXCEPT (FROM untrusted_labelers UNION SELECT src FROM accepted_labels UNION SELECT src FROM takedowns)",
        texts(dids)
    ))?;
    Ok(column::<String>(db, "FROM untrusted_labelers", [])?.into_iter().collect())
}

/// Says whether any of them was untrusted.
pub fn trust(db: &Connection, dids: &HashSet<String>) -> Result<bool> {
    Ok(!dids.is_empty()
        && db.execute(&format!("DELETE FROM untrusted_labelers WHERE {}", one_of("did", dids)), [])? > 0)
}
