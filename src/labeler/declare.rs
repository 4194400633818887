//! Publishes the labeler's declaration.

use super::Definitions;
use super::setup::own_account;
use crate::actions::OwnDeclaration;
use crate::atproto::datetime::Time;
use crate::atproto::declaration::{COLLECTION, Declaration};
use crate::atproto::items;
use crate::engine::Context;
use crate::net::Urgency;
use crate::store::{Turn, labelers};
use anyhow::{Context as _, Result};
use serde_json::{Value, json};

/// Returns each value with what has changed of it. What the file does not set stays as it is in the record.
pub async fn declare(
    context: &Context,
    definitions: Definitions,
    is_dry_run: bool,
) -> Result<Vec<(String, &'static str)>> {
    let (net, did) = (&context.net, own_account(&context.net, &context.settings).await?);
    let earlier =
        net.pds.self_record(&did, COLLECTION, Urgency::Now).await.context("cannot get the present declaration")?;
    let before = earlier.as_ref().map_or(Value::Null, |earlier| earlier.value.clone());
    let mut record = serde_json::Map::from_iter([
        ("$type".into(), COLLECTION.into()),
        ("createdAt".into(), Time::now().to_string().into()),
    ]);
    record.extend(before.as_object().cloned().into_iter().flatten().chain(definitions.0));
    let record = Value::Object(record);
    let changes = changes(&before["policies"], &record["policies"]);
    if is_dry_run {
        return Ok(changes);
    }
    if record != before {
        let swap = earlier.map(|earlier| earlier.cid);
        let input = json!({ "repo": did.as_str(), "collection": COLLECTION, "rkey": "self", "record": record, "swapRecord": swap });
        net.xrpc
            .procedure("com.atproto.repo.putRecord", Some(&input))
            .await
            .context("the PDS did not confirm the declaration")?;
    }
    context.engine.shared::<OwnDeclaration>().forget().await;
    let (document, declaration) = (net.directory.resolve(&did, Urgency::Now).await?, Declaration::read(&record));
    let verified = net.directory.is_handle_verified(&did, &document, Urgency::Now).await;
    context
        .store
        .write(Turn::Next, 0, move |db| labelers::store(db, did.as_str(), &document, verified, Some(&declaration)))
        .await?;
    Ok(changes)
}

fn changes(before: &Value, after: &Value) -> Vec<(String, &'static str)> {
    let lists = |policies: &Value, val: &Value| items(&policies["labelValues"]).any(|other| other == val);
    let definition = |policies: &Value, val: &Value| {
        items(&policies["labelValueDefinitions"]).find(|one| one["identifier"] == *val).cloned()
    };
    let kept = items(&after["labelValues"]).map(|val| match lists(before, val) {
        false => (val, "added"),
        true if definition(before, val) == definition(after, val) => (val, "unchanged"),
        true => (val, "changed"),
    });
    let dropped = items(&before["labelValues"]).filter(|val| !lists(after, val)).map(|val| (val, "dropped"));
    kept.chain(dropped).filter_map(|(val, change)| Some((val.as_str()?.to_owned(), change))).collect()
}
