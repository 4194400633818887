//! `com.atproto.label.subscribeLabels`

use crate::data::to_ipld;
use crate::labeler::frame;
use crate::server::{Call, not_implemented};
use crate::world::Shared;
use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use serde_json::json;
use std::time::Duration;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::Role;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{CloseCode, Data, OpCode};
use tokio_tungstenite::tungstenite::protocol::frame::{CloseFrame, Frame};
use tokio_tungstenite::tungstenite::{Message, Result};

const FRAMES_AT_A_TIME: usize = 1000;
const PING_EVERY: Duration = Duration::from_millis(300);
const FROZEN_FOR: Duration = Duration::from_secs(300);

type Socket = WebSocketStream<TokioIo<Upgraded>>;

/// One client's place in the log.
struct Reader {
    world: Shared,
    did: String,
    next: usize,
    /// The log's length when the client connected: what lies before it is a replay.
    live_from: usize,
    drops: u64,
    freezes: u64,
}

pub fn subscribe(world: &Shared, did: &str, call: &Call, upgrade: Option<(String, OnUpgrade)>) -> Response {
    let Some((key, upgrade)) = upgrade.filter(|_| call.path == "/xrpc/com.atproto.label.subscribeLabels") else {
        return not_implemented();
    };
    let mut locked = world.lock();
    let labeler = locked.labelers.get_mut(did).unwrap();
    let (live_from, is_inclusive) = (labeler.log.len(), labeler.options["inclusive"] == true);
    let (next, refusal) = match call.parameter("cursor").map(str::parse::<i64>) {
        None => (live_from, None),
        Some(Err(_)) => (0, Some(("InvalidRequest", "Invalid com.atproto.label.subscribeLabels params"))),
        Some(Ok(cursor)) if cursor > labeler.head => (0, Some(("FutureCursor", "Cursor in the future."))),
        Some(Ok(cursor)) => (
            labeler.log.iter().position(|entry| entry.seq + i64::from(is_inclusive) > cursor).unwrap_or(live_from),
            None,
        ),
    };
    labeler.connections += 1;
    let mut reader = Reader {
        world: world.clone(),
        did: did.to_owned(),
        next,
        live_from,
        drops: labeler.drops,
        freezes: labeler.freezes,
    };
    tokio::spawn(async move {
        let Ok(connection) = upgrade.await else { return };
        let mut socket = WebSocketStream::from_raw_socket(TokioIo::new(connection), Role::Server, None).await;
        // An error means that the client has gone.
        let _ = if let Some((name, message)) = refusal {
            refuse(&mut socket, name, message).await
        } else {
            reader.serve(&mut socket).await
        };
    });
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

impl Reader {
    async fn serve(&mut self, socket: &mut Socket) -> Result<()> {
        let (mut changed, options) = {
            let labeler = &self.world.lock().labelers[&self.did];
            (labeler.changed.subscribe(), labeler.options.clone())
        };
        let is_deaf = options["flavor"] == "bsky-watch";
        let pace = options["replay_per_second"].as_u64().map(|rate| (rate as usize).div_ceil(100)).map(|at_a_time| {
            (at_a_time, Duration::from_secs_f64(at_a_time as f64 / options["replay_per_second"].as_f64().unwrap()))
        });
        let mut allowance = options["too_slow_after"].as_u64().map_or(usize::MAX, |frames| frames as usize);
        loop {
            let is_replay = self.next < self.live_from;
            let most = if is_replay {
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
                    () = tokio::time::sleep(PING_EVERY), if is_deaf => socket.send(Message::Ping(Bytes::new())).await?,
                }
                continue;
            };
            allowance -= if is_replay { frames.len() } else { 0 };
            for frame in frames {
                socket.feed(frame).await?;
            }
            socket.flush().await?;
            if allowance == 0 {
                return refuse(socket, "ConsumerTooSlow", "Stream consumer too slow").await;
            }
            if let Some((_, pause)) = pace.filter(|_| is_replay) {
                tokio::time::sleep(pause).await;
            }
        }
    }

    /// `None` at the end of the log. The error says whether the connection is frozen rather than dropped.
    fn take(&mut self, most: usize) -> Result<Option<Vec<Message>>, bool> {
        let labeler = &self.world.lock().labelers[&self.did];
        if labeler.drops != self.drops || labeler.freezes != self.freezes {
            return Err(labeler.freezes != self.freezes);
        }
        let is_replay = self.next < self.live_from;
        let end = (self.next + most).min(if is_replay { self.live_from } else { labeler.log.len() });
        let entries = &labeler.log[std::mem::replace(&mut self.next, end)..end];
        let sent = entries.iter().filter(|entry| if is_replay { entry.in_replay } else { entry.in_live });
        let message = |frame: &Bytes, kind| Message::Frame(Frame::message(frame.clone(), OpCode::Data(kind), true));
        Ok((!entries.is_empty()).then(|| {
            sent.map(|entry| message(&entry.frame, if entry.is_text { Data::Text } else { Data::Binary })).collect()
        }))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.world.lock().labelers.get_mut(&self.did).unwrap().connections -= 1;
    }
}
