//! Millions of synthetic firehose events. Each record is encoded beforehand. The frame around it is put together when
//! it is sent, with tree nodes from a small pool, so an event takes a tenth of its frame's size in memory.
//!
//! Each commit is signed by its author, and its tree is one node with at most its own record. The pool's nodes are padding.

use crate::bulk;
use crate::data::{iso_of_millis, millis_of, now_micros, tid, tid_number};
use crate::encode::{Block, Cbor, car};
use crate::keys::Key;
use crate::log::{Entry, Payload};
use crate::mst::Tree;
use crate::repo::encode_commit;
use crate::synthetic::{self, POST, PROFILE, pick, random_for};
use crate::world::{Account, Shared};
use fastrand::Rng;
use rayon::prelude::*;
use serde_json::Value;
use std::sync::Arc;

/// With the commit and the record, this makes a frame of about 4 KB.
const NODE_BYTES: usize = 2750;
/// How far back the event lies whose record a delete names.
const DELETE_REACH: usize = 5000;

pub struct Traffic {
    first_seq: i64,
    start_micros: i64,
    per_second: f64,
    only_posts: bool,
    dids: Vec<String>,
    /// Runs of nodes as CAR sections.
    nodes: Vec<Vec<u8>>,
    /// For each event that is a commit.
    commits: Vec<Option<Commit>>,
}

/// What is too slow to work out when the frame is sent.
struct Commit {
    record: Option<Block>,
    signature: [u8; 64],
    author: usize,
    rev: u64,
    /// The revision of its author's last commit in this traffic.
    since: Option<u64>,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Create,
    ProfileUpdate,
    Delete,
    Identity,
    Account,
}

/// The choices for one event, which depend only on its `seq`.
struct Plan {
    kind: Kind,
    author: usize,
    collection: &'static str,
    micros: i64,
    rev: u64,
    random: Rng,
}

pub fn add(world: &Shared, url: &str, script: &Value) {
    let count = script["count"].as_u64().expect("a count") as usize;
    let authors = script["authors"].as_u64();
    let per_second = script["per_second"].as_f64().unwrap_or(2000.0);
    let span = (count as f64 * 1e6 / per_second) as i64;
    let (first_seq, start_micros, authors) = {
        let mut world = world.lock();
        bulk::need_authors(&mut world, authors.unwrap_or(1));
        let authors = authors.unwrap_or(world.bulk.authors);
        let firehose = world.firehoses.entry(url.to_owned()).or_default();
        let given = script["time"].as_str().map(|time| millis_of(time).expect("an RFC 3339 time") * 1000);
        let start = given.unwrap_or((now_micros() - span).max(firehose.traffic_until));
        firehose.traffic_until = start + span;
        // Taken now, so that a write meanwhile cannot take one of these numbers.
        firehose.log.head += count as i64;
        (firehose.log.head - count as i64 + 1, start, authors)
    };
    let mut traffic = Traffic {
        first_seq,
        start_micros,
        per_second,
        only_posts: script["only_posts"] == true,
        dids: (0..authors).map(bulk::did).collect(),
        nodes: node_pool(),
        commits: Vec::new(),
    };
    let keys: Vec<Key> = traffic.dids.par_iter().map(|did| Account::default().signing_key(did)).collect();
    let mut commits: Vec<Option<Commit>> =
        (0..count).into_par_iter().map(|index| traffic.commit(index, &keys)).collect();
    let mut latest: Vec<Option<u64>> = vec![None; keys.len()];
    for commit in commits.iter_mut().flatten() {
        commit.since = latest[commit.author].replace(commit.rev);
    }
    traffic.commits = commits;
    let traffic = Arc::new(traffic);
    let entry = |index: usize| Entry::of(first_seq + index as i64, Payload::Synthetic(Arc::clone(&traffic), index));
    world.lock().firehoses.entry(url.to_owned()).or_default().log.extend((0..count).map(entry));
}

fn root_node(path: &str, record: Option<&Block>) -> Block {
    let mut node = Cbor::with_capacity(128);
    node.map(2).text("e").list(usize::from(record.is_some()));
    if let Some(record) = record {
        node.map(4).text("k").bytes(path.as_bytes()).text("p").number(0).text("t").null().text("v").link(&record.hash);
    }
    node.text("l").null();
    Block::new(node.0, 0)
}

fn node_pool() -> Vec<Vec<u8>> {
    let (mut tree, mut random) = (Tree::default(), random_for(0));
    for number in 0..4096_u32 {
        let key = format!("{}/{}", synthetic::collection(&mut random), tid(random.u64(..) >> 1));
        tree.put(key, Block::new(number.to_be_bytes().to_vec(), 0));
    }
    let (mut pool, mut run) = (Vec::new(), Vec::<u8>::new());
    for node in tree.seal(0).1 {
        node.write(&mut run);
        if run.len() >= NODE_BYTES {
            pool.push(std::mem::take(&mut run));
        }
    }
    pool
}

