//! The commands that script the network: `POST /<command>` with JSON. `test/support/simnet.py` wraps each.

use crate::bulk::{self, Bulk};
use crate::data::{blob_cid, from_base64, noise, to_ipld};
use crate::faults::Fault;
use crate::labeler::{Entry, Labeler, frame};
use crate::server::{self, Call, Limit, Role, error, ok};
use crate::world::{Account, Record, Shared, Version, World};
use axum::response::Response;
use serde_json::{Value, json};
use std::time::Duration;

pub async fn answer(world: Shared, call: Call) -> Response {
    let run = tokio::task::spawn_blocking(move || command(&world, call.path.trim_start_matches('/'), &call.body));
    run.await.map_or_else(|panic| error(400, "BadCommand", &panic.to_string()), ok)
}

fn text(script: &Value, name: &str) -> String {
    script[name].as_str().unwrap_or_else(|| panic!("{name} is missing")).to_owned()
}

fn command(world: &Shared, name: &str, script: &Value) -> Value {
    match name {
        "add_pds" => return json!(server::start(world, Role::Pds)),
        "add_account" => return json!(add_account(world, script)),
        "add_labeler" => return add_labeler(world, script),
        "add_blob" => return add_blob(world, script),
        "add_bulk" => add_bulk(world, script),
        "set_service" => set_service(world, script),
        _ => return locked_command(&mut world.lock(), name, script),
    }
    Value::Null
}

fn locked_command(world: &mut World, name: &str, script: &Value) -> Value {
    match name {
        "set_account" => set_account(world, &text(script, "did"), script),
        "put_record" => return put_record(world, script),
        "delete_record" => drop(world.records.remove(&text(script, "uri"))),
        "delete_blob" => drop(world.blobs.remove(&(text(script, "did"), text(script, "cid")))),
        "fault" => world
            .faults
            .push(Fault { script: script.clone(), times_left: script["times"].as_u64().unwrap_or(u64::MAX) }),
        "clear_faults" => world.faults.clear(),
        "expire_tokens" => world.access_tokens.values_mut().for_each(|is_good| *is_good = false),
        "requests" => return json!(world.requests),
        "counts" => return json!(world.counts),
        "clear_requests" => (world.requests, world.counts) = Default::default(),
        _ => {
            return labeler_command(
                world.labelers.get_mut(&text(script, "labeler")).expect("a labeler's DID"),
                name,
                script,
            );
        }
    }
    Value::Null
}

fn labeler_command(labeler: &mut Labeler, name: &str, script: &Value) -> Value {
    match name {
        "add_labels" => {
            let labels = script["labels"].as_array().unwrap();
            let frames = labels.chunks(if script["one_frame"] == true { labels.len() } else { 1 });
            return frames.flat_map(|labels| labeler.add_labels(labels.to_vec(), script)).collect();
        }
        "add_frame" => {
            let bytes = script["base64"]
                .as_str()
                .map_or_else(|| frame(&script["header"], &to_ipld(&script["body"])), from_base64);
            let entry = Entry::new(script["seq"].as_i64().unwrap_or(labeler.head + 1), bytes);
            labeler.add(Entry { is_text: script["as_text"] == true, ..entry }, script);
        }
        "set_labeler" => labeler.options.as_object_mut().unwrap().extend(script.as_object().unwrap().clone()),
        "rotate_key" => labeler.rotate_key(script["curve"].as_str().unwrap_or("k256")),
        "rebuild" => labeler.rebuild(),
        "drop_connections" => labeler.drops += 1,
        "freeze_connections" => labeler.freezes += 1,
        "labeler_state" => return json!({ "head": labeler.head, "connections": labeler.connections }),
        _ => panic!("no such command: {name}"),
    }
    labeler.changed.send_replace(());
    Value::Null
}

fn add_account(world: &Shared, script: &Value) -> String {
    let web_did = (script["web"] == true).then(|| crate::plc::did_of_host(&server::start(world, Role::Web)));
    let mut world = world.lock();
    let serial = world.next_serial();
    let did = web_did.unwrap_or_else(|| format!("did:plc:{}", noise(&format!("account{serial}"), 24)));
    let account = Account { handle: format!("user{serial}.test"), pds: world.first_pds.clone(), ..Account::default() };
    world.accounts.insert(did.clone(), account);
    set_account(&mut world, &did, script);
    did
}

fn set_account(world: &mut World, did: &str, script: &Value) {
    let account = world.accounts.get_mut(did).expect("an account's DID");
    for (name, value) in script.as_object().unwrap() {
        let text = value.as_str().map(str::to_owned);
        match name.as_str() {
            "handle" => account.handle = text.unwrap(),
            "pds" => account.pds = text.unwrap(),
            "status" => account.status = text.filter(|status| status != "active"),
            "password" => account.password = text,
            "document" => account.document = Some(value.clone()).filter(|document| !document.is_null()),
            _ => {}
        }
    }
    // The first account to claim a handle owns it. Any later one is an impostor.
    world.handles.entry(account.handle.clone()).or_insert(did.to_owned());
}

fn put_record(world: &mut World, script: &Value) -> Value {
    let serial = world.next_serial();
    let rkey =
        script["rkey"].as_str().map_or_else(|| format!("3{}", noise(&format!("record{serial}"), 12)), str::to_owned);
    let uri = format!("at://{}/{}/{rkey}", text(script, "did"), text(script, "collection"));
    // JSON text, because a record may nest deeper than a command can.
    let mut parser = serde_json::Deserializer::from_str(script["json"].as_str().unwrap());
    parser.disable_recursion_limit();
    let current = Version::new(parser.into_iter().next().unwrap().unwrap());
    let on_appview = match script["appview"].as_str() {
        Some("hidden") => None,
        Some("stale") => world.records[&uri].on_appview.clone(),
        _ => Some(current.clone()),
    };
    let answer = json!({ "uri": uri, "cid": current.cid });
    world.records.insert(uri, Record { current, on_appview });
    answer
}

fn add_blob(world: &Shared, script: &Value) -> Value {
    let bytes = script["base64"].as_str().map_or_else(|| std::fs::read(text(script, "path")).unwrap(), from_base64);
    let (cid, size) = (blob_cid(&bytes), bytes.len());
    world.lock().blobs.insert((text(script, "did"), cid.clone()), bytes.into());
    json!({ "$type": "blob", "ref": { "$link": cid }, "mimeType": script["mime"], "size": size })
}

fn add_labeler(world: &Shared, script: &Value) -> Value {
    let did = add_account(world, script);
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
            let [authors, hidden_one_in] = [("authors", 100_000), ("hidden_one_in", 0)]
                .map(|(name, usual)| script[name].as_u64().unwrap_or(usual));
            world.bulk = Bulk { authors, hosts, hidden_one_in };
        }
        (world.bulk.clone(), world.labelers[&did].key().clone(), world.labelers[&did].head)
    };
    let entries = bulk::entries(&bulk, &did, &key, head + 1, script);
    let mut world = world.lock();
    let labeler = world.labelers.get_mut(&did).unwrap();
    labeler.head = head + entries.len() as i64;
    labeler.log.extend(entries);
    labeler.changed.send_replace(());
}

fn set_service(world: &Shared, script: &Value) {
    let url = text(script, "url");
    if let Some(is_down) = script["down"].as_bool() {
        server::set_down(world, &url, is_down);
        for labeler in world.lock().labelers.values_mut().filter(|labeler| is_down && labeler.url == url) {
            labeler_command(labeler, "drop_connections", script);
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
