//! `com.atproto.label.queryLabels`

use super::refusal::Refusal;
use super::server::Server;
use crate::store::issued_labels;
use axum::Json;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

pub const METHOD: &str = "com.atproto.label.queryLabels";
const MOST_PATTERNS: usize = 250;
const USUAL_LIMIT: i64 = 50;
const HIGHEST_LIMIT: i64 = 250;

/// The whole number of that name among a request's parameters, if it has one.
pub fn number(parameters: &[(String, String)], name: &str) -> Result<Option<i64>, Refusal> {
    let parse = |text: &str| text.parse().ok().filter(|number| *number >= 0);
    let given = parameters.iter().find(|(key, text)| key == name && !text.is_empty());
    given
        .map(|(_, text)| {
            parse(text).ok_or_else(|| Refusal::invalid(format!("{name} must be a whole number of 0 or more")))
        })
        .transpose()
}

pub async fn answer(server: &Server, parameters: &[(String, String)]) -> Result<Response, Refusal> {
    let all = |name| parameters.iter().filter(move |(key, _)| key == name).map(|(_, text)| text.as_str());
    if !(1..=MOST_PATTERNS).contains(&all("uriPatterns").count()) {
        return Err(Refusal::invalid(format!("uriPatterns is required, and may have up to {MOST_PATTERNS} patterns")));
    }
    let (mut uris, mut prefixes) = (Vec::new(), Vec::new());
    for pattern in all("uriPatterns") {
        match pattern.split_once('*') {
            None => uris.push(pattern.to_owned()),
            Some((prefix, "")) => prefixes.push(prefix.to_owned()),
            Some(_) => return Err(Refusal::invalid("a pattern may have a * only at its end")),
        }
    }
    let (after, limit) =
        (number(parameters, "cursor")?.unwrap_or(0), number(parameters, "limit")?.unwrap_or(USUAL_LIMIT));
    if !(1..=HIGHEST_LIMIT).contains(&limit) {
        return Err(Refusal::invalid(format!("limit must be from 1 to {HIGHEST_LIMIT}")));
    }
    if all("sources").next().is_some()
        && !all("sources").any(|source| source == server.signer.did.as_str() || source == "*")
    {
        return Ok(Json(json!({ "labels": [] })).into_response());
    }
    let key = server.signer.key.clone();
    let read = move |db: &duckdb::Connection| issued_labels::query(db, &key, [&uris, &prefixes], after, limit as usize);
    let labels = server.context.store.try_read(read).await?;
    let mut answer = json!({ "labels": Value::from_iter(labels.iter().map(|label| label.fields.to_json(&label.sig))) });
    labels.last().inspect(|last| answer["cursor"] = last.seq.to_string().into());
    Ok(Json(answer).into_response())
}
