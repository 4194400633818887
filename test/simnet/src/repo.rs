//! An account's signed repository.

use crate::data::{now_micros, tid, tid_number};
use crate::encode::{Block, Cbor, Hash, car, cid_of};
use crate::keys::Key;
use crate::mst::Tree;
use bytes::Bytes;
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};

pub struct Repo {
    did: String,
    pub tree: Tree,
    pub commit: Block,
    /// The root of the tree that `commit` signs.
    pub data: Hash,
    /// Records by collection.
    pub counts: BTreeMap<String, u64>,
    /// Kept until the next commit, since a large one takes seconds to sort.
    exported: Option<Bytes>,
}

/// Without a signature, these are the bytes to sign.
pub fn encode_commit(did: &str, rev: u64, data: &Hash, signature: Option<&[u8]>) -> Vec<u8> {
    let mut cbor = Cbor::with_capacity(192);
    cbor.map(5 + usize::from(signature.is_some())).text("did").text(did).text("rev").text(&tid(rev));
    if let Some(signature) = signature {
        cbor.text("sig").bytes(signature);
    }
    cbor.text("data").link(data).text("prev").null().text("version").number(3);
    cbor.0
}

pub fn signed_commit(did: &str, rev: u64, data: &Hash, key: &Key) -> Block {
    let signature = key.sign(&encode_commit(did, rev, data, None));
    Block::new(encode_commit(did, rev, data, Some(signature.as_slice())), rev)
}

fn collection_of(path: &str) -> &str {
    path.split('/').next().unwrap_or_default()
}

impl Repo {
    pub fn new(did: &str, key: &Key) -> Self {
        let (mut tree, rev) = (Tree::default(), tid_number(now_micros(), 0));
        let (data, _) = tree.seal(rev);
        let commit = signed_commit(did, rev, &data, key);
        Self { did: did.to_owned(), tree, commit, data, counts: BTreeMap::new(), exported: None }
    }

    pub fn rev(&self) -> String {
        tid(self.commit.rev)
    }

    pub fn next_rev(&self) -> u64 {
        tid_number(now_micros(), 0).max(self.commit.rev + 1)
    }

    pub fn hash_of(&self, path: &str) -> Option<Hash> {
        self.tree.get(path).map(|record| record.hash)
    }

    pub fn put(&mut self, path: String, record: Block) {
        if self.tree.get(&path).is_none() {
            *self.counts.entry(collection_of(&path).to_owned()).or_default() += 1;
        }
        self.tree.put(path, record);
    }

    /// The record must exist.
    pub fn remove(&mut self, path: &str) {
        self.tree.remove(path);
        *self.counts.get_mut(collection_of(path)).unwrap() -= 1;
        self.counts.retain(|_, count| *count > 0);
    }

    /// Commits what was put and removed, and returns the tree's new nodes.
    pub fn sign(&mut self, rev: u64, key: &Key) -> Vec<Block> {
        let (data, nodes) = self.tree.seal(rev);
        self.commit = signed_commit(&self.did, rev, &data, key);
        self.data = data;
        self.exported = None;
        nodes
    }

    /// Each block once. `order` is `stream` (the commit, then the tree depth first), `shuffled`, or `pds`: the newest
    /// revision first, and within one by the text of the CID, descending.
    pub fn blocks(&self, order: &str) -> Vec<&Block> {
        let mut blocks = self.tree.blocks();
        blocks.insert(0, &self.commit);
        let mut seen = HashSet::with_capacity(blocks.len());
        blocks.retain(|block| seen.insert(block.hash));
        match order {
            "stream" => {}
            "shuffled" => fastrand::Rng::with_seed(1).shuffle(&mut blocks),
            "pds" => blocks.sort_by_cached_key(|block| Reverse((block.rev, cid_of(&block.hash)))),
            other => panic!("no such order: {other}"),
        }
        blocks
    }

    /// As `getRepo` gives it: whole, or the blocks added after the revision `since`.
    pub fn export(&mut self, since: Option<&str>) -> Bytes {
        if let Some(since) = since {
            let newer = self.blocks("pds").into_iter().take_while(|block| tid(block.rev).as_str() > since);
            return car(&self.commit.hash, newer).into();
        }
        let whole = self.exported.take().unwrap_or_else(|| car(&self.commit.hash, self.blocks("pds")).into());
        self.exported = Some(whole.clone());
        whole
    }
}
