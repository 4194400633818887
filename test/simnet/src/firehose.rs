//! The events that a PDS announces. `event` is always the JSON that a command gave to script its event.

use crate::data::{iso, merge, to_base64, to_ipld};
use crate::encode::{Block, Hash, car, cid_of};
use crate::keys::Key;
use crate::log::{Entry, Log, frame};
use crate::repo::signed_commit;
use crate::world::World;
use serde_json::{Value, json};
use std::collections::HashMap;

#[derive(Default)]
pub struct Firehose {
    pub log: Log,
    /// Where in the log each account's events are.
    by_account: HashMap<String, Vec<usize>>,
    /// Where the times of synthetic traffic have got to, in microseconds.
    pub traffic_until: i64,
}

/// What a repository's latest commit did.
#[derive(Default)]
pub struct Change {
    pub ops: Vec<Value>,
    pub nodes: Vec<Block>,
    pub records: Vec<Block>,
    /// The revision and the tree's root before it.
    pub before: Option<(String, Hash)>,
}

impl Firehose {
    pub fn rebuild(&mut self) {
        self.by_account.clear();
        self.log.clear();
    }
}

pub fn link(hash: &Hash) -> Value {
    json!({ "$link": cid_of(hash) })
}

fn firehose_of<'a>(world: &'a mut World, did: &str) -> Option<&'a mut Firehose> {
    let pds = world.account(did)?.pds.clone();
    Some(world.firehoses.entry(pds).or_default())
}

fn announce(world: &mut World, did: &str, kind: &str, mut body: Value, event: &Value) {
    let Some(firehose) = firehose_of(world, did).filter(|_| event["silent"] != true) else { return };
    let seq = firehose.log.next_seq(event);
    let time = event["time"].as_str().or(firehose.log.options["time"].as_str());
    body["time"] = json!(time.map_or_else(|| iso(chrono::Utc::now()), str::to_owned));
    body["seq"] = json!(seq);
    merge(&mut body, &event["fields"]);
    firehose.by_account.entry(did.to_owned()).or_default().push(firehose.log.entries.len());
    firehose.log.add(Entry::new(seq, frame(&json!({ "op": 1, "t": kind }), &to_ipld(&body))), event);
}

pub fn identity(world: &mut World, did: &str, event: &Value) {
    let handle = world.account(did).expect("an account's DID").handle.clone();
    announce(world, did, "#identity", json!({ "did": did, "handle": handle }), event);
}

pub fn account(world: &mut World, did: &str, event: &Value) {
    let status = world.account(did).expect("an account's DID").status.clone();
    if status.as_deref() == Some("deleted") {
        forget(world, did);
    }
    let mut body = json!({ "did": did, "active": status.is_none() });
    merge(&mut body, &json!({ "status": status }));
    announce(world, did, "#account", body, event);
}

/// A PDS erases a deleted account's earlier events.
fn forget(world: &mut World, did: &str) {
    let Some(firehose) = firehose_of(world, did) else { return };
    for index in firehose.by_account.remove(did).unwrap_or_default() {
        firehose.log.entries[index].in_replay = false;
    }
}

pub fn sync(world: &mut World, did: &str, event: &Value) {
    let repo = world.repo(did);
    let blocks = to_base64(&car(&repo.commit.hash, [&repo.commit]));
    let body = json!({ "did": did, "rev": repo.rev(), "blocks": { "$bytes": blocks } });
    announce(world, did, "#sync", body, event);
}

/// Keeps the CID, and changes the last bit of the content.
fn spoil(block: &mut Block) {
    let mut bytes = block.bytes.to_vec();
    *bytes.last_mut().unwrap() ^= 1;
    block.bytes = bytes.into();
}

pub fn commit(world: &mut World, did: &str, mut change: Change, event: &Value) {
    let key = world.signing_key(did);
    let repo = world.repo(did);
    let mut commit = repo.commit.clone();
    match event["spoil"].as_str() {
        None => {}
        Some("record") => spoil(&mut change.records[0]),
        Some("node") => spoil(&mut change.nodes[0]),
        Some("commit") => spoil(&mut commit),
        Some("no_records") => change.records.clear(),
        Some(other) => panic!("no such way to spoil a commit: {other}"),
    }
    match (event["forge"].as_str(), &change.before) {
        (None, _) => {}
        (Some("signature"), _) => commit = signed_commit(did, commit.rev, &repo.data, &Key::new("k256", "a forger")),
        (Some("record"), Some((_, data))) => commit = signed_commit(did, commit.rev, data, &key),
        (Some(other), _) => panic!("no such way to forge a commit: {other}"),
    }
    let is_too_big = event["too_big"] == true;
    if is_too_big {
        change = Change { before: change.before, ..Change::default() };
    }
    let blocks = car(&commit.hash, change.nodes.iter().rev().chain(&change.records).chain([&commit]));
    let mut body = json!({
        "repo": did,
        "commit": link(&commit.hash),
        "rev": repo.rev(),
        "since": null,
        "blocks": { "$bytes": to_base64(&blocks) },
        "ops": change.ops,
        "rebase": false,
        "tooBig": is_too_big,
        "blobs": [],
    });
    if let Some((since, data)) = &change.before {
        merge(&mut body, &json!({ "since": since, "prevData": link(data) }));
    }
    announce(world, did, "#commit", body, event);
}

pub fn new_account(world: &mut World, did: &str, event: &Value) {
    identity(world, did, event);
    announce(world, did, "#account", json!({ "did": did, "active": true }), event);
    let nodes = world.repo(did).tree.blocks().into_iter().cloned().collect();
    commit(world, did, Change { nodes, ..Change::default() }, event);
    sync(world, did, event);
}

pub fn command(world: &mut World, url: &str, name: &str, script: &Value) -> Value {
    let (did, event) = (script["did"].as_str().unwrap_or_default(), &script["event"]);
    match name {
        "announce_identity" => identity(world, did, event),
        "announce_account" => account(world, did, event),
        "announce_sync" => sync(world, did, event),
        "rebuild" => world.firehoses.entry(url.to_owned()).or_default().rebuild(),
        _ => return world.firehoses.entry(url.to_owned()).or_default().log.command(name, script),
    }
    Value::Null
}
