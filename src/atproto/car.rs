//! The CAR format: a header that names the root, then blocks, each behind its length and CID.
//!
//! The CAR crates copy every block, hide its offset, or keep all in memory, and the format is this small.

use super::Invalid;
use super::cbor::{Item, Reader};
use super::cid::Cid;
use sha2::{Digest, Sha256};

pub const MAX_SECTION_BYTES: u64 = 4 << 20;

pub fn cut_short() -> Invalid {
    Invalid::new("the CAR is truncated: it ends in the middle of a block")
}

/// The root that a header names.
pub fn root(header: &[u8]) -> Result<Cid, Invalid> {
    let not_a_car = || Invalid::new("it does not start with the header of a CAR of version 1");
    let [version, roots] = Reader(header).fields(["version", "roots"]).map_err(|_| not_a_car())?;
    let mut roots = Reader(roots.filter(|_| version.and_then(Item::integer) == Some(1)).ok_or_else(not_a_car)?.0);
    roots
        .array()
        .and_then(|_| roots.item())
        .ok()
        .and_then(Item::link)
        .ok_or_else(|| Invalid::new("the CAR's header names no root"))
}

/// The root of a CAR that is in memory.
pub fn root_of(car: &[u8]) -> Option<Cid> {
    let (length, rest) = unsigned_varint::decode::usize(car).ok()?;
    root(rest.get(..length)?).ok()
}

/// Splits a section into its CID and its data, if they match.
pub fn block(mut section: &[u8]) -> Result<(Cid, &[u8]), Invalid> {
    let cid = Cid::read(&mut section)?;
    match cid.sha256() {
        Some(digest) if digest[..] == Sha256::digest(section)[..] => Ok((cid, section)),
        Some(_) => Err(Invalid(format!("the block {cid} does not match its CID: it was altered"))),
        None => Err(Invalid(format!("the block {cid} is not hashed with SHA-256"))),
    }
}

/// The checked blocks of a CAR that is in memory.
pub fn blocks(mut car: &[u8]) -> Result<Vec<(Cid, &[u8])>, Invalid> {
    let mut sections = std::iter::from_fn(|| {
        let split = unsigned_varint::decode::usize(car).ok().and_then(|(length, rest)| rest.split_at_checked(length));
        let is_over = std::mem::replace(&mut car, split.map_or(&[], |(_, rest)| rest)).is_empty();
        (!is_over).then(|| split.map(|(section, _)| section).ok_or_else(cut_short))
    });
    // An oversized commit may come with no blocks at all, and so with no root.
    sections.next().transpose()?;
    sections.map(|section| block(section?)).collect()
}
