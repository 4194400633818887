//! A labeler: its keys, and the labels in its log.

use crate::data::{cbor, iso, to_ipld};
use crate::keys::Key;
use crate::log::{Entry, Log, Payload, frame};
use chrono::{FixedOffset, SecondsFormat, Utc};
use ipld_core::ipld::Ipld;
use serde_json::{Value, json};
use std::collections::HashMap;

const SIGNED_FIELDS: [&str; 8] = ["cid", "cts", "exp", "neg", "src", "uri", "val", "ver"];

pub struct Labeler {
    pub did: String,
    pub url: String,
    /// Oldest first.
    pub keys: Vec<Key>,
    pub log: Log,
    /// Where in the log each `(src, uri, cid, val)` was last changed.
    latest: HashMap<String, usize>,
}

/// Each label's `signature` says how it is signed: `valid` (the default), `none`, `forged`, `high_s`,
/// `junk`, which is random and quick to make, or `false_neg`, over a `neg: false` that is not sent, as Ozone's
/// earliest labels are. A label that is no JSON object is sent as it is.
pub fn labels_frame(seq: i64, labels: &[Value], key: &Key) -> Vec<u8> {
    let sign = |label: &Value| {
        let Ipld::Map(mut fields) = to_ipld(label) else { return to_ipld(label) };
        fields.remove("signature");
        let signed = || {
            let mut fields = fields.clone();
            fields.extend((label["signature"] == "false_neg").then(|| ("neg".into(), Ipld::Bool(false))));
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
        Self { did, url, keys, log: Log::new(options), latest: HashMap::new() }
    }

    pub fn flavor(&self) -> &str {
        self.log.options["flavor"].as_str().unwrap_or("ozone")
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
        let seq = self.log.next_seq(script);
        if let ("ozone", [only]) = (self.flavor(), &labels[..]) {
            let key = json!([only["src"], only["uri"], only["cid"], only["val"], only["signature"]]).to_string();
            if let Some(superseded) = self.latest.insert(key, self.log.entries.len()) {
                self.log.entries[superseded].in_replay = false;
            }
        }
        let entry = Entry::new(seq, labels_frame(seq, &labels, self.key()));
        self.log.add(Entry { labels: labels.clone(), ..entry }, script);
        labels
    }

    /// Only @skyware/labeler leaves its old signatures stale.
    pub fn rotate_key(&mut self, curve: &str) {
        let key = Key::new(curve, &format!("{}{}", self.did, self.keys.len()));
        if self.flavor() != "skyware" {
            for entry in self.log.entries.iter_mut().filter(|entry| !entry.labels.is_empty()) {
                entry.frame = Payload::Ready(labels_frame(entry.seq, &entry.labels, &key).into());
            }
        }
        self.keys.push(key);
    }

    pub fn command(&mut self, name: &str, script: &Value) -> Value {
        match name {
            "add_labels" => {
                let labels = script["labels"].as_array().unwrap();
                let frames = labels.chunks(if script["one_frame"] == true { labels.len() } else { 1 });
                return frames.flat_map(|labels| self.add_labels(labels.to_vec(), script)).collect();
            }
            "rotate_key" => self.rotate_key(script["curve"].as_str().unwrap_or("k256")),
            "rebuild" => {
                self.latest.clear();
                self.log.clear();
            }
            _ => return self.log.command(name, script),
        }
        Value::Null
    }
}
