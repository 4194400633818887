//! One WebSocket connection to an event stream.

use super::http::{origin_of, redirect_of, within, xrpc_url};
use super::truncate::Truncating;
use super::{Fault, Net};
use crate::atproto::frame::MAX_FRAME_BYTES;
use bytes::Bytes;
use futures_util::{FutureExt, SinkExt, StreamExt};
use reqwest::{Method, StatusCode, Upgraded};
use std::time::Duration;
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::{client::generate_key, derive_accept_key};
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};
use url::Url;

/// Nothing says "caught up". A silence of this length is taken to.
pub const SILENCE: Duration = Duration::from_millis(500);
/// How many messages to take from the socket at once.
pub const MOST_MESSAGES: usize = 256;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(8);
const PINGS_PER_TIMEOUT: u32 = 3;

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
    ping_every: Duration,
    /// Time spent listening since the last sign of life, or the last ping.
    listened: Duration,
    unanswered_pings: u32,
    ended: Option<Fault>,
}

impl Net {
    /// With no cursor, the stream starts at the present.
    pub async fn subscribe(&self, stream: &StreamUrl, cursor: Option<i64>) -> Result<Socket, Fault> {
        let mut url = stream.0.clone();
        url.set_query(cursor.map(|cursor| format!("cursor={cursor}")).as_deref());
        let limit = HANDSHAKE_TIMEOUT.min(self.settings.request_timeout);
        let connection =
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
            ping_every: self.settings.stream_timeout / PINGS_PER_TIMEOUT,
            listened: Duration::ZERO,
            unanswered_pings: 0,
            ended: None,
        })
    }

    /// The handshake goes through the HTTP client, so that the guard sees every address and redirect.
    async fn upgrade(&self, mut url: Url) -> Result<Upgraded, Fault> {
        let mut redirects = 0;
        loop {
            let (origin, key) = (origin_of(&url), generate_key());
            let request = (self.http.prepare(Method::GET, &url)?)
                .header("connection", "Upgrade")
                .header("upgrade", "websocket")
                .header("sec-websocket-version", "13")
                .header("sec-websocket-key", &key);
            let response = within(HANDSHAKE_TIMEOUT, &origin, request.send()).await.map_err(|fault| match fault {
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
                return within(HANDSHAKE_TIMEOUT, &origin, response.upgrade()).await;
            }
        }
    }
}

impl Socket {
    /// Waits up to `patience` for a message, then takes those that have arrived with it, up to `most`.
    /// No message means a quiet stream; an error means a dead one.
    pub async fn receive(&mut self, patience: Duration, most: usize) -> Result<Vec<Bytes>, Fault> {
        let mut messages = Vec::new();
        let deadline = tokio::time::Instant::now() + patience;
        while messages.is_empty() && self.ended.is_none() {
            let left = deadline.saturating_duration_since(tokio::time::Instant::now());
            let wait = left.min(self.ping_every.saturating_sub(self.listened));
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
        (self.listened, self.unanswered_pings) = (Duration::ZERO, 0);
        match event {
            Some(Ok(Message::Binary(bytes))) => messages.push(bytes),
            Some(Ok(Message::Close(_))) | None => {
                self.ended = Some(Fault::Failed("the server closed the stream".into()))
            }
            Some(Ok(_)) => {}
            Some(Err(why)) => self.ended = Some(Fault::Failed(format!("the stream broke: {why}"))),
        }
    }

    /// Some servers answer pings and some send them. Either is a sign of life.
    async fn ping_if_due(&mut self) {
        if self.listened < self.ping_every {
            return;
        }
        self.listened = Duration::ZERO;
        self.unanswered_pings += 1;
        let is_dead = self.unanswered_pings >= PINGS_PER_TIMEOUT
            || !matches!(timeout(self.ping_every, self.inner.send(Message::Ping(Bytes::new()))).await, Ok(Ok(())));
        if is_dead {
            self.ended = Some(Fault::Failed("the stream is dead: it answers no pings".into()));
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
