//! One WebSocket connection to an event stream.

use super::connections::Open;
use super::hosts::Purpose;
use super::http::{Http, Request, redirect_of, within};
use super::sockets::StreamPermit;
use super::truncate::Truncating;
use super::urls::{origin_of, xrpc_url};
use super::{Fault, Urgency};
use crate::atproto::frame::MAX_FRAME_BYTES;
use bytes::Bytes;
use futures_util::{FutureExt, SinkExt, StreamExt};
use reqwest::{StatusCode, Upgraded};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::{client::generate_key, derive_accept_key};
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};
use url::Url;

/// What comes after a silence of this length on a stream that has caught up is live.
pub const SILENCE: Duration = Duration::from_millis(500);
/// How many messages to take from the socket at once.
pub const MOST_MESSAGES: usize = 256;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(8);
/// Pings that were read this close together have waited in a buffer, and say nothing of their interval.
const READ_TOGETHER: Duration = Duration::from_millis(50);
const PINGS_PER_TIMEOUT: u32 = 3;
/// Some servers answer no ping and send their own, this often unless they have shown otherwise.
const THEIR_PING_INTERVAL: Duration = Duration::from_secs(60);
const JETSTREAM_PATH: &str = "/xrpc/network.bsky.jetstream.subscribeEvents";
const OLDER_JETSTREAM_PATH: &str = "/subscribe";
const DICTIONARY_METHOD: &str = "network.bsky.jetstream.getZstdDictionary";
const MAX_DICTIONARY_BYTES: usize = 4 << 20;
/// The stream can do without a dictionary, so it does not wait long for one.
const DICTIONARY_TIMEOUT: Duration = Duration::from_secs(3);

/// A stream's address. It holds the `http` or `https` form, and shows the `ws` or `wss` one.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct StreamUrl(Url);

impl StreamUrl {
    /// Takes a `ws`, `wss`, `http` or `https` URL, with or without the path of `method`.
    pub fn parse(text: &str, method: &str) -> Option<Self> {
        let mut url = as_http(Url::parse(text).ok()?)?;
        url.set_fragment(None);
        let path = url.path().trim_end_matches('/');
        let base = path.strip_suffix(method).map_or(path, |rest| rest.trim_end_matches('/'));
        let base = base.strip_suffix("/xrpc").unwrap_or(base).to_owned();
        url.set_path(&base);
        Some(Self(xrpc_url(&url, method, [])))
    }

    /// Takes a URL with the path of either of Jetstream's protocols.
    pub fn parse_jetstream(text: &str) -> Option<Self> {
        let mut url = as_http(Url::parse(text).ok()?)?;
        let path = url.path().trim_end_matches('/').to_owned();
        url.set_path(&path);
        url.set_query(None);
        url.set_fragment(None);
        Some(Self(url)).filter(Self::is_jetstream)
    }

    pub fn is_jetstream(&self) -> bool {
        self.is_older_jetstream() || self.0.path().ends_with(JETSTREAM_PATH)
    }

    pub fn is_older_jetstream(&self) -> bool {
        self.0.path().ends_with(OLDER_JETSTREAM_PATH)
    }

    pub fn http(&self) -> &Url {
        &self.0
    }
}

impl std::fmt::Display for StreamUrl {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "ws{}", self.0.as_str().trim_start_matches("http"))
    }
}

fn as_http(mut url: Url) -> Option<Url> {
    let scheme = match url.scheme() {
        "ws" | "http" => "http",
        "wss" | "https" => "https",
        _ => return None,
    };
    url.set_scheme(scheme).ok()?;
    (url.username().is_empty() && url.password().is_none()).then_some(url)
}

pub struct Socket {
    inner: WebSocketStream<Truncating<Upgraded>>,
    timeout: Duration,
    /// The protocol's own streams are binary, and their text frames are ignored.
    takes_text: bool,
    /// Time spent listening since the last sign of life.
    listened: Duration,
    /// What `listened` was at the last ping.
    pinged_at: Duration,
    is_answered: bool,
    answers_pings: bool,
    /// When the server last sent a ping, and the longest time between two of them.
    last_ping: Option<Instant>,
    their_ping_interval: Option<Duration>,
    ended: Option<Fault>,
    _permit: StreamPermit<Open>,
}

/// Opens event streams.
#[derive(Clone)]
pub struct Streams {
    pub(super) http: Arc<Http>,
    /// How long a stream may ignore pings before it counts as dead.
    pub timeout: Duration,
}

impl Streams {
    /// With no cursor, the stream starts at the present.
    pub async fn subscribe(&self, stream: &StreamUrl, cursor: Option<i64>) -> Result<Socket, Fault> {
        self.subscribe_within(stream, cursor, HANDSHAKE_TIMEOUT.min(self.http.timeout)).await
    }

