//! Everything that the network holds.

use crate::bulk::{self, Bulk};
use crate::data::{split_uri, to_json};
use crate::encode::cid_of;
use crate::faults::Fault;
use crate::firehose::Firehose;
use crate::keys::Key;
use crate::labeler::Labeler;
use crate::log::Log;
use crate::ozone::Ozone;
use crate::repo::Repo;
use crate::server::Service;
use bytes::Bytes;
use serde_json::Value;
use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

#[derive(Clone, Default)]
pub struct Shared(Arc<Mutex<World>>);

impl Shared {
    pub fn lock(&self) -> MutexGuard<'_, World> {
        self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }
}

#[derive(Default)]
pub struct World {
    pub first_pds: String,
    /// By URL.
    pub services: HashMap<String, Service>,
    pub accounts: HashMap<String, Account>,
    pub handles: HashMap<String, String>,
    pub records: HashMap<String, Record>,
    /// By DID. A repository's synthetic records are here alone, and not in `records`.
    pub repos: HashMap<String, Repo>,
    /// By the URL of the PDS.
    pub firehoses: HashMap<String, Firehose>,
    /// By URL.
    pub jetstreams: HashMap<String, Log>,
    /// By DID and CID.
    pub blobs: HashMap<(String, String), Bytes>,
    /// By DID.
    pub labelers: HashMap<String, Labeler>,
    /// By DID, which is also that of a labeler.
    pub ozones: HashMap<String, Ozone>,
    /// What was posted to each webhook, by its URL.
    pub deliveries: HashMap<String, Vec<Value>>,
    pub bulk: Bulk,
    pub faults: Vec<Fault>,
    pub requests: Vec<Value>,
    /// Requests by path, and answers with status 429 under "429". Unlike `requests`, never cut off.
    pub counts: HashMap<String, u64>,
    /// Whether each access token is still good.
    pub access_tokens: HashMap<String, bool>,
    pub refresh_tokens: Vec<String>,
    /// The DID behind each access and refresh token.
    pub token_owners: HashMap<String, String>,
    pub serial: u64,
}

#[derive(Clone, Default)]
pub struct Account {
    pub handle: String,
    pub pds: String,
    /// `None` while it is active.
    pub status: Option<String>,
    pub password: Option<String>,
    /// Served in place of the usual DID document.
    pub document: Option<Value>,
    /// All else that commands gave it, such as `repo_key`, `created_at` and `followers`.
    pub traits: Value,
}

impl Account {
    pub fn signing_key(&self, did: &str) -> Key {
        let [curve, seed] = ["repo_curve", "repo_key"].map(|name| self.traits[name].as_str().unwrap_or_default());
        Key::new(curve, &format!("repository {did} {seed}"))
    }
}

#[derive(Clone)]
pub struct Record {
    pub current: Version,
    /// What the AppView shows: nothing, this version, or a stale one.
    pub on_appview: Option<Version>,
}

#[derive(Clone)]
pub struct Version {
    pub cid: String,
    pub value: Arc<Value>,
}

impl Version {
    pub fn new(value: Value) -> Self {
        Self { cid: crate::data::record_cid(&value), value: Arc::new(value) }
    }
}

impl World {
    pub fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub fn account(&self, did: &str) -> Option<Cow<'_, Account>> {
        self.accounts.get(did).map(Cow::Borrowed).or_else(|| bulk::account(&self.bulk, did).map(Cow::Owned))
    }

    /// For a handle or a DID.
    pub fn did_of<'a>(&'a self, name: &'a str) -> &'a str {
        self.handles.get(name).map_or(name, String::as_str)
    }

    pub fn signing_key(&self, did: &str) -> Key {
        self.account(did).unwrap_or_default().signing_key(did)
    }

    /// An empty one is made when it is first needed.
    pub fn repo(&mut self, did: &str) -> &mut Repo {
        if !self.repos.contains_key(did) {
            let repo = Repo::new(did, &self.signing_key(did));
            self.repos.insert(did.to_owned(), repo);
        }
        self.repos.get_mut(did).unwrap()
    }

    pub fn record(&self, uri: &str) -> Option<Record> {
        self.records.get(uri).cloned().or_else(|| bulk::record(&self.bulk, uri)).or_else(|| self.synthetic_record(uri))
    }

    fn synthetic_record(&self, uri: &str) -> Option<Record> {
        let (did, path) = split_uri(uri)?;
        let block = self.repos.get(did)?.tree.get(path)?;
        let value = to_json(serde_ipld_dagcbor::from_slice(&block.bytes).unwrap());
        let current = Version { cid: cid_of(&block.hash), value: Arc::new(value) };
        Some(Record { on_appview: Some(current.clone()), current })
    }
}
