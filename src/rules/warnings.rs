//! Finds the slips in a rule that are valid SQL, and would only keep it from matching.

use super::definition::Kind::{self, Account, Identity, Label, Ozone, Post, Profile, Record, Report};
use super::definition::Rule;
use super::expression::Expression;
use crate::atproto::excerpt;
use crate::store::sql::column;
use anyhow::Result;
use duckdb::Connection;

/// The columns that only some kinds of event fill in.
const COLUMNS: [(&[Kind], &[&str]); 10] = [
    (&[Post, Profile, Record, Label, Ozone, Report], &["uri", "collection", "rkey", "cid"]),
    (
        &[Post, Profile, Record],
        &[
            "op",
            "record",
            "text",
            "created_at",
            "links",
            "mentions",
            "tags",
            "facets",
            "images",
            "alt_texts",
            "scores",
            "image_text",
            "pdq_hashes",
            "pdq_variants",
        ],
    ),
    (&[Profile, Record], &["display_name", "description"]),
    (&[Post, Record], &["is_reply", "reply_parent", "reply_root", "langs"]),
    (&[Identity], &["handle"]),
    (&[Account], &["status"]),
    (&[Label], &["val", "neg", "src"]),
    (&[Post, Profile, Record, Label], &["sig_status"]),
    (&[Ozone], &["type", "created_by", "event"]),
    (&[Report], &["reason_type", "reason", "reported_by", "is_appeal"]),
];

pub fn of(db: &Connection, rule: &Rule) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    let sets: Vec<String> = column(db, "SELECT DISTINCT name FROM rule_sets ORDER BY name ASC", [])?;
    for text in [Some(&rule.condition), rule.explanation.as_ref()].into_iter().flatten() {
        let expression = Expression::parse(db, text)?;
        let (used, named) = (expression.outer_columns(), expression.set_names(db)?);
        let unfilled = COLUMNS.iter().filter(|(kinds, _)| !kinds.contains(&rule.kind)).flat_map(|(_, names)| *names);
        for name in unfilled.filter(|name| used.contains(**name)) {
            let is_of_authors = matches!(*name, "handle" | "display_name" | "description");
            let hint = if is_of_authors { format!(" (the author's is account.{name})") } else { String::new() };
            warnings
                .push(format!("{name} is always NULL or empty in an event of the kind {}{hint}", rule.kind.as_str()));
        }
        for name in named.iter().filter(|name| !sets.contains(name)) {
            let nearest = sets
                .iter()
                .map(|set| (strsim::damerau_levenshtein(&set.to_lowercase(), &name.to_lowercase()), set))
                .min();
            let hint =
                nearest.filter(|(edits, _)| *edits <= 2).map(|(_, set)| format!(" (did you mean {}?)", excerpt(set)));
            warnings.push(format!("there is no set {}, so it is empty{}", excerpt(name), hint.unwrap_or_default()));
        }
        for name in named.iter().filter(|_| expression.calls("skywatch_tokens")) {
            let sql = "SELECT value FROM rule_sets WHERE name = ? AND skywatch_tokens(value) <> [value] LIMIT 1";
            warnings.extend(column::<String>(db, sql, [name])?.pop().map(|member| {
                format!(
                    "no word of skywatch_tokens can equal {} of the set {}, but skywatch_match finds it",
                    excerpt(&member),
                    excerpt(name)
                )
            }));
        }
    }
    let mut seen = std::collections::HashSet::new();
    warnings.retain(|warning| seen.insert(warning.clone()));
    Ok(warnings)
}
