//! The protocol's nouns, parsed once at the edge. Nothing here does I/O.

pub mod blob_ref;
pub mod car;
pub mod cbor;
pub mod cid;
pub mod datetime;
pub mod declaration;
pub mod did_document;
pub mod facets;
pub mod fixed_key;
pub mod frame;
pub mod jetstream;
pub mod json;
pub mod key;
pub mod label;
pub mod label_fields;
pub mod moderation;
pub mod proof;
pub mod record;
pub mod repo_event;
pub mod report;
pub mod service_token;
pub mod signing_key;
pub mod subject;
pub mod syntax;
pub mod tid;
pub mod tree;

use serde_json::Value;
use sha2::{Digest, Sha256};

/// Input that does not follow the protocol, and why.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);

impl Invalid {
    pub fn new(reason: impl Into<String>) -> Self {
        Self(reason.into())
    }
}

/// The first 8 bytes of the SHA-256 of `parts`. Stored in the tables, so it can never change.
pub fn fingerprint(parts: &[&[u8]]) -> i64 {
    let mut hasher = Sha256::new();
    for part in parts {
        hasher.update((part.len() as u32).to_le_bytes());
        hasher.update(part);
    }
    let digest: [u8; 32] = hasher.finalize().into();
    i64::from_le_bytes(std::array::from_fn(|i| digest[i]))
}

/// The items of a JSON array. Anything else has none.
pub fn items(list: &Value) -> impl DoubleEndedIterator<Item = &Value> + Clone {
    list.as_array().into_iter().flatten()
}

/// A stranger's text, cut short and quoted, for use in a message.
pub fn excerpt(text: &str) -> String {
    const LONGEST: usize = 200;
    match text.char_indices().nth(LONGEST) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn fingerprints_are_part_of_the_stored_format() {
        assert_eq!(super::fingerprint(&[b"did:plc:abc", b""]), -9211654624197590707);
    }
}