    /// For a further connection, which a server that is busy with the first may take long to accept.
    pub async fn subscribe_within(
        &self,
        stream: &StreamUrl,
        cursor: Option<i64>,
        limit: Duration,
    ) -> Result<Socket, Fault> {
        let mut url = stream.0.clone();
        url.set_query(cursor.map(|cursor| format!("cursor={cursor}")).as_deref());
        self.open(url, limit).await
    }

    /// For a stream whose messages may be text, as Jetstream's are.
    pub async fn subscribe_to_json(&self, stream: &StreamUrl, query: &[(&str, String)]) -> Result<Socket, Fault> {
        let mut url = stream.0.clone();
        for (name, value) in query {
            url.query_pairs_mut().append_pair(name, value);
        }
        let mut socket = self.open(url, HANDSHAKE_TIMEOUT.min(self.http.timeout)).await?;
        socket.takes_text = true;
        Ok(socket)
    }

    /// The zstd dictionary that a Jetstream of the newer protocol compresses with now.
    pub async fn jetstream_dictionary(&self, stream: &StreamUrl) -> Result<Vec<u8>, Fault> {
        let url = stream.0.join(DICTIONARY_METHOD).map_err(anyhow::Error::from)?;
        let request =
            Request { timeout: Some(DICTIONARY_TIMEOUT), ..Request::get(url, Purpose::Directory, Urgency::Now) };
        self.http.send(request).await?.bytes(MAX_DICTIONARY_BYTES).await
    }

    async fn open(&self, url: Url, limit: Duration) -> Result<Socket, Fault> {
        let (connection, permit) =
            timeout(limit, self.upgrade(url)).await.map_err(|_| Fault::Failed("the handshake timed out".into()))??;
        // One byte over the limit gets through, so that the reader can tell that a frame was cut.
        let longest = MAX_FRAME_BYTES + 1;
        let config = WebSocketConfig::default()
            .read_buffer_size(32 << 10)
            .max_message_size(Some(longest))
            .max_frame_size(Some(longest));
        Ok(Socket {
            inner: WebSocketStream::from_raw_socket(Truncating::new(connection, longest), Role::Client, Some(config))
                .await,
            timeout: self.timeout,
            takes_text: false,
            listened: Duration::ZERO,
            pinged_at: Duration::ZERO,
            is_answered: false,
            answers_pings: false,
            last_ping: None,
            their_ping_interval: None,
            ended: None,
            _permit: permit,
        })
    }

    /// The handshake goes through the HTTP client, so that the guard sees every address and redirect.
    async fn upgrade(&self, mut url: Url) -> Result<(Upgraded, StreamPermit<Open>), Fault> {
        let mut redirects = 0;
        loop {
            let (origin, key) = (origin_of(&url), generate_key());
            let (request, permit) = self.http.connections.for_stream(&url).await?;
            let request = request
                .header("connection", "Upgrade")
                .header("upgrade", "websocket")
                .header("sec-websocket-version", "13")
                .header("sec-websocket-key", &key);
            let response = within(Duration::MAX, &origin, request.send()).await.map_err(|fault| match fault {
                Fault::Failed(why) if why.contains("InvalidContentType") => {
                    Fault::Failed(format!("{origin} does not speak TLS; try ws:// for wss://"))
                }
                other => other,
            })?;
            if let Some(next) = redirect_of(&response, &mut redirects)? {
                let cursor = url.query().map(str::to_owned);
                url = as_http(next)
                    .ok_or_else(|| Fault::Refused(format!("{origin} redirects to something that is no stream")))?;
                // A redirect that dropped the cursor would skip labels without a word.
                url.set_query(cursor.as_deref());
            } else if response.status() != StatusCode::SWITCHING_PROTOCOLS {
                let mut fault = self.http.fault_of(response).await;
                if let Fault::Answered { detail, .. } = &mut fault {
                    detail.push_str(", not a WebSocket stream; check the host, and leave the path out");
                }
                return Err(fault);
            } else if response
                .headers()
                .get("sec-websocket-accept")
                .is_none_or(|accept| *accept != derive_accept_key(key.as_bytes()))
            {
                return Err(Fault::Failed(format!("{origin} got the WebSocket handshake wrong")));
            } else {
                return Ok((within(Duration::MAX, &origin, response.upgrade()).await?, permit));
            }
        }
    }
}

