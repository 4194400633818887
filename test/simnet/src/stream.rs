//! Serves a log over a WebSocket: `com.atproto.label.subscribeLabels` and `com.atproto.sync.subscribeRepos`.

use crate::data::to_ipld;
use crate::log::{Log, Payload, frame};
use crate::server::{Call, not_implemented};
use crate::world::{Shared, World};
use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use serde_json::json;
use std::time::Duration;
use tokio::time::Instant;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::Role;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{CloseCode, Data, OpCode};
use tokio_tungstenite::tungstenite::protocol::frame::{CloseFrame, Frame};
use tokio_tungstenite::tungstenite::{Error, Message, Result};

const FRAMES_AT_A_TIME: usize = 1000;
/// For a labeler that answers no pings, unless `ping_ms` says otherwise.
const PING_EVERY: Duration = Duration::from_secs(60);
/// A skyware labeler does nothing else for this long for each frame of a replay, unless `block_ms` says otherwise.
const BLOCKED_PER_FRAME: Duration = Duration::from_micros(80);
/// What gets out before it blocks.
const FRAMES_BEFORE_BLOCK: usize = 115;
/// How long a labeler's query for its first page takes, unless `first_page_ms` says otherwise.
const FIRST_PAGE_AFTER: Duration = Duration::from_millis(150);
const FROZEN_FOR: Duration = Duration::from_secs(300);

type Socket = WebSocketStream<TokioIo<Upgraded>>;

pub enum Source {
    /// By its DID.
    Labeler(String),
    /// By the URL of its PDS.
    Firehose(String),
}

impl Source {
    fn log<'a>(&self, world: &'a mut World) -> &'a mut Log {
        match self {
            Self::Labeler(did) => &mut world.labelers.get_mut(did).unwrap().log,
            Self::Firehose(url) => &mut world.firehoses.entry(url.clone()).or_default().log,
        }
    }
}

/// One client's place in the log.
struct Reader {
    world: Shared,
    source: Source,
    next: usize,
    /// The log's length when the client connected: what lies before it is a replay.
    live_from: usize,
    /// Whether its cursor lay before the oldest frame that is kept.
    is_outdated: bool,
    drops: u64,
    freezes: u64,
}

pub fn subscribe(world: &Shared, source: Source, call: &Call, upgrade: Option<(String, OnUpgrade)>) -> Response {
    let Some((key, upgrade)) = upgrade else { return not_implemented() };
    let mut locked = world.lock();
    let log = source.log(&mut locked);
    let (live_from, is_inclusive) = (log.entries.len(), log.options["inclusive"] == true);
    let first_from = |seq: i64| log.entries.iter().position(|entry| entry.seq >= seq).unwrap_or(live_from);
    let (asked, refusal) = match call.parameter("cursor").map(str::parse::<i64>) {
        None => (live_from, None),
        Some(Err(_)) => (0, Some(("InvalidRequest", format!("Invalid {} params", call.method())))),
        Some(Ok(cursor)) if cursor > log.head && log.options["flavor"] == "relay" => (live_from, None),
        Some(Ok(cursor)) if cursor > log.head => (0, Some(("FutureCursor", "Cursor in the future.".to_owned()))),
        Some(Ok(cursor)) => (first_from(cursor.saturating_add(i64::from(!is_inclusive))), None),
    };
    let next = asked.max(log.options["oldest"].as_i64().map_or(0, first_from));
    log.connections += 1;
    let (drops, freezes) = (log.drops, log.freezes);
    // A reader takes the lock when it is dropped.
    drop(locked);
    let mut reader =
        Reader { world: world.clone(), source, next, live_from, is_outdated: next > asked, drops, freezes };
    tokio::spawn(async move {
        let Ok(connection) = upgrade.await else { return };
        let mut socket = WebSocketStream::from_raw_socket(TokioIo::new(connection), Role::Server, None).await;
        // An error means that the client has gone.
        let _ = if let Some((name, message)) = refusal {
            refuse(&mut socket, name, &message).await
        } else {
            reader.serve(&mut socket).await
        };
    });
    accept(&key)
}

/// The answer to a WebSocket handshake.
pub fn accept(key: &str) -> Response {
    let response = Response::builder().status(101).header("upgrade", "websocket").header("connection", "Upgrade");
    response.header("sec-websocket-accept", derive_accept_key(key.as_bytes())).body(Body::empty()).unwrap()
}

async fn refuse(socket: &mut Socket, name: &str, message: &str) -> Result<()> {
    socket
        .send(Message::binary(frame(&json!({ "op": -1 }), &to_ipld(&json!({ "error": name, "message": message })))))
        .await?;
    socket.close(Some(CloseFrame { code: CloseCode::Policy, reason: name.into() })).await?;
    // Closing with unread input would reset the connection, and the client might miss the error.
    let _ = tokio::time::timeout(Duration::from_secs(5), socket.count()).await;
    Ok(())
}

