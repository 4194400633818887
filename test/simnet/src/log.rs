//! The frames of an event stream, and the commands that script any such stream.

use crate::data::{cbor, from_base64, to_ipld};
use crate::traffic::Traffic;
use bytes::Bytes;
use ipld_core::ipld::Ipld;
use serde_json::{Value, json};
use std::sync::Arc;
use tokio::sync::watch;

pub struct Log {
    /// The JSON of the commands that made and set the stream, merged.
    pub options: Value,
    pub entries: Vec<Entry>,
    pub head: i64,
    /// Connections opened before these counts rose are closed, or left open and dead.
    pub drops: u64,
    pub freezes: u64,
    pub connections: usize,
    /// Until then the server takes no request.
    pub blocked_until: Option<tokio::time::Instant>,
    pub changed: watch::Sender<()>,
}

pub struct Entry {
    pub seq: i64,
    pub frame: Payload,
    pub is_text: bool,
    pub in_live: bool,
    pub in_replay: bool,
    /// As scripted, so that they can be signed again.
    pub labels: Vec<Value>,
}

#[derive(Clone)]
pub enum Payload {
    Ready(Bytes),
    /// One of these events, put together when it is sent.
    Synthetic(Arc<Traffic>, usize),
}

impl Payload {
    pub fn into_bytes(self) -> Bytes {
        match self {
            Self::Ready(bytes) => bytes,
            Self::Synthetic(traffic, index) => traffic.frame(index).into(),
        }
    }
}

impl Entry {
    pub fn new(seq: i64, frame: Vec<u8>) -> Self {
        Self::of(seq, Payload::Ready(frame.into_boxed_slice().into()))
    }

    pub fn of(seq: i64, frame: Payload) -> Self {
        Self { seq, frame, is_text: false, in_live: true, in_replay: true, labels: Vec::new() }
    }
}

pub fn frame(header: &Value, body: &Ipld) -> Vec<u8> {
    [cbor(&to_ipld(header)), cbor(body)].concat()
}

impl Default for Log {
    fn default() -> Self {
        Self::new(json!({}))
    }
}

impl Log {
    pub fn new(options: Value) -> Self {
        let changed = watch::Sender::new(());
        Self {
            options,
            entries: Vec::new(),
            head: 0,
            drops: 0,
            freezes: 0,
            connections: 0,
            blocked_until: None,
            changed,
        }
    }

    pub fn next_seq(&self, script: &Value) -> i64 {
        script["seq"].as_i64().unwrap_or(self.head + 1)
    }

    pub fn add(&mut self, entry: Entry, script: &Value) {
        let (in_live, in_replay) = (script["skip_live"] != true, script["skip_replay"] != true);
        self.extend([Entry { in_live, in_replay, ..entry }]);
    }

    pub fn extend(&mut self, entries: impl IntoIterator<Item = Entry>) {
        let known = self.entries.len();
        self.entries.extend(entries);
        self.head = self.entries[known..].iter().map(|entry| entry.seq).fold(self.head, i64::max);
        self.changed.send_replace(());
    }

    pub fn drop_connections(&mut self) {
        self.drops += 1;
        self.changed.send_replace(());
    }

    /// As after losing its database.
    pub fn clear(&mut self) {
        self.entries = Vec::new();
        self.head = 0;
        self.drop_connections();
    }

    pub fn command(&mut self, name: &str, script: &Value) -> Value {
        match name {
            "add_frame" => {
                let bytes = script["base64"]
                    .as_str()
                    .map_or_else(|| frame(&script["header"], &to_ipld(&script["body"])), from_base64);
                let entry = Entry::new(self.next_seq(script), bytes);
                self.add(Entry { is_text: script["as_text"] == true, ..entry }, script);
            }
            "set_stream" => self.options.as_object_mut().unwrap().extend(script.as_object().unwrap().clone()),
            "drop_connections" => self.drop_connections(),
            "freeze_connections" => self.freezes += 1,
            "stream_state" => return json!({ "head": self.head, "connections": self.connections }),
            _ => panic!("no such command: {name}"),
        }
        self.changed.send_replace(());
        Value::Null
    }
}
