//! The AppView's views of an account.

use crate::data::{blobs_in, merge};
use crate::server::Call;
use crate::synthetic::{FOLLOW, POST, PROFILE};
use crate::world::{Account, Version, World};
use crate::xrpc::Answer;
use serde_json::{Value, json};

const EPOCH: &str = "1970-01-01T00:00:00.000Z";
/// The source of the labels that an account is scripted to have.
const DEFAULT_LABELER: &str = "did:plc:defaultlabeler2222222222";

pub fn get_profiles(world: &World, call: &Call) -> Answer {
    let actors = call.required_list("actors", 25)?;
    if let Some(actor) = actors.iter().find(|actor| !actor.starts_with("did:") && !actor.contains('.')) {
        return Err(call.bad_parameters(&format!("Invalid AT identifier (got \"{actor}\")")));
    }
    let profiles = Vec::from_iter(actors.into_iter().filter_map(|actor| detailed(world, call, world.did_of(actor))));
    Ok(json!({ "profiles": profiles }))
}

pub fn get_relationships(world: &World, call: &Call) -> Answer {
    let (actor, others) = (call.required("actor")?, call.required_list("others", 30)?);
    let follow = |from: &str, to: &str| {
        let prefix = format!("at://{from}/{FOLLOW}/");
        let mut own = world.records.iter().filter(|(uri, _)| uri.starts_with(&prefix));
        own.find(|(_, record)| record.current.value["subject"] == to).map(|(uri, _)| uri)
    };
    let view = |other: &str| {
        let mut view = json!({ "$type": "app.bsky.graph.defs#relationship", "did": other });
        merge(&mut view, &json!({ "following": follow(actor, other), "followedBy": follow(other, actor) }));
        view
    };
    Ok(json!({ "actor": actor, "relationships": Vec::from_iter(others.into_iter().map(view)) }))
}

pub fn self_labels(did: &str, uri: &str, version: &Version) -> Vec<Value> {
    let record: &Value = &version.value;
    if record["labels"]["$type"] != "com.atproto.label.defs#selfLabels" {
        return Vec::new();
    }
    let cts = record["createdAt"].as_str().unwrap_or(EPOCH);
    let label = |one: &Value| json!({ "src": did, "uri": uri, "cid": version.cid, "val": one["val"], "cts": cts });
    record["labels"]["values"].as_array().into_iter().flatten().map(label).collect()
}

/// The labels in force from each Ozone that the request's `atproto-accept-labelers` names.
pub fn accepted_labels(world: &World, call: &Call, uri: &str) -> Vec<Value> {
    let accepted = call.header("atproto-accept-labelers").unwrap_or_default();
    let ozones = world.ozones.values().filter(|ozone| accepted.contains(ozone.did.as_str()));
    ozones.flat_map(|ozone| ozone.labels_in_force(uri)).collect()
}

fn profile_uri(did: &str) -> String {
    format!("at://{did}/{PROFILE}/self")
}

fn profile<'a>(world: &'a World, did: &str) -> Option<&'a Version> {
    world.records.get(&profile_uri(did))?.on_appview.as_ref()
}

fn picture(did: &str, record: &Value, kind: &str) -> Option<String> {
    blobs_in(&record[kind]).first().map(|cid| format!("https://cdn.invalid/img/{kind}/plain/{did}/{cid}"))
}

/// As a post's `author`.
pub fn basic(world: &World, call: &Call, did: &str, account: &Account) -> Value {
    let uri = profile_uri(did);
    let scripted = |val: &Value| json!({ "src": DEFAULT_LABELER, "uri": did, "val": val, "cts": EPOCH });
    let mut labels: Vec<Value> = account.traits["labels"].as_array().into_iter().flatten().map(scripted).collect();
    labels.extend(accepted_labels(world, call, did));
    labels.extend(accepted_labels(world, call, &uri));
    let mut view = json!({ "did": did, "handle": account.handle });
    if let Some(version) = profile(world, did) {
        let record: &Value = &version.value;
        labels.extend(self_labels(did, &uri, version));
        merge(&mut view, &json!({ "displayName": record["displayName"], "avatar": picture(did, record, "avatar") }));
    }
    merge(&mut view, &json!({ "labels": labels, "createdAt": account.traits["created_at"] }));
    view
}

/// `None` unless the account is active.
pub fn detailed(world: &World, call: &Call, did: &str) -> Option<Value> {
    let account = world.account(did).filter(|account| account.status.is_none())?;
    let mut view = basic(world, call, did, &account);
    if let Some(version) = profile(world, did) {
        let record: &Value = &version.value;
        merge(&mut view, &json!({ "description": record["description"], "banner": picture(did, record, "banner") }));
    }
    let written = |collection: &str| world.repos.get(did).and_then(|repo| repo.counts.get(collection).copied());
    for (field, name, counted) in [
        ("followersCount", "followers", None),
        ("followsCount", "follows", written(FOLLOW)),
        ("postsCount", "posts", written(POST)),
    ] {
        view[field] = json!(account.traits[name].as_u64().or(counted).unwrap_or(0));
    }
    Some(view)
}
