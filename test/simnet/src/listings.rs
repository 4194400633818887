//! What a PDS tells of a whole repository, and a relay of all of them.

use crate::data::{blobs_in, merge, split_uri, tid};
use crate::mst::Span;
use crate::pds::{is_like_arroba, status};
use crate::server::Call;
use crate::world::World;
use crate::xrpc::{Answer, Refusal};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use std::collections::BTreeSet;

/// The DID of the account with this DID or handle, if it is active here.
fn available(world: &World, call: &Call, name: &str) -> Result<String, Refusal> {
    let did = world.did_of(name);
    let (error, message) = match status(world, call, did).as_str() {
        "active" => return Ok(did.to_owned()),
        "deactivated" => ("RepoDeactivated", "Repo has been deactivated"),
        "takendown" => ("RepoTakendown", "Repo has been takendown"),
        _ => ("RepoNotFound", "Could not find repo for DID"),
    };
    Err(Refusal::new(400, error, format!("{message}: {name}")))
}

pub fn get_repo(world: &mut World, call: &Call) -> Result<Response, Refusal> {
    let did = available(world, call, call.required_did("did")?)?;
    let car = world.repo(&did).export(call.parameter("since"));
    Ok(([("content-type", "application/vnd.ipld.car")], car).into_response())
}

pub fn describe_repo(world: &mut World, call: &Call) -> Answer {
    let did = available(world, call, call.required("repo")?)?;
    let handle = world.account(&did).unwrap().handle.clone();
    let document = crate::plc::document(world, &did).unwrap();
    let is_correct = document["alsoKnownAs"][0] == format!("at://{handle}");
    let collections = Vec::from_iter(world.repo(&did).counts.keys().cloned());
    Ok(json!({
        "handle": handle,
        "did": did,
        "didDoc": document,
        "collections": collections,
        "handleIsCorrect": is_correct,
    }))
}

/// Every page with a record has a cursor, so a listing ends with an empty page.
pub fn list_records(world: &World, call: &Call) -> Answer {
    let (name, collection, limit) = (call.required("repo")?, call.required("collection")?, call.limit(50, 100)?);
    let did = available(world, call, name).map_err(|_| Refusal::invalid(format!("Could not find repo: {name}")))?;
    if is_like_arroba(world, call) && call.flag("reverse") {
        return Err(Refusal::invalid("reverse not supported yet"));
    }
    let is_descending = !call.flag("reverse") && !is_like_arroba(world, call);
    // "0" is the character after "/".
    let (mut after, mut before) = (format!("{collection}/"), format!("{collection}0"));
    match call.parameter("cursor") {
        Some(cursor) if is_descending => before = format!("{collection}/{cursor}"),
        // This is just before the cursor's own record, which so comes again.
        Some(cursor) if is_like_arroba(world, call) => {
            let (start, last) = cursor.split_at(cursor.len().saturating_sub(1));
            after.extend(start.chars().chain(last.bytes().flat_map(|byte| [char::from(byte - 1), '~'])));
        }
        Some(cursor) => after.push_str(cursor),
        None => {}
    }
    let span = Span { after: &after, before: &before, is_descending, limit };
    let leaves = world.repos.get(&did).map(|repo| repo.tree.leaves(&span)).unwrap_or_default();
    let mut records: Vec<Value> = Vec::new();
    for leaf in &leaves {
        let uri = format!("at://{did}/{}", leaf.key);
        let version = world.record(&uri).unwrap().current;
        records.push(json!({ "uri": uri, "cid": version.cid, "value": *version.value }));
    }
    let cursor = leaves.last().map(|leaf| &leaf.key[collection.len() + 1..]);
    let mut page = json!({ "records": records });
    merge(&mut page, &json!({ "cursor": cursor }));
    Ok(page)
}

/// The blobs that records refer to, whether or not their bytes are there.
pub fn list_blobs(world: &World, call: &Call) -> Answer {
    let limit = call.limit(500, 1000)?;
    let did = available(world, call, call.required_did("did")?)?;
    let [cursor, since] = ["cursor", "since"].map(|name| call.parameter(name).unwrap_or_default());
    let prefix = format!("at://{did}/");
    let mut cids: BTreeSet<&str> = BTreeSet::new();
    for (uri, record) in &world.records {
        let block = uri.strip_prefix(prefix.as_str()).and_then(|path| world.repos.get(&did)?.tree.get(path));
        if block.is_some_and(|block| tid(block.rev).as_str() > since) {
            cids.extend(blobs_in(&record.current.value));
        }
    }
    let cids: Vec<&str> = cids.into_iter().filter(|cid| *cid > cursor).take(limit).collect();
    let mut page = json!({ "cids": cids });
    merge(&mut page, &json!({ "cursor": cids.last() }));
    Ok(page)
}

/// A PDS stands in for a relay here, and lists the accounts of every host. Only a full page has a cursor.
pub fn list_repos_by_collection(world: &World, call: &Call) -> Answer {
    let (prefix, limit) = (format!("{}/", call.required("collection")?), call.limit(500, 2000)?);
    let cursor = call.parameter("cursor").unwrap_or_default();
    let records = world.records.keys().filter_map(|uri| split_uri(uri));
    let dids: BTreeSet<&str> = records.filter(|(_, path)| path.starts_with(&prefix)).map(|(did, _)| did).collect();
    let dids: Vec<&str> = dids.into_iter().filter(|did| *did > cursor).take(limit).collect();
    let repos: Vec<Value> = dids.iter().map(|did| json!({ "did": did })).collect();
    let mut page = json!({ "repos": repos });
    if dids.len() == limit {
        page["cursor"] = json!(dids.last());
    }
    Ok(page)
}
