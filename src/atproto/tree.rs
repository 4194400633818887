//! A repository's signed commit, and the Merkle search tree that holds its records.

use super::cbor::{Item, Reader};
use super::cid::Cid;
use super::syntax::{Did, is_nsid, is_record_key};
use super::{Invalid, excerpt};
use sha2::{Digest, Sha256};
use std::cmp::Ordering;

const MAX_KEY_BYTES: usize = 1024;

pub struct Commit {
    pub did: Did,
    pub tree: Cid,
    pub sig: Vec<u8>,
    /// The commit without its signature.
    pub signed: Vec<u8>,
}

impl Commit {
    pub fn decode(block: &[u8]) -> Result<Self, Invalid> {
        let no_commit = || Invalid::new("its root is not a repository's commit");
        let [did, version, tree, sig] =
            Reader(block).fields(["did", "version", "data", "sig"]).map_err(|_| no_commit())?;
        let (Some(did), Some(2 | 3), Some(tree), Some(sig)) = (
            did.and_then(Item::text),
            version.and_then(Item::integer),
            tree.and_then(Item::link),
            sig.and_then(Item::bytes),
        ) else {
            return Err(no_commit());
        };
        let mut reader = Reader(block);
        let (fields, mut signed) = (reader.map()?, Vec::new());
        ciborium_ll::Encoder::from(&mut signed)
            .push(ciborium_ll::Header::Map(Some(fields - 1)))
            .map_err(|_| no_commit())?;
        for _ in 0..fields {
            let (key, value) = (reader.item()?, reader.item()?);
            if key.text() != Some("sig") {
                signed.extend([key.0, value.0].concat());
            }
        }
        Ok(Self { did: Did::parse(did)?, tree, sig: sig.to_vec(), signed })
    }
}

/// Splits `collection/rkey`.
pub fn split_path(path: &str) -> Result<(&str, &str), Invalid> {
    (path.split_once('/').filter(|(collection, rkey)| is_nsid(collection) && is_record_key(rkey)))
        .ok_or_else(|| Invalid(format!("{} is not a record's path", excerpt(path))))
}

/// The tree allows more than a record's path does, such as a hyphen in the last part of a collection's name.
pub fn check_key(key: &str) -> Result<(), Invalid> {
    let is_key = key.split_once('/').is_some_and(|(collection, rkey)| is_record_key(collection) && is_record_key(rkey));
    if is_key { Ok(()) } else { split_path(key).map(drop) }
}

/// How many levels above the bottom of the tree a key belongs.
pub fn layer_of(key: &[u8]) -> u32 {
    let digest: [u8; 32] = Sha256::digest(key).into();
    u128::from_be_bytes(std::array::from_fn(|index| digest[index])).leading_zeros() / 2
}

/// What a tree has at a path.
pub enum Found {
    Record(Cid),
    Absent,
    /// A node on the way is missing.
    Unknown,
}

/// Follows a path down a tree of which only some nodes are at hand. The tree's shape is its signer's own affair.
pub fn find<'a>(root: Cid, path: &[u8], mut block: impl FnMut(&Cid) -> Option<&'a [u8]>) -> Result<Found, Invalid> {
    let incomplete = || malformed("an entry is incomplete");
    let (mut cid, mut key) = (root, Vec::<u8>::new());
    while let Some(node) = block(&cid) {
        let [mut below, entries] = Reader(node).fields(["l", "e"])?;
        let mut entries = Reader(entries.ok_or_else(incomplete)?.0);
        key.clear();
        for _ in 0..entries.array()? {
            let [shared, rest, value, right] = entries.fields(["p", "k", "v", "t"])?;
            let shared = shared.and_then(Item::integer).and_then(|shared| usize::try_from(shared).ok());
            key.truncate(shared.filter(|shared| *shared <= key.len()).ok_or_else(incomplete)?);
            key.extend(rest.and_then(Item::bytes).ok_or_else(incomplete)?);
            match key.as_slice().cmp(path) {
                Ordering::Less => below = right,
                Ordering::Equal => return value.and_then(Item::link).map(Found::Record).ok_or_else(incomplete),
                Ordering::Greater => break,
            }
        }
        let Some(link) = below else { return Ok(Found::Absent) };
        cid = link.link().ok_or_else(incomplete)?;
    }
    Ok(Found::Unknown)
}

