//! A labeler's log of frames.

use crate::data::{cbor, iso, to_ipld};
use crate::keys::Key;
use bytes::Bytes;
use chrono::{FixedOffset, SecondsFormat, Utc};
use ipld_core::ipld::Ipld;
use serde_json::{Value, json};
use std::collections::HashMap;
use tokio::sync::watch;

const SIGNED_FIELDS: [&str; 8] = ["cid", "cts", "exp", "neg", "src", "uri", "val", "ver"];

pub struct Labeler {
    pub did: String,
    pub url: String,
    /// The JSON of the `labeler` commands, merged.
    pub options: Value,
    /// Oldest first.
    pub keys: Vec<Key>,
    pub log: Vec<Entry>,
    pub head: i64,
    /// Where in the log each `(src, uri, cid, val)` was last changed.
    latest: HashMap<String, usize>,
    /// Connections opened before these counts rose are closed, or left open and dead.
    pub drops: u64,
    pub freezes: u64,
    pub connections: usize,
    pub changed: watch::Sender<()>,
}

pub struct Entry {
    pub seq: i64,
    pub frame: Bytes,
    pub is_text: bool,
    pub in_live: bool,
    pub in_replay: bool,
    /// As scripted, so that they can be signed again.
    pub labels: Vec<Value>,
}

impl Entry {
    pub fn new(seq: i64, frame: Vec<u8>) -> Self {
        Self {
            seq,
            frame: frame.into_boxed_slice().into(),
            is_text: false,
            in_live: true,
            in_replay: true,
            labels: Vec::new(),
        }
    }
}

pub fn frame(header: &Value, body: &Ipld) -> Vec<u8> {
    [cbor(&to_ipld(header)), cbor(body)].concat()
}

/// Each label's `signature` says how it is signed: `valid` (the default), `none`, `forged`, `high_s`, or
/// `junk`, which is random and quick to make. A label that is no JSON object is sent as it is.
pub fn labels_frame(seq: i64, labels: &[Value], key: &Key) -> Vec<u8> {
    let sign = |label: &Value| {
        let Ipld::Map(mut fields) = to_ipld(label) else { return to_ipld(label) };
        fields.remove("signature");
        let signed = || {
            let present =
                fields.iter().filter(|(name, value)| SIGNED_FIELDS.contains(&name.as_str()) && **value != Ipld::Null);
            cbor(&Ipld::Map(present.map(|(name, value)| (name.clone(), value.clone())).collect()))
        };
        let signature = match label["signature"].as_str().unwrap_or("valid") {
            "none" => return Ipld::Map(fields),
            "forged" => Key::new("k256", "an intruder").sign(&signed()),
            "high_s" => key.with_high_s(key.sign(&signed())),
            "junk" => {
                let mut random = fastrand::Rng::with_seed(seq as u64);
                (0..64).map(|_| random.u8(..)).collect()
            }
            _ => key.sign(&signed()),
        };
        fields.insert("sig".into(), Ipld::Bytes(signature));
        Ipld::Map(fields)
    };
    let body =
        [("seq".into(), Ipld::Integer(seq.into())), ("labels".into(), Ipld::List(labels.iter().map(sign).collect()))];
    frame(&json!({ "op": 1, "t": "#labels" }), &Ipld::Map(body.into()))
}

impl Labeler {
    pub fn new(did: String, url: String, options: Value) -> Self {
        let keys = vec![Key::new(options["curve"].as_str().unwrap_or("k256"), &did)];
        let changed = watch::Sender::new(());
        Self {
            did,
            url,
            options,
            keys,
            log: Vec::new(),
            head: 0,
            latest: HashMap::new(),
            drops: 0,
            freezes: 0,
            connections: 0,
            changed,
        }
    }

    pub fn flavor(&self) -> &str {
        self.options["flavor"].as_str().unwrap_or("ozone")
    }

    pub fn key(&self) -> &Key {
        self.keys.last().unwrap()
    }

    /// Fills in what a script left out, as this kind of labeler would.
    fn complete(&self, mut label: Value) -> Value {
        let Some(fields) = label.as_object_mut() else { return label };
        let cts = match self.flavor() {
            "bsky-watch" => Utc::now()
                .with_timezone(&FixedOffset::east_opt(9 * 3600).unwrap())
                .to_rfc3339_opts(SecondsFormat::Secs, false),
            _ => iso(Utc::now()),
        };
        for (name, value) in [("ver", json!(1)), ("src", json!(self.did)), ("cts", json!(cts)), ("neg", json!(false))] {
            fields.entry(name).or_insert(value);
        }
        if self.flavor() != "skyware" && fields["neg"] == false {
            fields.remove("neg");
        }
        label
    }

    /// Adds one frame, and returns its labels as sent.
    pub fn add_labels(&mut self, labels: Vec<Value>, script: &Value) -> Vec<Value> {
        let labels: Vec<Value> = labels.into_iter().map(|label| self.complete(label)).collect();
        let seq = script["seq"].as_i64().unwrap_or(self.head + 1);
        if let ("ozone", [only]) = (self.flavor(), &labels[..]) {
            let key = json!([only["src"], only["uri"], only["cid"], only["val"], only["signature"]]).to_string();
            if let Some(superseded) = self.latest.insert(key, self.log.len()) {
                self.log[superseded].in_replay = false;
            }
        }
        let entry = Entry::new(seq, labels_frame(seq, &labels, self.key()));
        self.add(Entry { labels: labels.clone(), ..entry }, script);
        labels
    }

    pub fn add(&mut self, entry: Entry, script: &Value) {
        self.head = self.head.max(entry.seq);
        self.log.push(Entry {
            in_live: script["skip_live"] != true,
            in_replay: script["skip_replay"] != true,
            ..entry
        });
        self.changed.send_replace(());
    }

    /// Only @skyware/labeler leaves its old signatures stale.
    pub fn rotate_key(&mut self, curve: &str) {
        let key = Key::new(curve, &format!("{}{}", self.did, self.keys.len()));
        if self.flavor() != "skyware" {
            for entry in self.log.iter_mut().filter(|entry| !entry.labels.is_empty()) {
                entry.frame = labels_frame(entry.seq, &entry.labels, &key).into();
            }
        }
        self.keys.push(key);
    }

    /// As after losing its database.
    pub fn rebuild(&mut self) {
        (self.log, self.latest, self.head) = Default::default();
        self.drops += 1;
    }
}
