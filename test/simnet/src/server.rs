//! What every service does with a request: log it, apply rate limits and faults, then answer in its role.

use crate::stream::Source;
use crate::world::Shared;
use crate::xrpc::respond;
use crate::{appview, control, faults, jetstream, ozone, pds, plc, stream, webhook};
use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use bytes::Bytes;
use serde_json::{Value, json};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use tokio::net::TcpSocket;
use tokio::task::AbortHandle;

const LOGGED_REQUESTS: usize = 100_000;

#[derive(Clone)]
pub enum Role {
    Control,
    Plc,
    Pds,
    AppView,
    /// The host of a `did:web`.
    Web,
    /// With its DID. It may be an Ozone too.
    Labeler(String),
    Webhook,
    Jetstream,
}

pub struct Service {
    role: Role,
    /// `None` while it is down.
    listening: Option<AbortHandle>,
    /// Keeps its port while it is down, or a service of another network could take it and answer.
    holding: Option<AbortHandle>,
    pub latency: Duration,
    pub limit: Option<Limit>,
}

impl Service {
    pub fn is_down(&self) -> bool {
        self.listening.is_none()
    }
}

/// A fixed window that opens with its first request, as on a PDS.
pub struct Limit {
    pub requests: u64,
    pub seconds: f64,
    pub used: u64,
    pub resets: f64,
}

pub struct Call {
    /// The URL of the service.
    pub service: String,
    pub path: String,
    pub query: Vec<(String, String)>,
    pub token: Option<String>,
    pub is_post: bool,
    pub headers: HeaderMap,
    /// Null unless it is JSON.
    pub body: Value,
    pub raw_body: Bytes,
}

pub fn ok(body: Value) -> Response {
    axum::Json(body).into_response()
}

pub fn error(status: u16, name: &str, message: &str) -> Response {
    (StatusCode::from_u16(status).unwrap(), axum::Json(json!({ "error": name, "message": message }))).into_response()
}

pub fn not_implemented() -> Response {
    error(501, "MethodNotImplemented", "Method Not Implemented")
}

pub fn epoch_seconds() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64()
}

/// Returns the new service's URL.
pub fn start(world: &Shared, role: Role) -> String {
    let (url, listening) = listen(world, role.clone(), 0);
    world.lock().services.insert(
        url.clone(),
        Service { role, listening: Some(listening), holding: None, latency: Duration::ZERO, limit: None },
    );
    url
}

/// A service that is down refuses connections, and breaks those that it has.
pub fn set_down(world: &Shared, url: &str, is_down: bool) {
    let mut locked = world.lock();
    let service = locked.services.get_mut(url).expect("a service's URL");
    let port = url.rsplit(':').next().unwrap().parse().unwrap();
    if is_down {
        service.listening.take().inspect(AbortHandle::abort);
        service.holding.get_or_insert_with(|| tokio::spawn(hold(port)).abort_handle());
    } else if service.listening.is_none() {
        service.holding.take().inspect(AbortHandle::abort);
        service.listening = Some(listen(world, service.role.clone(), port).1);
    }
}

fn bind(port: u16) -> std::io::Result<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind(([127, 0, 0, 1], port).into()).map(|()| socket)
}

/// The port is free only once the aborted listener has been dropped.
async fn hold(port: u16) {
    loop {
        match bind(port) {
            Ok(_held) => std::future::pending().await,
            Err(_) => tokio::time::sleep(Duration::from_millis(1)).await,
        }
    }
}

fn listen(world: &Shared, role: Role, port: u16) -> (String, AbortHandle) {
    let socket = bind(port).unwrap();
    let url = format!("http://{}", socket.local_addr().unwrap());
    let listener = socket.listen(1024).unwrap().tap_io(|connection| drop(connection.set_nodelay(true)));
    let (world, service) = (world.clone(), url.clone());
    let app =
        axum::Router::new().fallback(move |request| handle(world.clone(), role.clone(), service.clone(), request));
    (url, tokio::spawn(axum::serve(listener, app).into_future()).abort_handle())
}

