//! `com.atproto.label.subscribeLabels`

use super::limiter::is_local;
use super::query::number;
use super::recent::frames_of;
use super::refusal::Refusal;
use super::server::Server;
use crate::atproto::label_fields::error_frame;
use crate::locks::lock;
use crate::store::issued_labels;
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::stream::SplitSink;
use futures_util::{SinkExt, StreamExt, TryFutureExt};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};

pub const METHOD: &str = "com.atproto.label.subscribeLabels";
/// How many numbers a consumer's page of the table spans.
const PAGE: i64 = 2000;
/// A consumer must take so many frames within this time.
const FRAMES_AT_ONCE: usize = 128;
const SEND_TIMEOUT: Duration = Duration::from_secs(10);
/// Keeps proxies from closing a quiet stream, and shows up a peer that is gone.
const PING_EVERY: Duration = Duration::from_secs(30);
const MAX_CLIENT_MESSAGE_BYTES: usize = 64 << 10;
const MAX_UNSENT_BYTES: usize = 4 << 20;

type Sink = SplitSink<WebSocketStream<TokioIo<Upgraded>>, Message>;

/// Why a stream is ended with an error frame.
struct StreamError(&'static str, &'static str);

/// `connection` is held for as long as the stream lasts.
pub async fn upgrade(
    server: &Arc<Server>,
    mut request: Request,
    parameters: &[(String, String)],
    client: IpAddr,
    connection: Arc<OwnedSemaphorePermit>,
) -> Result<Response, Refusal> {
    let wants_stream =
        request.headers().get(header::UPGRADE).is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(b"websocket"));
    let Some(key) = request.headers().get(header::SEC_WEBSOCKET_KEY).filter(|_| wants_stream) else {
        let why = "this is a WebSocket stream; a proxy in front of it must pass the Upgrade header on";
        return Err(Refusal::new(StatusCode::UPGRADE_REQUIRED, "UpgradeRequired", why));
    };
    let (accept, cursor) = (derive_accept_key(key.as_bytes()), number(parameters, "cursor")?);
    let stream = (Arc::clone(&server.streams).try_acquire_owned())
        .map_err(|_| Refusal::unavailable("the labeler has too many consumers; try again later"))?;
    let share =
        share_of(server, client).ok_or_else(|| Refusal::too_many("this address has too many streams", PING_EVERY))?;
    let head = server.context.store.try_read(issued_labels::head).await?;
    let (upgrading, server) = (hyper::upgrade::on(&mut request), Arc::clone(server));
    Arc::clone(&server.context.job).spawn(async move {
        if let Ok(upgraded) = upgrading.await {
            stream_to(&server, upgraded, cursor.unwrap_or(head), head).await;
        }
        drop((stream, share, connection));
        Ok(())
    });
    let headers =
        [(header::CONNECTION, "upgrade"), (header::UPGRADE, "websocket"), (header::SEC_WEBSOCKET_ACCEPT, &accept)];
    Ok((StatusCode::SWITCHING_PROTOCOLS, headers).into_response())
}

/// Counts a stream against its client, for as long as the result is held. A local one may be a proxy that names no client.
fn share_of(server: &Server, client: IpAddr) -> Option<Arc<()>> {
    let mut by_client = lock(&server.streams_by_client);
    by_client.retain(|_, streams| Arc::strong_count(streams) > 1);
    let streams = by_client.entry(client).or_default();
    (is_local(client) || Arc::strong_count(streams) <= server.most_streams_of_client).then(|| Arc::clone(streams))
}

async fn stream_to(server: &Server, upgraded: Upgraded, cursor: i64, head: i64) {
    let config = WebSocketConfig::default()
        .read_buffer_size(1 << 10)
        .write_buffer_size(64 << 10)
        .max_write_buffer_size(MAX_UNSENT_BYTES)
        .max_message_size(Some(MAX_CLIENT_MESSAGE_BYTES))
        .max_frame_size(Some(MAX_CLIENT_MESSAGE_BYTES));
    let (mut sink, mut received) =
        WebSocketStream::from_raw_socket(TokioIo::new(upgraded), Role::Server, Some(config)).await.split();
    // Reading is what answers pings and sees the close.
    let mut ignoring = std::pin::pin!(async { while let Some(Ok(_)) = received.next().await {} });
    let outcome = tokio::select! {
        _ = std::future::ready(()), if cursor > head => Err(StreamError("FutureCursor", "Cursor in the future.")),
        outcome = send_all(server, &mut sink, cursor), if cursor <= head => outcome,
        () = server.closing.cancelled() => Ok(()),
        () = &mut ignoring => return,
    };
    let close = async {
        let (code, reason) = match outcome {
            Ok(()) => (CloseCode::Away, ""),
            Err(StreamError(name, message)) => {
                sink.feed(Message::binary(error_frame(name, message))).await.ok()?;
                (CloseCode::Policy, name)
            }
        };
        sink.send(Message::Close(Some(CloseFrame { code, reason: reason.into() }))).await.ok()?;
        // Closing a socket with unread bytes would throw away what is still on its way.
        timeout(Duration::from_secs(1), ignoring).await.ok()
    };
    let _ = timeout(SEND_TIMEOUT, close).await;
}

/// Returns once the consumer is gone. The next frames are read while the last are sent.
async fn send_all(server: &Server, sink: &mut Sink, cursor: i64) -> Result<(), StreamError> {
    let (mut messages, mut cursor) = next_messages(server, cursor).await?;
    loop {
        match tokio::try_join!(send(sink, &messages), next_messages(server, cursor).map_err(Some)) {
            Ok(((), next)) => (messages, cursor) = next,
            Err(error) => return error.map_or(Ok(()), Err),
        }
    }
}

/// The frames after `cursor` and the `seq` that they lead to, or a ping if none comes for long.
async fn next_messages(server: &Server, cursor: i64) -> Result<(Vec<Message>, i64), StreamError> {
    let mut recent = server.recent.subscribe();
    let news = recent.wait_for(|recent| recent.head > cursor).map_ok(|recent| (recent.head, recent.after(cursor)));
    let Ok(Ok((head, shared))) = timeout(PING_EVERY, news).await else {
        return Ok((vec![Message::Ping(Bytes::new())], cursor));
    };
    let (frames, reached) = match shared {
        Some(frames) => (frames, head),
        None => read_page(server, cursor, head)
            .await
            .map_err(|_| StreamError("InternalServerError", "Cannot read labels."))?,
    };
    Ok((frames.into_iter().map(|(_, frame)| Message::Binary(frame)).collect(), reached))
}

/// The error is `None` if the consumer is gone.
async fn send(sink: &mut Sink, messages: &[Message]) -> Result<(), Option<StreamError>> {
    for some in messages.chunks(FRAMES_AT_ONCE) {
        let mut some = futures_util::stream::iter(some.iter().cloned().map(Ok));
        let sent = timeout(SEND_TIMEOUT, sink.send_all(&mut some)).await.map_err(|_| {
            tracing::info!("a consumer was too slow, and is cut off");
            StreamError("ConsumerTooSlow", "Stream consumer too slow.")
        })?;
        sent.map_err(|_| None)?;
    }
    Ok(())
}

async fn read_page(server: &Server, cursor: i64, head: i64) -> anyhow::Result<(Vec<(i64, Bytes)>, i64)> {
    let key = server.signer.key.clone();
    let read = move |db: &duckdb::Connection| {
        issued_labels::page(db, &key, cursor, head, PAGE).map(|(labels, reached)| (frames_of(&labels), reached))
    };
    server.context.store.read(read).await
}
