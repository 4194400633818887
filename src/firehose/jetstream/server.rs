//! Opens a connection to one instance of Jetstream, in the protocol that its URL names.

use super::dictionary::Dictionary;
use crate::atproto::frame::MAX_FRAME_BYTES;
use crate::net::Fault;
use crate::net::stream::{Socket, StreamUrl, Streams};
use serde_json::json;
use std::sync::Arc;

/// Proxies refuse a long URL. The older protocol takes more in a message, and beyond that all accounts are asked for.
const MOST_ACCOUNTS_IN_URL: usize = 100;
const MOST_ACCOUNTS: usize = 10_000;

/// What a connection asks for. An empty list stands for all.
pub struct Request<'a> {
    pub cursor: Option<i64>,
    pub collections: &'a [String],
    pub accounts: &'a [String],
}

pub struct Server {
    pub url: StreamUrl,
    pub dictionary: Option<Arc<Dictionary>>,
    /// Its compression has failed, and is not tried again.
    is_plain: bool,
}

impl Server {
    /// `older_dictionary` is for the older protocol, whose servers hand none out.
    pub fn new(url: StreamUrl, older_dictionary: Option<Arc<Dictionary>>) -> Self {
        Self { dictionary: older_dictionary.filter(|_| url.is_older_jetstream()), url, is_plain: false }
    }

    pub fn stop_compressing(&mut self) {
        (self.dictionary, self.is_plain) = (None, true);
    }

    pub async fn connect(&mut self, streams: &Streams, request: &Request<'_>) -> Result<Socket, Fault> {
        // The server may have a newer dictionary. If it refuses the one that it hands out too, none is used.
        for _ in 0..2 {
            if self.dictionary.is_none() && !self.is_plain && !self.url.is_older_jetstream() {
                let bytes = streams.jetstream_dictionary(&self.url).await.unwrap_or_default();
                self.dictionary = Dictionary::new(&bytes).ok().map(Arc::new);
            }
            match self.subscribe(streams, request).await {
                Err(fault) if fault.name() == "UnknownZstdDictionary" => self.dictionary = None,
                outcome => return outcome,
            }
        }
        self.subscribe(streams, request).await
    }

    async fn subscribe(&self, streams: &Streams, request: &Request<'_>) -> Result<Socket, Fault> {
        let says_hello = self.url.is_older_jetstream()
            && (MOST_ACCOUNTS_IN_URL + 1..=MOST_ACCOUNTS).contains(&request.accounts.len());
        let query = self.query(request, says_hello);
        let mut socket = streams.subscribe_to_json(&self.url, &query).await?;
        if says_hello {
            let payload = json!({
                "wantedCollections": request.collections,
                "wantedDids": request.accounts,
                "maxMessageSizeBytes": MAX_FRAME_BYTES,
            });
            let hello = json!({ "type": "options_update", "payload": payload }).to_string();
            socket.send_text(hello).await?;
        }
        Ok(socket)
    }

    fn query(&self, request: &Request, says_hello: bool) -> Vec<(&'static str, String)> {
        let is_older = self.url.is_older_jetstream();
        let (collections, accounts) =
            if is_older { ("wantedCollections", "wantedDids") } else { ("collections", "dids") };
        let mut query = vec![("maxMessageSizeBytes", MAX_FRAME_BYTES.to_string())];
        query.extend(request.cursor.map(|cursor| ("cursor", cursor.to_string())));
        query.extend(request.collections.iter().map(|name| (collections, name.clone())));
        if request.accounts.len() <= MOST_ACCOUNTS_IN_URL {
            query.extend(request.accounts.iter().map(|did| (accounts, did.clone())));
        }
        query.extend(says_hello.then(|| ("requireHello", "true".to_owned())));
        query.extend(self.dictionary.as_ref().map(|dictionary| match is_older {
            true => ("compress", "true".to_owned()),
            false => ("zstdDictionary", dictionary.id.to_string()),
        }));
        query
    }
}
