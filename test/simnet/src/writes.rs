//! The commands that change an account's records, or save them.

use crate::control::text;
use crate::data::{cbor, split_uri, tid, tid_number, to_ipld};
use crate::encode::{Block, cid_of, write_car};
use crate::firehose::{self, Change, link};
use crate::world::{Record, Version, World};
use crate::{bulk, synthetic};
use rayon::prelude::*;
use serde_json::{Value, json};
use std::io::{BufWriter, Write};
use std::sync::Arc;

const OCTOBER_2025_MICROS: i64 = 1_759_320_000_000_000;
/// How many accounts synthetic records point at.
const ACQUAINTANCES: u64 = 5000;

/// Makes one commit, and returns each write's `uri` and `cid`. A write with a `uri` deletes that record.
/// As on a PDS, writes that change nothing make no commit.
pub fn commit(world: &mut World, did: &str, writes: &[Value], event: &Value) -> Vec<Value> {
    let key = world.signing_key(did);
    let repo = world.repo(did);
    let rev = repo.next_rev();
    let mut change = Change { before: Some((repo.rev(), repo.data)), ..Change::default() };
    let mut written = Vec::new();
    for write in writes {
        written.push(match write["uri"].as_str() {
            Some(uri) => delete(world, did, uri, &mut change),
            None => put(world, did, write, rev, &mut change),
        });
    }
    if !change.ops.is_empty() {
        change.nodes = world.repo(did).sign(rev, &key);
        // What shows that a record is gone need not have changed.
        for op in change.ops.iter().filter(|op| op["action"] == "delete") {
            let mut proof = world.repo(did).tree.nodes_to(&text(op, "path"));
            proof.retain(|node| change.nodes.iter().all(|sent| sent.hash != node.hash));
            change.nodes.extend(proof);
        }
        firehose::commit(world, did, change, event);
    }
    written
}

fn put(world: &mut World, did: &str, write: &Value, rev: u64, change: &mut Change) -> Value {
    let serial = world.next_serial();
    // Rising, like real ones, but the same in every run.
    let usual_rkey = || tid(tid_number(OCTOBER_2025_MICROS + serial as i64 * 1_000_003, serial));
    let rkey = write["rkey"].as_str().map_or_else(usual_rkey, str::to_owned);
    let path = format!("{}/{rkey}", text(write, "collection"));
    let uri = format!("at://{did}/{path}");
    // JSON text, because a record may nest deeper than a command can.
    let mut parser = serde_json::Deserializer::from_str(write["json"].as_str().unwrap());
    parser.disable_recursion_limit();
    let value: Value = parser.into_iter().next().unwrap().unwrap();
    let block = Block::new(cbor(&to_ipld(&value)), rev);
    let current = Version { cid: cid_of(&block.hash), value: Arc::new(value) };
    let on_appview = match write["appview"].as_str() {
        Some("hidden") => None,
        Some("stale") => world.records[&uri].on_appview.clone(),
        _ => Some(current.clone()),
    };
    let answer = json!({ "uri": uri, "cid": current.cid });
    world.records.insert(uri, Record { current, on_appview });

    let repo = world.repo(did);
    let cid = link(&block.hash);
    change.ops.push(match repo.hash_of(&path) {
        Some(previous) if previous == block.hash => return answer,
        Some(previous) => json!({ "action": "update", "path": path, "cid": cid, "prev": link(&previous) }),
        None => json!({ "action": "create", "path": path, "cid": cid }),
    });
    if change.records.iter().all(|known| known.hash != block.hash) {
        change.records.push(block.clone());
    }
    repo.put(path, block);
    answer
}

fn delete(world: &mut World, did: &str, uri: &str, change: &mut Change) -> Value {
    let (_, path) = split_uri(uri).filter(|(owner, _)| *owner == did).expect("a record of the commit's account");
    world.records.remove(uri);
    let repo = world.repo(did);
    if let Some(previous) = repo.hash_of(path) {
        repo.remove(path);
        change.ops.push(json!({ "action": "delete", "path": path, "cid": null, "prev": link(&previous) }));
    }
    json!({ "uri": uri, "cid": null })
}

/// Adds `count` synthetic records, ten seconds apart, as an import would: with a `#sync` event and no `#commit`.
/// Returns the account's number of records by collection.
pub fn add_synthetic(world: &mut World, did: &str, count: u64) -> Value {
    let (key, dids) = (world.signing_key(did), Vec::from_iter((0..ACQUAINTANCES).map(bulk::did)));
    let repo = world.repo(did);
    let (rev, known) = (repo.next_rev(), repo.counts.values().sum::<u64>());
    let record = |number: u64| {
        let mut random = synthetic::random_for(number);
        let (collection, micros) =
            (synthetic::collection(&mut random), OCTOBER_2025_MICROS - number as i64 * 10_000_000);
        let bytes = synthetic::record(collection, &mut random, &dids, micros);
        (format!("{collection}/{}", tid(tid_number(micros, number))), Block::new(bytes, rev))
    };
    let records: Vec<(String, Block)> = (known..known + count).into_par_iter().map(record).collect();
    for (path, block) in records.into_iter().rev() {
        repo.put(path, block);
    }
    repo.sign(rev, &key);
    let counts = json!(repo.counts);
    firehose::sync(world, did, &Value::Null);
    counts
}

pub fn save_car(world: &mut World, script: &Value) {
    let repo = world.repo(&text(script, "did"));
    let blocks = repo.blocks(&text(script, "order"));
    let mut file = BufWriter::with_capacity(1 << 20, std::fs::File::create(text(script, "path")).unwrap());
    write_car(&mut file, &repo.commit.hash, blocks);
    file.flush().unwrap();
}
