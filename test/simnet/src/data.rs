//! The data model: JSON, DAG-CBOR and CIDs. It uses other crates than the extension, so that each checks the other.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use cid::Cid;
use cid::multihash::Multihash;
use ipld_core::ipld::Ipld;
use serde_json::Value;
use sha2::{Digest, Sha256};

pub fn from_base64(text: &str) -> Vec<u8> {
    STANDARD_NO_PAD.decode(text.trim_end_matches('=')).expect("base 64")
}

pub fn to_ipld(value: &Value) -> Ipld {
    match value {
        Value::Null => Ipld::Null,
        Value::Bool(flag) => Ipld::Bool(*flag),
        Value::Number(number) => number.as_i128().map_or_else(|| Ipld::Float(number.as_f64().unwrap()), Ipld::Integer),
        Value::String(text) => Ipld::String(text.clone()),
        Value::Array(items) => Ipld::List(items.iter().map(to_ipld).collect()),
        Value::Object(map) => {
            match (value["$link"].as_str().and_then(|link| link.parse().ok()), value["$bytes"].as_str()) {
                (Some(cid), _) if map.len() == 1 => Ipld::Link(cid),
                (_, Some(bytes)) if map.len() == 1 => Ipld::Bytes(from_base64(bytes)),
                _ => Ipld::Map(map.iter().map(|(key, value)| (key.clone(), to_ipld(value))).collect()),
            }
        }
    }
}

pub fn cbor(value: &Ipld) -> Vec<u8> {
    serde_ipld_dagcbor::to_vec(value).unwrap()
}

fn cid(codec: u64, bytes: &[u8]) -> String {
    Cid::new_v1(codec, Multihash::wrap(0x12, &Sha256::digest(bytes)).unwrap()).to_string()
}

pub fn record_cid(value: &Value) -> String {
    cid(0x71, &cbor(&to_ipld(value)))
}

pub fn blob_cid(bytes: &[u8]) -> String {
    cid(0x55, bytes)
}

/// Letters and digits that look random and depend only on `seed`.
pub fn noise(seed: &str, length: usize) -> String {
    multibase::Base::Base32Lower.encode(Sha256::digest(seed))[..length].to_owned()
}

pub fn iso(time: chrono::DateTime<chrono::Utc>) -> String {
    time.to_rfc3339_opts(chrono::SecondsFormat::Millis, true)
}
