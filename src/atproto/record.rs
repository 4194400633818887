//! A record that matches its CID. Nobody is obliged to validate records, so every field may be missing or absurd.

use super::Invalid;
use super::cid::Cid;
use super::datetime::Time;
use serde_json::Value;

pub const MAX_RECORD_BYTES: usize = 2 << 20;
/// The self-label of an account that asks not to be shown to logged-out readers.
pub const NO_UNAUTHENTICATED: &str = "!no-unauthenticated";

#[derive(Debug, Clone)]
pub struct Record {
    pub cid: String,
    pub value: Value,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RecordFault {
    #[error(transparent)]
    OverLimit(Invalid),
    #[error(transparent)]
    Corrupt(Invalid),
}

impl Record {
    /// `getRecord` may leave the CID out; then the record's own hash stands.
    pub fn checked(claimed_cid: Option<&str>, json: &str) -> Result<Self, RecordFault> {
        if json.len() > MAX_RECORD_BYTES {
            return Err(RecordFault::OverLimit(Invalid(format!(
                "the record is over the limit of {MAX_RECORD_BYTES} bytes"
            ))));
        }
        let value: Value = serde_json::from_str(json).map_err(|why| {
            if why.to_string().starts_with("recursion limit") {
                RecordFault::OverLimit(Invalid::new("the record's nesting is over the limit of 127 levels"))
            } else {
                RecordFault::Corrupt(Invalid(format!("the record is not JSON: {why}")))
            }
        })?;
        let cid = match claimed_cid.map(Cid::parse) {
            None => Cid::of_record(&value),
            Some(Ok(claimed)) if claimed.names(&value) => claimed,
            Some(_) => return Err(RecordFault::Corrupt(Invalid::new("the record does not match its CID"))),
        };
        Ok(Self { cid: cid.to_string(), value })
    }

    /// For a block that was checked against `cid`.
    pub fn from_block(cid: Cid, cbor: &[u8]) -> Result<Self, Invalid> {
        Self::from_json(cid.to_string(), &super::json::from_cbor(cbor)?)
    }

    /// For JSON that was checked before.
    pub fn from_json(cid: String, json: &str) -> Result<Self, Invalid> {
        Ok(Self { cid, value: serde_json::from_str(json).map_err(|why| Invalid(why.to_string()))? })
    }

    /// The text at a JSON pointer.
    pub fn text(&self, pointer: &str) -> Option<&str> {
        self.value.pointer(pointer)?.as_str()
    }

    /// A field, unless it is missing or null.
    pub fn field(&self, name: &str) -> Option<&Value> {
        self.value.get(name).filter(|value| !value.is_null())
    }

    pub fn self_labels(&self) -> Vec<&str> {
        super::items(&self.value["labels"]["values"]).filter_map(|label| label["val"].as_str()).collect()
    }

    pub fn hides_from_logged_out(&self) -> bool {
        self.self_labels().contains(&NO_UNAUTHENTICATED)
    }

    pub fn created_at(&self) -> Option<Time> {
        Time::parse(self.text("/createdAt")?).ok()
    }
}
