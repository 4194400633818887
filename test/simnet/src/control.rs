//! The commands that script the network: `POST /<command>` with JSON. The drivers in `test/support` wrap each.

use crate::bulk::{self, Bulk};
use crate::data::{blob_cid, from_base64, split_uri};
use crate::faults::Fault;
use crate::labeler::Labeler;
use crate::server::{self, Call, Limit, Role, error, ok};
use crate::world::{Shared, World};
use crate::{accounts, firehose, identity, jetstream, ozone, traffic, writes};
use axum::response::Response;
use serde_json::{Value, json};
use std::time::Duration;

pub async fn answer(world: Shared, call: Call) -> Response {
    let run = tokio::task::spawn_blocking(move || command(&world, call.path.trim_start_matches('/'), &call.body));
    run.await.map_or_else(|panic| error(400, "BadCommand", &panic.to_string()), ok)
}

pub fn text(script: &Value, name: &str) -> String {
    script[name].as_str().unwrap_or_else(|| panic!("{name} is missing")).to_owned()
}

pub fn command(world: &Shared, name: &str, script: &Value) -> Value {
    match name {
        "add_pds" => return json!(server::start(world, Role::Pds)),
        "add_webhook" => return json!(server::start(world, Role::Webhook)),
        "add_jetstream" => return jetstream::add(world, script),
        "add_account" => return json!(accounts::add(world, script)),
        "add_labeler" => return add_labeler(world, script),
        "add_blob" => return add_blob(world, script),
        "add_bulk" => add_bulk(world, script),
        "add_traffic" => traffic::add(world, &text(script, "firehose"), script),
        "set_service" => set_service(world, script),
        _ => return locked_command(&mut world.lock(), name, script),
    }
    Value::Null
}

fn locked_command(world: &mut World, name: &str, script: &Value) -> Value {
    match name {
        "set_account" => accounts::set(world, &text(script, "did"), script),
        "change_handle" => accounts::change_handle(world, &text(script, "did"), script),
        "put_record" => {
            return writes::commit(world, &text(script, "did"), std::slice::from_ref(script), &script["event"])
                .remove(0);
        }
        "delete_record" => {
            let uri = text(script, "uri");
            let (did, _) = split_uri(&uri).expect("a record's URI");
            writes::commit(world, did, std::slice::from_ref(script), &script["event"]);
        }
        "apply_writes" => {
            let list = script["writes"].as_array().unwrap();
            return Value::Array(writes::commit(world, &text(script, "did"), list, &script["event"]));
        }
        "add_records" => {
            return writes::add_synthetic(world, &text(script, "did"), script["count"].as_u64().expect("a count"));
        }
        "service_token" => return identity::service_token(world, &text(script, "did"), script),
        "save_car" => writes::save_car(world, script),
        "deliveries" => return json!(world.deliveries.get(&text(script, "url")).cloned().unwrap_or_default()),
        "delete_blob" => drop(world.blobs.remove(&(text(script, "did"), text(script, "cid")))),
        "fault" => world
            .faults
            .push(Fault { script: script.clone(), times_left: script["times"].as_u64().unwrap_or(u64::MAX) }),
        "clear_faults" => world.faults.clear(),
        "expire_tokens" => world.access_tokens.values_mut().for_each(|is_good| *is_good = false),
        "requests" => return json!(world.requests),
        "counts" => return json!(world.counts),
        "clear_requests" => (world.requests, world.counts) = Default::default(),
        _ if script["ozone"].is_string() => {
            return ozone::commands::command(world, &text(script, "ozone"), name, script);
        }
        _ if script["jetstream"].is_string() => {
            return jetstream::command(world, &text(script, "jetstream"), name, script);
        }
        _ if script["firehose"].is_string() => {
            return firehose::command(world, &text(script, "firehose"), name, script);
        }
        _ => return world.labelers.get_mut(&text(script, "labeler")).expect("a labeler's DID").command(name, script),
    }
    Value::Null
}

fn add_blob(world: &Shared, script: &Value) -> Value {
    let bytes = script["base64"].as_str().map_or_else(|| std::fs::read(text(script, "path")).unwrap(), from_base64);
    let (cid, size) = (blob_cid(&bytes), bytes.len());
    world.lock().blobs.insert((text(script, "did"), cid.clone()), bytes.into());
    json!({ "$type": "blob", "ref": { "$link": cid }, "mimeType": script["mime"], "size": size })
}

fn add_labeler(world: &Shared, script: &Value) -> Value {
    let did = accounts::add(world, script);
    let url = server::start(world, Role::Labeler(did.clone()));
    let labeler = Labeler::new(did.clone(), url.clone(), script.clone());
    let mut world = world.lock();
    let answer = json!({ "did": did, "url": url, "handle": world.accounts[&did].handle, "key": hex::encode(labeler.key().point(true)) });
    world.labelers.insert(did, labeler);
    answer
}

fn add_bulk(world: &Shared, script: &Value) {
    let did = text(script, "labeler");
    let (bulk, key, head) = {
        let mut world = world.lock();
        if world.bulk.authors == 0 {
            let hosts =
                serde_json::from_value(script["hosts"].clone()).unwrap_or_else(|_| vec![world.first_pds.clone()]);
            let [authors, hidden_one_in] = [("authors", bulk::USUAL_AUTHORS), ("hidden_one_in", 0)]
                .map(|(name, usual)| script[name].as_u64().unwrap_or(usual));
            world.bulk = Bulk { authors, hosts, hidden_one_in };
        }
        (world.bulk.clone(), world.labelers[&did].key().clone(), world.labelers[&did].log.head)
    };
    let entries = bulk::entries(&bulk, &did, &key, head + 1, script);
    world.lock().labelers.get_mut(&did).unwrap().log.extend(entries);
}

fn drop_streams(world: &mut World, url: &str) {
    let labelers = world.labelers.values_mut().filter(|labeler| labeler.url == url).map(|labeler| &mut labeler.log);
    for log in labelers
        .chain(world.firehoses.get_mut(url).map(|firehose| &mut firehose.log))
        .chain(world.jetstreams.get_mut(url))
    {
        log.drop_connections();
    }
}

fn set_service(world: &Shared, script: &Value) {
    let url = text(script, "url");
    if let Some(is_down) = script["down"].as_bool() {
        server::set_down(world, &url, is_down);
        if is_down {
            drop_streams(&mut world.lock(), &url);
        }
    }
    let mut world = world.lock();
    let service = world.services.get_mut(&url).expect("a service's URL");
    if let Some(latency) = script["latency_ms"].as_u64() {
        service.latency = Duration::from_millis(latency);
    }
    if let (Some(requests), Some(seconds)) = (script["rate_limit"][0].as_u64(), script["rate_limit"][1].as_f64()) {
        service.limit = Some(Limit { requests, seconds, used: 0, resets: 0.0 });
    }
}
