//! DID documents, from the PLC directory and from `did:web` hosts.

use crate::server::{Call, ok};
use crate::world::World;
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
    Some(json!({
        "@context": ["https://www.w3.org/ns/did/v1"],
        "id": did,
        "alsoKnownAs": [format!("at://{}", account.handle)],
        "verificationMethod": Vec::from_iter([repo_key].into_iter().chain(label_key)),
        "service": Vec::from_iter([pds].into_iter().chain(stream)),
    }))
}

fn audit_log(world: &World, did: &str) -> Option<Value> {
    world.account(did)?;
    let keys = world.labelers.get(did).into_iter().flat_map(|labeler| &labeler.keys);
    let operation = |key: String| json!({ "type": "plc_operation", "verificationMethods": { "atproto_label": format!("did:key:{key}") } });
    Some(keys.map(|key| json!({ "did": did, "operation": operation(key.multikey()), "nullified": false })).collect())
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