async fn handle(world: Shared, role: Role, service: String, mut request: Request) -> Response {
    let target = request.uri().to_string();
    let [authorization, websocket_key] =
        ["authorization", "sec-websocket-key"].map(|name| Some(request.headers().get(name)?.to_str().ok()?.to_owned()));
    let upgrade = websocket_key.map(|key| (key, hyper::upgrade::on(&mut request)));
    let (head, body) = request.into_parts();
    let raw_body = to_bytes(body, usize::MAX).await.unwrap_or_default();
    let call = Call {
        service,
        path: head.uri.path().replace("%3A", ":"),
        query: url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes()).into_owned().collect(),
        token: authorization.map(|value| value.trim_start_matches("Bearer ").to_owned()),
        is_post: head.method == Method::POST,
        headers: head.headers,
        body: serde_json::from_slice(&raw_body).unwrap_or_default(),
        raw_body,
    };
    if matches!(role, Role::Control) {
        return control::answer(world, call).await;
    }

    let Some((latency, limit_headers, is_limited, fault)) = admit(&world, &call, &target) else {
        return Response::new(faults::broken_body(Vec::new()));
    };
    if !latency.is_zero() {
        tokio::time::sleep(latency).await;
    }
    if let Role::Labeler(did) = &role {
        let blocked_until = world.lock().labelers.get(did).and_then(|labeler| labeler.log.blocked_until);
        if let Some(until) = blocked_until {
            tokio::time::sleep_until(until).await;
        }
    }
    let answer = || match &role {
        _ if is_limited => error(429, "RateLimitExceeded", "Rate Limit Exceeded"),
        Role::Plc => plc::directory(&world.lock(), &call),
        Role::Web => plc::did_web(&world.lock(), &call),
        Role::Pds if call.method() == "com.atproto.sync.subscribeRepos" => {
            stream::subscribe(&world, Source::Firehose(call.service.clone()), &call, upgrade)
        }
        Role::Pds => pds::answer(&mut world.lock(), &call),
        Role::AppView => appview::answer(&world.lock(), &call),
        Role::Labeler(did) if call.method() == "com.atproto.label.subscribeLabels" => {
            stream::subscribe(&world, Source::Labeler(did.clone()), &call, upgrade)
        }
        Role::Labeler(did) if ozone::is_method(&call) && world.lock().ozones.contains_key(did) => {
            respond(ozone::direct(&mut world.lock(), did, &call))
        }
        Role::Labeler(_) => not_implemented(),
        Role::Webhook => webhook::answer(&mut world.lock(), &call),
        Role::Jetstream => jetstream::answer(&world, &call, upgrade),
        Role::Control => Response::new(Body::empty()),
    };
    let mut response = if let Some(fault) = fault { faults::apply(&fault, answer).await } else { answer() };
    for (name, value) in limit_headers {
        response.headers_mut().insert(name, HeaderValue::from_str(&value).unwrap());
    }
    response
}

type Admitted = (Duration, Vec<(&'static str, String)>, bool, Option<Value>);

fn admit(world: &Shared, call: &Call, target: &str) -> Option<Admitted> {
    let (mut world, now) = (world.lock(), epoch_seconds());
    let service = world.services.get_mut(&call.service).filter(|service| service.listening.is_some())?;
    let (latency, mut headers, mut is_limited) = (service.latency, Vec::new(), false);
    if let Some(limit) = &mut service.limit {
        if now >= limit.resets {
            (limit.used, limit.resets) = (0, now + limit.seconds);
        }
        limit.used += 1;
        is_limited = limit.used > limit.requests;
        headers = vec![
            ("ratelimit-limit", limit.requests.to_string()),
            ("ratelimit-remaining", limit.requests.saturating_sub(limit.used).to_string()),
            ("ratelimit-reset", limit.resets.floor().to_string()),
            ("ratelimit-policy", format!("{};w={}", limit.requests, limit.seconds)),
        ];
        headers.extend(is_limited.then(|| ("retry-after", (limit.resets - now).ceil().to_string())));
    }
    let name = if call.path.starts_with("/did:") { "did" } else { call.path.trim_start_matches("/xrpc/") };
    for name in std::iter::once(name).chain(is_limited.then_some("429")) {
        *world.counts.entry(name.to_owned()).or_default() += 1;
    }
    let target = target.replace("%3A", ":").replace("%2F", "/");
    let fault = faults::take(&mut world.faults, &call.service, &target);
    if world.requests.len() < LOGGED_REQUESTS {
        world.requests.push(json!({
            "service": call.service,
            "target": target,
            "token": call.token,
            "proxy": call.header("atproto-proxy"),
            "agent": call.header("user-agent"),
            "body": call.body,
            "at": now,
        }));
    }
    Some((latency, headers, is_limited, fault))
}
