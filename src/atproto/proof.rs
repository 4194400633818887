//! What shows that a commit's operations are its account's own: a signature, and the tree nodes that lead to each record.

use super::cbor::{Item, Reader};
use super::cid::Cid;
use super::key::PublicKey;
use super::syntax::Did;
use super::tree::{self, Commit, Found};
use super::{Invalid, car};
use std::sync::OnceLock;

/// Operations share the nodes near the root. Following them all may read this many times the CAR, and a little more.
const MAX_REREADING: usize = 32;
const REREADING_ALLOWANCE: usize = 4 << 20;

/// How a commit's check came out.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Valid,
    /// No key could be had, or a deletion came without the nodes that would show it.
    Unchecked,
    BadSignature,
    BadProof(Invalid),
    /// It is genuine, but no later than one that has been taken.
    Repeated,
}

impl Verdict {
    /// Why the commit must cause nothing.
    pub fn fault(&self) -> Option<&str> {
        match self {
            Self::Valid | Self::Unchecked => None,
            Self::BadSignature => Some("its signature is not by the account's key"),
            Self::Repeated => Some("its revision is no later than one that has come before"),
            Self::BadProof(why) => Some(why.0.as_str()),
        }
    }
}

/// What an operation says of the tree.
pub struct Claim {
    pub path: String,
    pub is_deleted: bool,
    pub cid: Option<Cid>,
}

/// The tree is followed as the frame is read, since its nodes are most of the frame and too large to keep.
#[derive(Debug)]
pub struct Proof {
    /// The signed block. It is empty if the event came without.
    pub commit: Vec<u8>,
    /// Whether the tree shows every operation, or else how it contradicts one.
    tree: Result<bool, Invalid>,
    /// The commit's revision and the one before it, as numbers that sort as they do.
    pub rev: Option<u64>,
    pub since: Option<u64>,
    /// It is set once the commit has been checked.
    pub verdict: OnceLock<Verdict>,
}

impl Proof {
    /// `blocks` are the checked blocks of `car`, sorted by CID. `rev` and `since` are the event's.
    pub fn read(
        car: &[u8],
        blocks: &[(Cid, &[u8])],
        did: &Did,
        [rev, since]: [Option<&str>; 2],
        claims: impl Iterator<Item = Claim>,
    ) -> Self {
        let commit = car::root_of(car).and_then(|root| block_in(blocks, &root));
        let room = car.len() * MAX_REREADING + REREADING_ALLOWANCE;
        let tree = match commit {
            Some(commit) => root_in(commit, did, rev).and_then(|root| follow(root, blocks, claims, room)),
            None => Err(Invalid::new("it comes without its signed block")),
        };
        Self {
            commit: commit.unwrap_or_default().to_vec(),
            tree,
            rev: rev.and_then(tid_number),
            since: since.and_then(tid_number),
            verdict: OnceLock::new(),
        }
    }

    /// With no key the tree proves nothing, so it is not held against the commit either.
    pub fn check(&self, key: Option<&PublicKey>) -> Verdict {
        let Some(key) = key else { return Verdict::Unchecked };
        let is_signed = || Commit::decode(&self.commit).is_ok_and(|commit| key.verifies(&commit.signed, &commit.sig));
        match &self.tree {
            Err(why) => Verdict::BadProof(why.clone()),
            Ok(_) if !is_signed() => Verdict::BadSignature,
            Ok(true) => Verdict::Valid,
            Ok(false) => Verdict::Unchecked,
        }
    }
}

fn block_in<'a>(blocks: &[(Cid, &'a [u8])], wanted: &Cid) -> Option<&'a [u8]> {
    blocks.binary_search_by(|(cid, _)| cid.cmp(wanted)).ok().map(|index| blocks[index].1)
}

/// The root of the tree that a commit signs, if it is the commit that its event speaks of.
fn root_in(commit: &[u8], did: &Did, rev: Option<&str>) -> Result<Cid, Invalid> {
    let [own_did, own_rev, root] = Reader(commit).fields(["did", "rev", "data"])?;
    if own_did.and_then(Item::text) != Some(did.as_str()) {
        return Err(Invalid::new("its signed block is another account's"));
    }
    if rev.is_some() && own_rev.and_then(Item::text) != rev {
        return Err(Invalid::new("its signed block is of another revision"));
    }
    root.and_then(Item::link).ok_or_else(|| Invalid::new("its signed block names no tree"))
}