impl Traffic {
    fn plan(&self, index: usize) -> Plan {
        let seq = self.first_seq as u64 + index as u64;
        let mut random = random_for(seq);
        let kind = match random.u32(..1000) {
            _ if self.only_posts => Kind::Create,
            0..50 => Kind::Delete,
            50..53 => Kind::ProfileUpdate,
            53 => Kind::Identity,
            54 => Kind::Account,
            _ => Kind::Create,
        };
        let collection = if self.only_posts { POST } else { synthetic::collection(&mut random) };
        let micros = self.start_micros + (index as f64 * 1e6 / self.per_second) as i64;
        let author = random.usize(..self.dids.len());
        Plan { kind, author, collection, micros, rev: tid_number(micros, seq), random }
    }

    fn record(&self, index: usize) -> Option<Block> {
        let mut plan = self.plan(index);
        let collection = match plan.kind {
            Kind::Create => plan.collection,
            Kind::ProfileUpdate => PROFILE,
            _ => return None,
        };
        Some(Block::new(synthetic::record(collection, &mut plan.random, &self.dids, plan.micros), plan.rev))
    }

    /// The action, the author and the path of an event that is a commit.
    fn operation(&self, index: usize) -> (&'static str, usize, String) {
        let mut plan = self.plan(index);
        let path_of = |plan: &Plan| format!("{}/{}", plan.collection, tid(plan.rev));
        match plan.kind {
            Kind::Delete => {
                let earlier = self.plan(index.saturating_sub(plan.random.usize(1..DELETE_REACH)));
                ("delete", earlier.author, path_of(&earlier))
            }
            Kind::ProfileUpdate => ("update", plan.author, format!("{PROFILE}/self")),
            _ => ("create", plan.author, path_of(&plan)),
        }
    }

    fn commit(&self, index: usize, keys: &[Key]) -> Option<Commit> {
        let Plan { kind, rev, .. } = self.plan(index);
        if matches!(kind, Kind::Identity | Kind::Account) {
            return None;
        }
        let ((_, author, path), record) = (self.operation(index), self.record(index));
        let signed = encode_commit(&self.dids[author], rev, &root_node(&path, record.as_ref()).hash, None);
        Some(Commit { record, signature: keys[author].sign(&signed).try_into().unwrap(), author, rev, since: None })
    }

    pub fn frame(&self, index: usize) -> Vec<u8> {
        let plan = self.plan(index);
        let (seq, time) = (self.first_seq as u64 + index as u64, iso_of_millis(plan.micros / 1000));
        if !matches!(plan.kind, Kind::Identity | Kind::Account) {
            return self.commit_frame(index, plan, seq, &time);
        }
        let mut frame = Cbor::with_capacity(128);
        frame.map(2).text("t").text(if plan.kind == Kind::Identity { "#identity" } else { "#account" });
        frame.text("op").number(1);
        frame.map(4).text("did").text(&self.dids[plan.author]).text("seq").number(seq).text("time").text(&time);
        if plan.kind == Kind::Identity {
            frame.text("handle").text(&bulk::handle(plan.author as u64));
        } else {
            frame.text("active").flag(true);
        }
        frame.0
    }

    fn commit_frame(&self, index: usize, mut plan: Plan, seq: u64, time: &str) -> Vec<u8> {
        let (action, author, path) = self.operation(index);
        let Commit { record, signature, since, .. } = self.commits[index].as_ref().unwrap();
        let (did, record) = (self.dids[author].as_str(), record.as_ref());
        let (root, nodes) = (root_node(&path, record), pick(&mut plan.random, &self.nodes));
        let mut replaced = [0_u8; 32];
        plan.random.fill(&mut replaced);
        let commit = Block::new(encode_commit(did, plan.rev, &root.hash, Some(&signature[..])), plan.rev);
        let blocks = car(&commit.hash, record.into_iter().chain([&root, &commit]));

        let has_prev = plan.kind != Kind::Create;
        let mut frame = Cbor::with_capacity(512 + blocks.len() + nodes.len());
        frame.map(2).text("t").text("#commit").text("op").number(1);
        frame.map(12).text("ops").list(1).map(3 + usize::from(has_prev));
        frame.text("cid").link_or_null(record.map(|block| block.hash)).text("path").text(&path);
        if has_prev {
            frame.text("prev").link(&replaced);
        }
        frame.text("action").text(action);
        frame.text("rev").text(&tid(plan.rev)).text("seq").number(seq).text("repo").text(did).text("time").text(time);
        frame.text("blobs").list(0).text("since");
        match since {
            Some(since) => frame.text(&tid(*since)),
            None => frame.null(),
        };
        frame.text("blocks").bytes_of_length(blocks.len() + nodes.len()).raw(&blocks).raw(nodes);
        frame.text("commit").link(&commit.hash).text("rebase").flag(false).text("tooBig").flag(false);
        frame.text("prevData").link(&replaced);
        frame.0
    }
}
