//! The parts of a DID document, and of the PLC's audit log, that are used here.

use super::datetime::Time;
use super::key::PublicKey;
use super::syntax::{Did, Handle};
use super::{Invalid, items};
use serde_json::Value;

/// Each earlier key costs one more check of every forged label.
const MAX_EARLIER_KEYS: usize = 16;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DidDocument {
    /// Only a claim, until it resolves back to the DID.
    pub handle: Option<Handle>,
    pub pds: Option<String>,
    pub labeler: Option<String>,
    pub label_key: Option<PublicKey>,
    /// Signs the commits of its repository. Few are ever needed, so it is kept as its type and text.
    repo_key: Option<(String, String)>,
}

impl DidDocument {
    pub fn parse(did: &Did, document: &Value) -> Result<Self, Invalid> {
        if document["id"] != did.as_str() {
            return Err(Invalid(format!("the DID document is not that of {did}")));
        }
        let entry = |list: &str, fragment: &str| {
            let id =
                |entry: &Value| entry["id"].as_str().map(|id| id.strip_prefix(did.as_str()).unwrap_or(id).to_owned());
            items(&document[list]).find(|entry| id(entry).as_deref() == Some(fragment))
        };
        let service = |fragment| Some(entry("service", fragment)?["serviceEndpoint"].as_str()?.to_owned());
        let key = |fragment| {
            let method = entry("verificationMethod", fragment)?;
            Some((method["type"].as_str()?, method["publicKeyMultibase"].as_str()?))
        };
        Ok(Self {
            handle: items(&document["alsoKnownAs"])
                .find_map(|name| Handle::parse(name.as_str()?.strip_prefix("at://")?).ok()),
            pds: service("#atproto_pds"),
            labeler: service("#atproto_labeler"),
            label_key: key("#atproto_label").and_then(|(kind, text)| PublicKey::from_method(kind, text).ok()),
            repo_key: key("#atproto").map(|(kind, text)| (kind.to_owned(), text.to_owned())),
        })
    }

    pub fn pds_host(&self) -> Option<String> {
        host_of(self.pds.as_deref()?)
    }

    pub fn repo_key(&self) -> Result<PublicKey, Invalid> {
        let (kind, text) =
            self.repo_key.as_ref().ok_or_else(|| Invalid::new("the DID document has no #atproto key"))?;
        PublicKey::from_method(kind, text)
    }
}

/// With its port, if that is not the usual one.
pub fn host_of(endpoint: &str) -> Option<String> {
    let url = url::Url::parse(endpoint).ok()?;
    Some(url[url::Position::BeforeHost..url::Position::AfterPort].to_owned()).filter(|host| !host.is_empty())
}

/// When the directory took a `did:plc`'s first operation.
pub fn registration_in_audit_log(log: &Value) -> Option<Time> {
    items(log).filter_map(|entry| Time::parse(entry["createdAt"].as_str()?).ok()).min()
}

/// The label keys that a `did:plc` has had, newest first. A nullified operation was an intruder's.
pub fn label_keys_in_audit_log(log: &Value) -> Vec<PublicKey> {
    let mut keys = Vec::new();
    for entry in items(log).rev().filter(|entry| entry["nullified"] != true) {
        let key = entry["operation"]["verificationMethods"]["atproto_label"].as_str().map(PublicKey::from_multikey);
        if let Some(Ok(key)) = key
            && !keys.contains(&key)
            && keys.len() < MAX_EARLIER_KEYS
        {
            keys.push(key);
        }
    }
    keys
}
