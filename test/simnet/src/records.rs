//! What an account writes to its repository through its PDS.

use crate::data::{blob_cid, blobs_in, record_cid};
use crate::server::{Call, epoch_seconds, error};
use crate::world::World;
use crate::writes::commit;
use crate::xrpc::{Answer, Refusal, respond};
use axum::http::HeaderValue;
use axum::response::Response;
use serde_json::{Value, json};

const MAX_WRITES: usize = 200;

pub fn answer(world: &mut World, call: &Call, method: &str) -> Response {
    let Some(did) = call.token.as_ref().and_then(|token| world.token_owners.get(token)).cloned() else {
        return Refusal::unauthorized("Authentication Required").response();
    };
    let writes = call.body["writes"].as_array().map(Vec::as_slice).unwrap_or_default();
    let points = match method {
        "repo.putRecord" => 2,
        "repo.deleteRecord" => 1,
        _ => writes.iter().map(|write| if is_deletion(write) { 1 } else { 3 }).sum(),
    };
    if let Some(refusal) = spend(world, &did, points) {
        return refusal;
    }
    respond(match method {
        "repo.uploadBlob" => Ok(upload(world, &did, call)),
        "repo.putRecord" => put(world, &did, &call.body),
        "repo.deleteRecord" => {
            commit(world, &did, &[json!({ "uri": uri_of(&did, &call.body) })], &Value::Null);
            Ok(json!({}))
        }
        _ => apply(world, &did, writes),
    })
}

/// The account's trait `write_limit` is so many points in so many seconds, in a window that opens with its first write.
fn spend(world: &mut World, did: &str, points: u64) -> Option<Response> {
    let (traits, now) = (&mut world.accounts.get_mut(did)?.traits, epoch_seconds());
    let (most, seconds) = (traits["write_limit"][0].as_u64()?, traits["write_limit"][1].as_f64()?);
    let window =
        traits["points_used"].as_u64().zip(traits["points_reset"].as_f64()).filter(|(_, resets)| now < *resets);
    let (used, resets) = window.unwrap_or((0, now + seconds));
    traits["points_used"] = json!(used + points);
    traits["points_reset"] = json!(resets);
    if points == 0 || used + points <= most {
        return None;
    }
    *world.counts.entry("429".to_owned()).or_default() += 1;
    let mut refusal = error(429, "RateLimitExceeded", "Rate Limit Exceeded");
    refusal.headers_mut().insert("retry-after", HeaderValue::from((resets - now).ceil() as u64));
    Some(refusal)
}

fn is_deletion(write: &Value) -> bool {
    write["$type"] == "com.atproto.repo.applyWrites#delete"
}

fn uri_of(did: &str, write: &Value) -> String {
    let [collection, rkey] = ["collection", "rkey"].map(|name| write[name].as_str().unwrap_or_default());
    format!("at://{did}/{collection}/{rkey}")
}

fn creation(write: &Value, record: &Value) -> Value {
    json!({ "collection": write["collection"], "rkey": write["rkey"], "json": record.to_string() })
}

fn upload(world: &mut World, did: &str, call: &Call) -> Value {
    let (cid, size) = (blob_cid(&call.raw_body), call.raw_body.len());
    world.blobs.insert((did.to_owned(), cid.clone()), call.raw_body.clone());
    json!({ "blob": { "$type": "blob", "ref": { "$link": cid }, "mimeType": call.header("content-type"), "size": size } })
}

fn put(world: &mut World, did: &str, body: &Value) -> Answer {
    let (present, record) = (world.record(&uri_of(did, body)).map(|record| record.current.cid), &body["record"]);
    let is_unchanged = present == Some(record_cid(record));
    if !is_unchanged && body.get("swapRecord").is_some_and(|expected| expected.as_str() != present.as_deref()) {
        return Err(Refusal::new(
            400,
            "InvalidSwap",
            format!("Record was at {}", present.as_deref().unwrap_or("null")),
        ));
    }
    if let Some(cid) =
        blobs_in(record).into_iter().find(|cid| !world.blobs.contains_key(&(did.to_owned(), (*cid).to_owned())))
    {
        return Err(Refusal::new(400, "BlobNotFound", format!("Could not find blob: {cid}")));
    }
    Ok(commit(world, did, &[creation(body, record)], &Value::Null).remove(0))
}

/// Creating over a record or deleting a missing one fails the whole batch.
fn apply(world: &mut World, did: &str, writes: &[Value]) -> Answer {
    if writes.len() > MAX_WRITES {
        return Err(Refusal::invalid(format!("Too many writes. Max: {MAX_WRITES}")));
    }
    if writes.iter().any(|write| is_deletion(write) != world.record(&uri_of(did, write)).is_some()) {
        return Err(Refusal::new(500, "InternalServerError", "Internal Server Error"));
    }
    let change = |write: &Value| match is_deletion(write) {
        true => json!({ "uri": uri_of(did, write) }),
        false => creation(write, &write["value"]),
    };
    let results = commit(world, did, &Vec::from_iter(writes.iter().map(change)), &Value::Null);
    Ok(json!({ "results": results }))
}