impl Socket {
    /// Waits up to `longest` for a message, then takes those that have arrived with it, up to `most`.
    /// No message means a quiet stream; an error means a dead one.
    pub async fn receive(&mut self, longest: Duration, most: usize) -> Result<Vec<Bytes>, Fault> {
        let mut messages = Vec::new();
        let deadline = tokio::time::Instant::now() + longest;
        while messages.is_empty() && self.ended.is_none() {
            let left = deadline.saturating_duration_since(tokio::time::Instant::now());
            let wait = left.min((self.pinged_at + self.timeout / PINGS_PER_TIMEOUT).saturating_sub(self.listened));
            match timeout(wait, self.inner.next()).await {
                Ok(event) => self.take(event, &mut messages),
                Err(_) => {
                    self.listened += wait;
                    self.ping_if_due().await;
                    if wait == left {
                        break;
                    }
                }
            }
        }
        let mut size = 0;
        while !messages.is_empty() && messages.len() < most && size < 1 << 20 && self.ended.is_none() {
            size += messages.last().map_or(0, Bytes::len);
            let Some(event) = self.inner.next().now_or_never() else { break };
            self.take(event, &mut messages);
        }
        match &self.ended {
            Some(fault) if messages.is_empty() => Err(fault.clone()),
            _ => Ok(messages),
        }
    }

    fn take(&mut self, event: Option<Result<Message, Error>>, messages: &mut Vec<Bytes>) {
        (self.listened, self.pinged_at) = (Duration::ZERO, Duration::ZERO);
        match event {
            Some(Ok(Message::Binary(bytes))) => {
                messages.push(bytes);
                self.is_answered = false;
            }
            Some(Ok(Message::Text(text))) if self.takes_text => {
                messages.push(Bytes::from(text));
                self.is_answered = false;
            }
            Some(Ok(Message::Pong(_))) => (self.is_answered, self.answers_pings) = (true, true),
            Some(Ok(Message::Ping(_))) => {
                let interval = self.last_ping.replace(Instant::now()).map(|last| last.elapsed());
                // The first may be a greeting, sent before the server turns to its backlog.
                self.is_answered |= interval.is_some();
                self.their_ping_interval = self.their_ping_interval.max(interval.filter(|span| *span > READ_TOGETHER));
            }
            Some(Ok(Message::Close(_))) | None => {
                self.ended = Some(Fault::Failed("the server closed the stream".into()))
            }
            Some(Ok(_)) => {}
            Some(Err(why)) => self.ended = Some(Fault::Failed(format!("the stream broke: {why}"))),
        }
    }

    /// Whether a pong, or a ping of the server's, has come since the last frame and the last call of `ping`.
    /// The server is then not blocked, and has sent all that it had ready.
    pub fn is_answered(&self) -> bool {
        self.is_answered
    }

    pub fn answers_pings(&self) -> bool {
        self.answers_pings
    }

    pub async fn ping(&mut self) {
        // A server that only sends pings is not held to answering this one.
        self.is_answered &= !self.answers_pings;
        self.send_ping().await;
    }

    pub async fn send_text(&mut self, text: String) -> Result<(), Fault> {
        match timeout(self.timeout, self.inner.send(Message::text(text))).await {
            Ok(sent) => sent.map_err(|why| Fault::Failed(format!("the stream broke: {why}"))),
            Err(_) => Err(Fault::Failed("the stream is dead: it takes no message".into())),
        }
    }

    async fn send_ping(&mut self) {
        // A connection that is broken shows that when it is read, after what it still holds.
        let _ = timeout(self.timeout / PINGS_PER_TIMEOUT, self.inner.send(Message::Ping(Bytes::new()))).await;
    }

    /// Some servers answer pings and some send them. Either is a sign of life.
    async fn ping_if_due(&mut self) {
        if self.listened < self.pinged_at + self.timeout / PINGS_PER_TIMEOUT {
            return;
        }
        self.pinged_at = self.listened;
        let two_missed = self.their_ping_interval.unwrap_or(THEIR_PING_INTERVAL) * 5 / 2;
        let limit = self.timeout / PINGS_PER_TIMEOUT * PINGS_PER_TIMEOUT;
        if self.listened >= if self.answers_pings { limit } else { limit.max(two_missed) } {
            self.ended = Some(Fault::Failed("the stream is dead: it answers no pings".into()));
        } else {
            self.send_ping().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_stream_is_the_same_stream() {
        for text in [
            "wss://Host.test",
            "https://host.test:443/",
            "wss://host.test/xrpc",
            "wss://host.test/xrpc/a.b.c/?cursor=5",
        ] {
            assert_eq!(StreamUrl::parse(text, "a.b.c").unwrap().to_string(), "wss://host.test/xrpc/a.b.c");
        }
        assert_eq!(
            StreamUrl::parse("ws://host.test:81/under", "a.b.c").unwrap().to_string(),
            "ws://host.test:81/under/xrpc/a.b.c"
        );
        assert_eq!(StreamUrl::parse("ftp://host.test", "a.b.c"), None);
    }
}
