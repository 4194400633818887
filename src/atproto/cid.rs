//! Content identifiers, which let content from any server be checked.

use super::{Invalid, excerpt};
use base64::Engine;
use ciborium::Value as Cbor;
use ciborium_ll::{Encoder, Header};
use serde_json::Value as Json;
use sha2::{Digest, Sha256};

const SHA2_256: u64 = 0x12;
const DAG_CBOR: u64 = 0x71;
const RAW: u64 = 0x55;
const FLOAT_64: u8 = 0xfb;
pub(super) const LINK_TAG: u64 = 42;

/// Displays in its canonical form, which holds letters and digits only and so is safe in a path.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cid(cid::Cid);

impl Cid {
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        // The crate also finds a CID at the end of an IPFS URL.
        let parsed =
            (text.len() <= 256 && text.is_ascii() && !text.contains("/ipfs/")).then(|| text.parse().ok()).flatten();
        parsed.map(Self).ok_or_else(|| Invalid(format!("{} is not a CID", excerpt(text))))
    }

    /// Reads the binary form, and steps over it.
    pub fn read(bytes: &mut &[u8]) -> Result<Self, Invalid> {
        cid::Cid::read_bytes(bytes).map(Self).map_err(|_| Invalid::new("a CID is malformed"))
    }

    /// The CID of a record, from its JSON form.
    pub fn of_record(value: &Json) -> Self {
        Self::of_block(&dag_cbor(value))
    }

    /// Whether the JSON is that of the record with this CID, however its server has written the numbers.
    pub fn names(&self, value: &Json) -> bool {
        self.block_of(value).is_some()
    }

    /// The record's CBOR, if the JSON is that of the record with this CID.
    pub fn block_of(&self, value: &Json) -> Option<Vec<u8>> {
        Numbers::ALL.into_iter().map(|numbers| encode(value, numbers)).find(|cbor| Self::of_block(cbor) == *self)
    }

    pub fn of_blob(bytes: &[u8]) -> Self {
        Self::of_bytes(RAW, bytes)
    }

    fn of_block(cbor: &[u8]) -> Self {
        Self::of_bytes(DAG_CBOR, cbor)
    }

    fn of_bytes(codec: u64, bytes: &[u8]) -> Self {
        let hash =
            cid::multihash::Multihash::wrap(SHA2_256, &Sha256::digest(bytes)).expect("a SHA-256 fits a multihash");
        Self(cid::Cid::new_v1(codec, hash))
    }

    pub fn sha256(&self) -> Option<[u8; 32]> {
        let hash = self.0.hash();
        hash.digest().try_into().ok().filter(|_| hash.code() == SHA2_256)
    }
}

impl std::fmt::Display for Cid {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// The data model has no floats, but records do, and JSON does not say whether `2.0` was one.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Numbers {
    /// A whole number is an integer.
    Usual,
    /// What is written as a float is one, as Python has it.
    AsWritten,
    /// Whole numbers are floats beyond 2^53, as JavaScript has it.
    JavaScript,
    /// As usual, but from an encoder that shortens floats, which DAG-CBOR forbids.
    Shortened,
}

impl Numbers {
    const ALL: [Self; 4] = [Self::Usual, Self::AsWritten, Self::JavaScript, Self::Shortened];

    fn read(self, number: &serde_json::Number) -> Cbor {
        let float = number.as_f64().unwrap_or_default();
        let is_safe = float.abs() < 2f64.powi(53);
        match (number.as_i64(), number.as_u64()) {
            _ if self == Self::JavaScript && !is_safe => Cbor::Float(float),
            (Some(signed), _) => signed.into(),
            (_, Some(unsigned)) => unsigned.into(),
            _ if self != Self::AsWritten && float.fract() == 0.0 && is_safe => (float as i64).into(),
            _ => Cbor::Float(float),
        }
    }
}

pub fn dag_cbor(value: &Json) -> Vec<u8> {
    encode(value, Numbers::Usual)
}

fn encode(value: &Json, numbers: Numbers) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(value, numbers, &mut bytes);
    bytes
}

fn write(value: &Json, numbers: Numbers, out: &mut Vec<u8>) {
    let open = |header, out: &mut Vec<u8>| Encoder::from(out).push(header).expect("writing to memory cannot fail");
    match value {
        Json::Number(number) => match numbers.read(number) {
            // The library writes the shortest float that holds the value.
            Cbor::Float(float) if numbers != Numbers::Shortened => {
                out.extend([FLOAT_64].into_iter().chain(float.to_be_bytes()))
            }
            number => write_leaf(&number, out),
        },
        Json::Array(items) => {
            open(Header::Array(Some(items.len())), out);
            items.iter().for_each(|item| write(item, numbers, out));
        }
        Json::Object(map) => match link_or_bytes(map) {
            Some(leaf) => write_leaf(&leaf, out),
            None => {
                let mut entries: Vec<_> = map.iter().collect();
                entries.sort_unstable_by_key(|&(key, _)| (key.len(), key));
                open(Header::Map(Some(entries.len())), out);
                for (key, value) in entries {
                    write_leaf(key, out);
                    write(value, numbers, out);
                }
            }
        },
        Json::Null | Json::Bool(_) | Json::String(_) => write_leaf(value, out),
    }
}

fn write_leaf(leaf: &impl serde::Serialize, out: &mut Vec<u8>) {
    ciborium::into_writer(leaf, out).expect("writing to memory cannot fail");
}

fn link_or_bytes(map: &serde_json::Map<String, Json>) -> Option<Cbor> {
    let (key, value) = map.iter().next().filter(|_| map.len() == 1)?;
    match (key.as_str(), value.as_str()?) {
        ("$link", text) => {
            let bytes = [&[0], &Cid::parse(text).ok()?.0.to_bytes()[..]].concat();
            Some(Cbor::Tag(LINK_TAG, Box::new(Cbor::Bytes(bytes))))
        }
        ("$bytes", text) => {
            base64::engine::general_purpose::STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok().map(Cbor::Bytes)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_matches_the_cid_that_its_server_gave_it() {
        for (json, cbor) in [
            ("1.5", "fb3ff8000000000000"),
            ("0.5625", "fb3fe2000000000000"),
            ("-122.41941550000001", "fbc05e9ad7b41bfbe0"),
            ("2.0", "02"),
            ("2.0", "fb4000000000000000"),
            ("-0.0", "fb8000000000000000"),
            ("10000000000000000", "1b002386f26fc10000"),
            ("10000000000000000", "fb4341c37937e08000"),
            ("1.5", "f93e00"),
        ] {
            let cid = Cid::of_block(&hex::decode(cbor).unwrap());
            assert!(cid.names(&serde_json::from_str(json).unwrap()), "{json}");
            assert!(!cid.names(&serde_json::json!(1.25)));
        }
    }
}
