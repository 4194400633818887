//! Accepts connections within the server's limits, and routes their requests. No route writes a label or runs SQL.

use super::limiter::{client_of, is_local};
use super::refusal::Refusal;
use super::server::Server;
use super::{create_report, query, subscribe};
use crate::atproto::report::CREATE_REPORT;
use crate::store::issued_labels;
use anyhow::Result;
use axum::Json;
use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::json;
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const MAX_HEAD_BYTES: usize = 32 << 10;
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// For a connection that does not become a stream. It serves one request.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);
/// So many connections over the limit are told why, each within this time. Any more are just closed.
const REFUSALS_AT_ONCE: usize = 32;
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(1);

pub async fn accept(server: Arc<Server>, listener: TcpListener, most: usize) -> Result<()> {
    let [admitted, refused] = [most, REFUSALS_AT_ONCE].map(|permits| Arc::new(Semaphore::new(permits)));
    loop {
        let Ok((socket, peer)) = listener.accept().await else {
            // Out of descriptors, most likely. The connection waits in the kernel's queue.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let permit = |of: &Arc<Semaphore>| Arc::clone(of).try_acquire_owned().ok();
        if let Some((permit, is_admitted)) =
            permit(&admitted).zip(Some(true)).or_else(|| permit(&refused).zip(Some(false)))
        {
            server.context.job.spawn(converse(Arc::clone(&server), socket, peer.ip(), Arc::new(permit), is_admitted));
        }
    }
}

async fn converse(
    server: Arc<Server>,
    socket: TcpStream,
    peer: IpAddr,
    permit: Arc<OwnedSemaphorePermit>,
    is_admitted: bool,
) -> Result<()> {
    let answer = |request: hyper::Request<_>| {
        let (server, permit) = (Arc::clone(&server), Arc::clone(&permit));
        async move {
            let outcome = match is_admitted {
                true => route(&server, request.map(Body::new), peer, permit).await,
                false => Err(Refusal::unavailable("the labeler has too many connections; try again later")),
            };
            let mut response = outcome.into_response();
            let headers = response.headers_mut();
            headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
            headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
            headers.entry(header::CONNECTION).or_insert(HeaderValue::from_static("close"));
            Ok::<_, Infallible>(response)
        }
    };
    let _ = socket.set_nodelay(true);
    let connection =
        (http1::Builder::new().timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD_BYTES))
            .serve_connection(TokioIo::new(socket), hyper::service::service_fn(answer))
            .with_upgrades();
    // A client's fault is no fault of the job's.
    let _ = tokio::time::timeout(if is_admitted { CONNECTION_TIMEOUT } else { REFUSAL_TIMEOUT }, connection).await;
    Ok(())
}

async fn route(
    server: &Arc<Server>,
    request: Request,
    peer: IpAddr,
    permit: Arc<OwnedSemaphorePermit>,
) -> Result<Response, Refusal> {
    let (client, path) = (client_of(peer, request.headers()), request.uri().path().to_owned());
    let method = path.strip_prefix("/xrpc/");
    // Reports have limits of their own, and the user's health checks have none.
    if method != Some(CREATE_REPORT) && !(method == Some("_health") && is_local(client)) {
        let refuse = |wait| Refusal::too_many("too many requests from this address", wait);
        server.requests.admit(client, 1, Instant::now()).map_err(refuse)?;
    }
    let parameters: Vec<(String, String)> =
        url::form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes()).into_owned().collect();
    let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
    match method {
        Some("_health") if is_read => health(server).await,
        Some(query::METHOD) if is_read => query::answer(server, &parameters).await,
        Some(subscribe::METHOD) if is_read => subscribe::upgrade(server, request, &parameters, client, permit).await,
        Some(CREATE_REPORT) if request.method() == Method::POST => create_report::answer(server, request, client).await,
        Some("_health" | query::METHOD | subscribe::METHOD | CREATE_REPORT) => {
            Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "InvalidRequest", "this method takes another HTTP verb"))
        }
        Some(_) => {
            Err(Refusal::new(StatusCode::NOT_IMPLEMENTED, "MethodNotImplemented", "this labeler has no such method"))
        }
        None if path == "/" => {
            Ok(format!("This is the labeler {}. Its API is under /xrpc/.\n", server.signer.did).into_response())
        }
        None => Err(Refusal::new(StatusCode::NOT_FOUND, "NotFound", "this labeler's API is under /xrpc/")),
    }
}

async fn health(server: &Server) -> Result<Response, Refusal> {
    let Server { context, .. } = server;
    if context.store.busy_for() > context.settings.stuck_after {
        return Err(Refusal::unavailable("the labeler's database is stuck"));
    }
    context.store.try_read(issued_labels::head).await?;
    Ok(Json(json!({ "version": env!("CARGO_PKG_VERSION") })).into_response())
}
