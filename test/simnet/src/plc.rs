//! DID documents, from the PLC directory and from `did:web` hosts.

use crate::server::{Call, ok};
use crate::world::{Account, World};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

pub fn document(world: &World, did: &str) -> Option<Value> {
    let account = world.account(did)?;
    if let Some(document) = &account.document {
        return Some(document.clone());
    }
    let labeler = world.labelers.get(did);
    let pds = json!({ "id": "#atproto_pds", "type": "AtprotoPersonalDataServer", "serviceEndpoint": account.pds });
    let stream = labeler
        .map(|labeler| json!({ "id": "#atproto_labeler", "type": "AtprotoLabeler", "serviceEndpoint": labeler.url }));
    let repo_key = account.signing_key(did).verification_method(did, "atproto", account.traits["legacy_key"] == true);
    let label_key = labeler.map(|labeler| {
        labeler.key().verification_method(did, "atproto_label", labeler.log.options["legacy_key"] == true)
    });
    let last = operations(&account).last().cloned().unwrap_or_default();
    let added = |map: &str, own: &'static str| {
        last[map].as_object().cloned().into_iter().flatten().filter(move |(name, _)| name != own)
    };
    let added_keys = added("verificationMethods", "atproto").map(|(name, key)| {
        let multikey = key.as_str().unwrap_or_default().trim_start_matches("did:key:");
        json!({ "id": format!("{did}#{name}"), "type": "Multikey", "controller": did, "publicKeyMultibase": multikey })
    });
    let added_services = added("services", "atproto_pds").map(|(name, service)| json!({ "id": format!("#{name}"), "type": service["type"], "serviceEndpoint": service["endpoint"] }));
    Some(json!({
        "@context": ["https://www.w3.org/ns/did/v1"],
        "id": did,
        "alsoKnownAs": [format!("at://{}", account.handle)],
        "verificationMethod": Vec::from_iter([repo_key].into_iter().chain(label_key).chain(added_keys)),
        "service": Vec::from_iter([pds].into_iter().chain(stream).chain(added_services)),
    }))
}

/// Those that were submitted through its PDS, or scripted.
fn operations(account: &Account) -> &[Value] {
    account.traits["operations"].as_array().map_or(&[], Vec::as_slice)
}

/// The state that the last operation left.
pub fn data(world: &World, did: &str) -> Option<Value> {
    let account = world.account(did)?;
    let mut data = operations(&account).last().cloned().unwrap_or_default();
    data["verificationMethods"]["atproto"] = format!("did:key:{}", account.signing_key(did).multikey()).into();
    data["services"]["atproto_pds"] = json!({ "type": "AtprotoPersonalDataServer", "endpoint": account.pds });
    Some(data)
}

fn audit_log(world: &World, did: &str) -> Option<Value> {
    let account = world.account(did)?;
    let keys = world.labelers.get(did).into_iter().flat_map(|labeler| &labeler.keys);
    let operation = |key: String| json!({ "type": "plc_operation", "verificationMethods": { "atproto_label": format!("did:key:{key}") } });
    let all = keys.map(|key| operation(key.multikey())).chain(operations(&account).iter().cloned());
    let entry = |operation| json!({ "did": did, "operation": operation, "nullified": false });
    let first = account.traits["registered_at"].as_str().map(|at| {
        json!({ "did": did, "operation": { "type": "plc_operation", "prev": null }, "nullified": false, "createdAt": at })
    });
    Some(first.into_iter().chain(all.map(entry)).collect())
}

fn found(did: &str, answer: Option<Value>) -> Response {
    answer.map_or_else(|| not_found(format!("DID not registered: {did}")), ok)
}

fn not_found(message: String) -> Response {
    (StatusCode::NOT_FOUND, ok(json!({ "message": message }))).into_response()
}

pub fn directory(world: &World, call: &Call) -> Response {
    let path = call.path.trim_start_matches('/');
    match path.strip_suffix("/log/audit") {
        Some(did) => found(did, audit_log(world, did)),
        None if path.ends_with("/data") => found(path, data(world, path.trim_end_matches("/data"))),
        None if world.account(path).is_some_and(|account| account.traits["retired"] == true) => {
            not_found(format!("DID not available: {path}"))
        }
        None => found(path, document(world, path)),
    }
}

pub fn did_of_host(url: &str) -> String {
    format!("did:web:{}", url.trim_start_matches("http://").replace(':', "%3A"))
}

pub fn did_web(world: &World, call: &Call) -> Response {
    let did = did_of_host(&call.service);
    found(&did, document(world, &did).filter(|_| call.path == "/.well-known/did.json"))
}