fn follow(
    root: Cid,
    blocks: &[(Cid, &[u8])],
    claims: impl Iterator<Item = Claim>,
    mut room: usize,
) -> Result<bool, Invalid> {
    let mut is_whole = true;
    for Claim { path, is_deleted, cid } in claims {
        let found = tree::find(root, path.as_bytes(), |cid| {
            let node = block_in(blocks, cid)?;
            room = room.checked_sub(node.len())?;
            Some(node)
        })?;
        match found {
            Found::Absent if is_deleted => {}
            // Older hosts send only the nodes that have changed, and those need not reach where the record was.
            Found::Unknown if is_deleted => is_whole = false,
            Found::Record(_) if is_deleted => return Err(Invalid(format!("{path} is still in its signed tree"))),
            Found::Record(found) if Some(found) == cid => {}
            _ => return Err(Invalid(format!("its signed tree does not lead to the record {path}"))),
        }
    }
    Ok(is_whole)
}

fn tid_number(tid: &str) -> Option<u64> {
    let digit = |byte: u8| match byte {
        b'2'..=b'7' => Some(u64::from(byte - b'2')),
        b'a'..=b'z' => Some(u64::from(byte - b'a') + 6),
        _ => None,
    };
    tid.bytes().try_fold(0u64, |number, byte| Some(number.checked_mul(32)? + digit(byte)?)).filter(|_| tid.len() == 13)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::atproto::cid::dag_cbor;
    use base64::Engine;
    use base64::engine::general_purpose::STANDARD_NO_PAD;
    use serde_json::{Value, json};

    fn link(value: &Value) -> Value {
        json!({ "$link": Cid::of_record(value).to_string() })
    }

    fn entry(shared: usize, rest: &str, record: &Value, right: Value) -> Value {
        json!({ "p": shared, "k": { "$bytes": STANDARD_NO_PAD.encode(rest) }, "v": link(record), "t": right })
    }

    /// The tree has `a/2` and `a/6` at its root, `a/4` between them, and a node on the right that is not sent.
    fn shown(path: &str, record: Option<Value>) -> Result<bool, Invalid> {
        let middle = json!({ "l": null, "e": [entry(0, "a/4", &json!(4), Value::Null)] });
        let entries = [entry(0, "a/2", &json!(2), link(&middle)), entry(2, "6", &json!(6), link(&json!("not sent")))];
        let root = json!({ "l": null, "e": entries });
        let nodes = [&root, &middle].map(|node| (Cid::of_record(node), dag_cbor(node)));
        let mut blocks = Vec::from_iter(nodes.iter().map(|(cid, node)| (*cid, node.as_slice())));
        blocks.sort_unstable();
        let claim = Claim { path: path.into(), is_deleted: record.is_none(), cid: record.as_ref().map(Cid::of_record) };
        follow(Cid::of_record(&root), &blocks, std::iter::once(claim), usize::MAX)
    }

    #[test]
    fn a_record_is_proved_only_at_its_own_path() {
        for number in [2, 4, 6] {
            assert_eq!(shown(&format!("a/{number}"), Some(json!(number))), Ok(true));
        }
        for path in ["a/1", "a/2", "a/3", "a/7"] {
            assert!(shown(path, Some(json!(4))).is_err(), "{path}");
        }
    }

    #[test]
    fn a_deletion_is_proved_contradicted_or_left_open() {
        assert_eq!([shown("a/1", None), shown("a/5", None), shown("a/7", None)], [Ok(true), Ok(true), Ok(false)]);
        assert!(shown("a/4", None).is_err());
    }

    #[test]
    fn the_signed_block_must_be_the_events_own() {
        let commit = dag_cbor(&json!({ "did": "did:plc:a", "rev": "b", "data": link(&json!(1)) }));
        let is_own = |did: &str, rev: &str| root_in(&commit, &Did::parse(did).unwrap(), Some(rev)).is_ok();
        assert!(is_own("did:plc:a", "b") && !is_own("did:plc:z", "b") && !is_own("did:plc:a", "c"));
    }

    #[test]
    fn revisions_sort_as_their_text_does() {
        assert!(tid_number("3lzzzzzzzzzz7") < tid_number("3lzzzzzzzzzza"));
        assert_eq!(["2222222222232", "short", "zzzzzzzzzzzzz"].map(tid_number), [Some(32), None, None]);
    }
}