/// Reading is what answers pings.
async fn pause(socket: &mut Socket, span: Duration, is_deaf: bool) -> Result<()> {
    let answer_pings = async {
        if is_deaf {
            std::future::pending::<()>().await;
        }
        while let Some(Ok(_)) = socket.next().await {}
    };
    tokio::time::timeout(span, answer_pings).await.map_or(Ok(()), |()| Err(Error::ConnectionClosed))
}

impl Reader {
    async fn serve(&mut self, socket: &mut Socket) -> Result<()> {
        let (mut changed, options) = {
            let mut world = self.world.lock();
            let log = self.source.log(&mut world);
            (log.changed.subscribe(), log.options.clone())
        };
        if self.is_outdated {
            let info = json!({ "name": "OutdatedCursor", "message": "Requested cursor exceeded limit. Possibly missing events" });
            socket.send(Message::binary(frame(&json!({ "op": 1, "t": "#info" }), &to_ipld(&info)))).await?;
        }
        let is_deaf = options["flavor"] == "bsky-watch";
        let pace = options["replay_per_second"].as_u64().map(|rate| (rate as usize).div_ceil(100)).map(|at_a_time| {
            (at_a_time, Duration::from_secs_f64(at_a_time as f64 / options["replay_per_second"].as_f64().unwrap()))
        });
        let millis = |name: &str| options[name].as_u64().map(Duration::from_millis);
        let pace =
            pace.or(millis("page_pause_ms").map(|pause| (options["page"].as_u64().unwrap_or(100) as usize, pause)));
        let ping_every = millis("ping_ms").unwrap_or(PING_EVERY);
        let backlog = self.live_from.saturating_sub(self.next);
        let mut block = (options["flavor"] == "skyware" && backlog > 0)
            .then(|| millis("block_ms").unwrap_or(BLOCKED_PER_FRAME * backlog as u32));
        let mut allowance = options["too_slow_after"].as_u64().map_or(usize::MAX, |frames| frames as usize);
        if backlog > 0 && block.is_none() && matches!(self.source, Source::Labeler(_)) {
            pause(socket, millis("first_page_ms").unwrap_or(FIRST_PAGE_AFTER), is_deaf).await?;
        }
        loop {
            let is_replay = self.next < self.live_from;
            let most = if block.is_some() {
                FRAMES_BEFORE_BLOCK
            } else if is_replay {
                pace.map_or(FRAMES_AT_A_TIME, |(at_a_time, _)| at_a_time).min(allowance)
            } else {
                FRAMES_AT_A_TIME
            };
            let frames = match self.take(most) {
                Ok(frames) => frames,
                Err(is_frozen) => {
                    tokio::time::sleep(if is_frozen { FROZEN_FOR } else { Duration::ZERO }).await;
                    return Ok(());
                }
            };
            let Some(frames) = frames else {
                tokio::select! {
                    _ = changed.changed() => {}
                    message = socket.next(), if !is_deaf => if !matches!(message, Some(Ok(_))) { return Ok(()) },
                    () = tokio::time::sleep(ping_every), if is_deaf => socket.send(Message::Ping(Bytes::new())).await?,
                }
                continue;
            };
            allowance -= if is_replay { frames.len() } else { 0 };
            for (payload, kind) in frames {
                socket.feed(Message::Frame(Frame::message(payload.into_bytes(), OpCode::Data(kind), true))).await?;
            }
            socket.flush().await?;
            if allowance == 0 {
                return refuse(socket, "ConsumerTooSlow", "Stream consumer too slow").await;
            }
            if let Some(block) = block.take() {
                let until = Instant::now() + block;
                self.source.log(&mut self.world.lock()).blocked_until = Some(until);
                tokio::time::sleep_until(until).await;
            }
            if let Some((_, span)) = pace.filter(|_| is_replay) {
                pause(socket, span, is_deaf).await?;
            }
        }
    }

    /// `None` at the end of the log. The error says whether the connection is frozen rather than dropped.
    fn take(&mut self, most: usize) -> Result<Option<Vec<(Payload, Data)>>, bool> {
        let mut world = self.world.lock();
        let log = self.source.log(&mut world);
        if log.drops != self.drops || log.freezes != self.freezes {
            return Err(log.freezes != self.freezes);
        }
        let is_replay = self.next < self.live_from;
        let end = (self.next + most).min(if is_replay { self.live_from } else { log.entries.len() });
        let entries = &log.entries[std::mem::replace(&mut self.next, end)..end];
        let sent = entries.iter().filter(|entry| if is_replay { entry.in_replay } else { entry.in_live });
        let frames = sent.map(|entry| (entry.frame.clone(), if entry.is_text { Data::Text } else { Data::Binary }));
        Ok((!entries.is_empty()).then(|| frames.collect()))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut world = self.world.lock();
        self.source.log(&mut world).connections -= 1;
    }
}
