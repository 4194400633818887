//! Everything that the network holds.

use crate::bulk::{self, Bulk};
use crate::faults::Fault;
use crate::labeler::Labeler;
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
    /// By DID and CID.
    pub blobs: HashMap<(String, String), Bytes>,
    /// By DID.
    pub labelers: HashMap<String, Labeler>,
    pub bulk: Bulk,
    pub faults: Vec<Fault>,
    pub requests: Vec<Value>,
    /// Requests by path, and answers with status 429 under "429". Unlike `requests`, never cut off.
    pub counts: HashMap<String, u64>,
    /// Whether each access token is still good.
    pub access_tokens: HashMap<String, bool>,
    pub refresh_tokens: Vec<String>,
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

    pub fn record(&self, uri: &str) -> Option<Record> {
        self.records.get(uri).cloned().or_else(|| bulk::record(&self.bulk, uri))
    }
}
