//! A PDS, with the reference one's error names and messages. All but the first have the habits of arroba too.

use crate::appview::resolve_handle;
use crate::data::noise;
use crate::server::{Call, error, not_implemented, ok};
use crate::world::World;
use crate::xrpc::{Refusal, respond};
use crate::{identity, listings, ozone, records};
use axum::response::{IntoResponse, Response};
use serde_json::json;

pub fn answer(world: &mut World, call: &Call) -> Response {
    let method = call.path.trim_start_matches("/xrpc/com.atproto.");
    match (method, call.token.as_ref().map(|token| world.access_tokens.get(token))) {
        ("server.createSession", _) => create_session(world, call),
        ("server.refreshSession", _) => refresh_session(world, call),
        (_, Some(Some(false))) => error(400, "ExpiredToken", "Token has expired"),
        (_, Some(None)) => error(400, "InvalidToken", "Token could not be verified"),
        ("repo.getRecord", _) => get_record(world, call),
        ("repo.listRecords", _) => respond(listings::list_records(world, call)),
        ("repo.describeRepo", _) => respond(listings::describe_repo(world, call)),
        ("sync.getRepo", _) => listings::get_repo(world, call).unwrap_or_else(Refusal::response),
        ("sync.listBlobs", _) => respond(listings::list_blobs(world, call)),
        ("sync.listReposByCollection", _) => respond(listings::list_repos_by_collection(world, call)),
        ("sync.getBlob", _) => get_blob(world, call),
        ("sync.getRepoStatus", _) => get_repo_status(world, call),
        ("identity.resolveHandle", _) => resolve_handle(world, call),
        ("identity.requestPlcOperationSignature" | "identity.signPlcOperation" | "identity.submitPlcOperation", _) => {
            respond(identity::answer(world, call, method))
        }
        ("repo.putRecord" | "repo.deleteRecord" | "repo.applyWrites" | "repo.uploadBlob", _) => {
            records::answer(world, call, method)
        }
        _ if ozone::is_method(call) => respond(ozone::proxied(world, call)),
        _ => not_implemented(),
    }
}

/// `active`, `deleted` for one that is not on this host, or another status.
pub fn status(world: &World, call: &Call, did: &str) -> String {
    let account = world.account(did).filter(|account| account.pds == call.service);
    account.map_or("deleted".into(), |account| account.status.clone().unwrap_or("active".into()))
}

pub fn is_like_arroba(world: &World, call: &Call) -> bool {
    call.service != world.first_pds
}

fn repo_not_found(did: &str) -> Response {
    error(400, "RepoNotFound", &format!("Could not find repo for DID: {did}"))
}

fn get_record(world: &World, call: &Call) -> Response {
    let [did, collection, rkey] = ["repo", "collection", "rkey"].map(|name| call.parameter(name).unwrap_or_default());
    if world.account(did).is_none_or(|account| account.status.is_some()) {
        return error(400, "InvalidRequest", &format!("Could not find repo: {did}"));
    }
    // For an account that lives elsewhere, it passes on the AppView's answer.
    let is_hosted = status(world, call, did) == "active";
    let uri = format!("at://{did}/{collection}/{rkey}");
    match world
        .record(&uri)
        .and_then(|record| if is_hosted { Some(record.current) } else { record.on_appview })
        .filter(|version| call.parameter("cid").is_none_or(|cid| cid == version.cid))
    {
        Some(version) => ok(json!({ "uri": uri, "cid": version.cid, "value": *version.value })),
        None if is_hosted && is_like_arroba(world, call) => {
            error(400, "InvalidRequest", &format!("Could not locate record: {uri}"))
        }
        None => error(400, "RecordNotFound", &format!("Could not locate record: {uri}")),
    }
}

fn get_blob(world: &World, call: &Call) -> Response {
    let [did, cid] = ["did", "cid"].map(|name| call.parameter(name).unwrap_or_default());
    match (status(world, call, did).as_str(), world.blobs.get(&(did.to_owned(), cid.to_owned()))) {
        ("active", Some(bytes)) => bytes.clone().into_response(),
        ("active", None) if is_like_arroba(world, call) => {
            error(400, "InvalidRequest", &format!("No blob found for CID {cid}"))
        }
        ("active", None) => error(400, "InvalidRequest", "Blob not found"),
        ("deactivated", _) => error(400, "RepoDeactivated", &format!("Repo has been deactivated: {did}")),
        ("takendown", _) => error(400, "RepoTakendown", &format!("Repo has been takendown: {did}")),
        _ => repo_not_found(did),
    }
}

fn get_repo_status(world: &World, call: &Call) -> Response {
    let did = call.parameter("did").unwrap_or_default();
    match status(world, call, did).as_str() {
        "active" => {
            let rev = world.repos.get(did).map_or_else(|| "3aaaaaaaaaaaa".to_owned(), |repo| repo.rev());
            ok(json!({ "did": did, "active": true, "rev": rev }))
        }
        "deleted" => repo_not_found(did),
        status => ok(json!({ "did": did, "active": false, "status": status })),
    }
}

fn new_session(world: &mut World, did: &str) -> Response {
    let serial = world.next_serial();
    let [access, refresh] =
        ["access", "refresh"].map(|kind| format!("{kind}.{}", noise(&format!("{kind}{serial}"), 40)));
    world.access_tokens.insert(access.clone(), true);
    world.refresh_tokens.push(refresh.clone());
    world.token_owners.extend([(access.clone(), did.to_owned()), (refresh.clone(), did.to_owned())]);
    let (handle, document) = (&world.accounts[did].handle, crate::plc::document(world, did));
    ok(json!({ "accessJwt": access, "refreshJwt": refresh, "did": did, "handle": handle, "didDoc": document }))
}

fn create_session(world: &mut World, call: &Call) -> Response {
    let did = world.did_of(call.body["identifier"].as_str().unwrap_or_default()).to_owned();
    let password = world.accounts.get(&did).and_then(|account| account.password.as_deref());
    if password.is_some_and(|password| call.body["password"] == password) {
        new_session(world, &did)
    } else {
        error(401, "AuthenticationRequired", "Invalid identifier or password")
    }
}

fn refresh_session(world: &mut World, call: &Call) -> Response {
    match world.refresh_tokens.iter().position(|token| Some(token) == call.token.as_ref()) {
        Some(used) => {
            let token = world.refresh_tokens.remove(used);
            let did = world.token_owners[&token].clone();
            new_session(world, &did)
        }
        None => error(400, "ExpiredToken", "Token has been revoked"),
    }
}
