//! A message of the `subscribeRepos` firehose.

use super::cbor::{Item, Reader};
use super::cid::Cid;
use super::datetime::Time;
use super::record::{MAX_RECORD_BYTES, Record};
use super::syntax::{Did, Handle};
use super::tree::split_path;
use super::{Invalid, car, excerpt, json};

/// Ops can share a block, so their records together are held to this many times their frame's size, and a little more.
const MAX_SHARING: usize = 4;
const SHARING_ALLOWANCE: usize = 64 << 10;

#[derive(Debug)]
pub struct RepoEvent {
    pub seq: i64,
    pub did: Did,
    /// When the host saw it, or else when we did.
    pub time: Time,
    pub change: Change,
    /// What was wrong with the first operation that could not be read, or whose record could not. The others count.
    pub fault: Option<Invalid>,
}

#[derive(Debug)]
pub enum Change {
    Commit(Vec<Op>),
    Identity {
        handle: Option<Handle>,
    },
    /// `active`, or why the account is not.
    Account {
        status: String,
    },
    /// The repository was replaced, without a word on what changed.
    Sync,
}

#[derive(Debug)]
pub struct Op {
    /// `create`, `update` or `delete`.
    pub action: &'static str,
    pub collection: String,
    pub rkey: String,
    pub cid: Option<Cid>,
    /// Checked against `cid`. An oversized commit comes without.
    pub cbor: Option<Vec<u8>>,
    /// The same record, if it has a JSON form.
    pub json: Option<String>,
}

impl Op {
    pub fn uri(&self, did: &Did) -> String {
        format!("at://{did}/{}/{}", self.collection, self.rkey)
    }

    pub fn record(&self) -> Option<Record> {
        Record::from_block(self.cid?, self.cbor.as_ref()?).ok()
    }
}

impl RepoEvent {
    /// Returns the message's `seq` even if the rest is unreadable or of a kind that is not known here.
    pub fn decode(kind: &str, body: &[u8]) -> (Option<i64>, Result<Option<Self>, Invalid>) {
        let names = ["seq", "repo", "did", "time", "blocks", "ops", "handle", "active", "status"];
        let [seq, repo, did, time, blocks, ops, handle, active, status] = match Reader(body).fields(names) {
            Ok(fields) => fields,
            Err(why) => return (None, Err(why)),
        };
        let seq = seq.and_then(Item::integer);
        let lacks = |field| Invalid(format!("the {kind} event has no {field}"));
        let read = || {
            let blocks = || car::blocks(blocks.and_then(Item::bytes).unwrap_or_default());
            let (mut fault, room) = (None, body.len() * MAX_SHARING + SHARING_ALLOWANCE);
            let change = match kind {
                "#commit" => Change::Commit(read_ops(ops.ok_or_else(|| lacks("ops"))?, blocks()?, room, &mut fault)?),
                "#sync" => blocks().map(|_| Change::Sync)?,
                "#identity" => Change::Identity {
                    handle: handle
                        .and_then(Item::text)
                        .filter(|text| *text != "handle.invalid")
                        .and_then(|text| Handle::parse(text).ok()),
                },
                "#account" => Change::Account {
                    status: match active.and_then(Item::boolean).ok_or_else(|| lacks("active"))? {
                        true => "active".into(),
                        false => status.and_then(Item::text).unwrap_or("inactive").chars().take(64).collect(),
                    },
                },
                _ => return Ok(None),
            };
            Ok(Some(Self {
                seq: seq.ok_or_else(|| lacks("seq"))?,
                did: Did::parse(repo.or(did).and_then(Item::text).ok_or_else(|| lacks("DID"))?)?,
                time: time.and_then(Item::text).and_then(|text| Time::parse(text).ok()).unwrap_or_else(Time::now),
                change,
                fault,
            }))
        };
        (seq, read())
    }
}

fn read_ops(
    ops: Item,
    mut blocks: Vec<(Cid, &[u8])>,
    mut room: usize,
    fault: &mut Option<Invalid>,
) -> Result<Vec<Op>, Invalid> {
    blocks.sort_unstable_by_key(|(cid, _)| *cid);
    let (mut reader, mut read) = (Reader(ops.0), Vec::new());
    for _ in 0..reader.array()? {
        match read_op(reader.item()?, &blocks, &mut room) {
            Ok(mut op) => {
                match op.cbor.as_deref().map(json::from_cbor).transpose() {
                    Ok(json) => op.json = json,
                    Err(why) => {
                        *fault = fault.take().or(Some(Invalid(format!("{}/{}: {why}", op.collection, op.rkey))))
                    }
                }
                read.push(op);
            }
            Err(why) => *fault = fault.take().or(Some(why)),
        }
    }
    Ok(read)
}

fn read_op(op: Item, blocks: &[(Cid, &[u8])], room: &mut usize) -> Result<Op, Invalid> {
    let [action, path, cid] = Reader(op.0).fields(["action", "path", "cid"])?;
    let (collection, rkey) = split_path(path.and_then(Item::text).unwrap_or_default())?;
    let named = action.and_then(Item::text).unwrap_or_default();
    let action = ["create", "update", "delete"].into_iter().find(|action| *action == named);
    let action = action.ok_or_else(|| Invalid(format!("the action {} is unknown", excerpt(named))))?;
    let cid = cid.and_then(Item::link).filter(|_| action != "delete");
    let cbor = cid.and_then(|cid| blocks.binary_search_by_key(&cid, |(cid, _)| *cid).ok()).map(|index| blocks[index].1);
    let size = cbor.map_or(0, <[u8]>::len);
    if size > MAX_RECORD_BYTES {
        return Err(Invalid(format!("{collection}/{rkey}: the record is over the limit of {MAX_RECORD_BYTES} bytes")));
    }
    *room = room.checked_sub(size).ok_or_else(|| {
        Invalid(format!("the commit's records are over the limit of {MAX_SHARING} times its own size"))
    })?;
    Ok(Op {
        action,
        collection: collection.to_owned(),
        rkey: rkey.to_owned(),
        cid,
        cbor: cbor.map(<[u8]>::to_vec),
        json: None,
    })
}