enum Step {
    /// With the layer that it must be on, unless it is the root.
    Node(Cid, Option<u32>),
    Record(Vec<u8>, Cid),
}

/// Goes through the records in the order of their paths, and checks the tree's shape on the way.
pub struct Walk {
    steps: Vec<Step>,
    last_path: Vec<u8>,
}

fn malformed(why: impl std::fmt::Display) -> Invalid {
    Invalid(format!("the repository's tree is malformed: {why}"))
}

impl Walk {
    pub fn new(root: Cid) -> Self {
        Self { steps: vec![Step::Node(root, None)], last_path: Vec::new() }
    }

    /// The next record's path and CID.
    pub fn next<E: From<Invalid>>(
        &mut self,
        mut block: impl FnMut(&Cid) -> Result<Vec<u8>, E>,
    ) -> Result<Option<(&str, Cid)>, E> {
        loop {
            match self.steps.pop() {
                None => return Ok(None),
                Some(Step::Node(cid, layer)) => {
                    let steps = open(&block(&cid)?, layer)
                        .map_err(|why| malformed(format_args!("in the node {cid}, {why}")))?;
                    self.steps.extend(steps.into_iter().rev());
                }
                Some(Step::Record(path, cid)) => {
                    if path <= self.last_path {
                        return Err(malformed(format_args!(
                            "{} is out of order",
                            excerpt(&String::from_utf8_lossy(&path))
                        ))
                        .into());
                    }
                    self.last_path = path;
                    let path = std::str::from_utf8(&self.last_path).map_err(|_| malformed("a path is not UTF-8"))?;
                    return Ok(Some((path, cid)));
                }
            }
        }
    }
}

fn open(node: &[u8], expected_layer: Option<u32>) -> Result<Vec<Step>, Invalid> {
    let incomplete = || Invalid::new("an entry is incomplete");
    let [left, entries] = Reader(node).fields(["l", "e"])?;
    let mut entries = Reader(entries.ok_or_else(incomplete)?.0);
    let (mut records, mut key, mut layer) = (Vec::new(), Vec::new(), expected_layer);
    for _ in 0..entries.array()? {
        let [shared, rest, value, right] = entries.fields(["p", "k", "v", "t"])?;
        let shared = shared.and_then(Item::integer).and_then(|shared| usize::try_from(shared).ok());
        key.truncate(shared.filter(|shared| *shared <= key.len()).ok_or_else(incomplete)?);
        key.extend(rest.and_then(Item::bytes).ok_or_else(incomplete)?);
        let own_layer = layer_of(&key);
        if key.len() > MAX_KEY_BYTES || *layer.get_or_insert(own_layer) != own_layer {
            return Err(Invalid(format!(
                "{} is on the wrong layer, or too long",
                excerpt(&String::from_utf8_lossy(&key))
            )));
        }
        records.push((Step::Record(key.clone(), value.and_then(Item::link).ok_or_else(incomplete)?), right));
    }
    if records.is_empty() && left.is_none() && expected_layer.is_some() {
        return Err(Invalid::new("there is nothing"));
    }
    let child = |link: Item| {
        let below = layer.map(|layer| layer.checked_sub(1).ok_or_else(|| Invalid::new("the bottom layer has a child")));
        Ok(Step::Node(link.link().ok_or_else(incomplete)?, below.transpose()?))
    };
    let rest = records.into_iter().flat_map(|(record, right)| [Ok(record)].into_iter().chain(right.map(child)));
    left.map(child).into_iter().chain(rest).collect()
}
