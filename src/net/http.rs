//! HTTP requests: guarded, within each host's budget, and bounded in size, redirects and time.

use super::Urgency;
use super::budget::{FIRST_BACKOFF, Stated};
use super::connections::{Connection, Connections};
use super::guard::Guard;
use super::hosts::{Hosts, Purpose, Ticket};
use super::{Fault, origin_of};
use crate::atproto::datetime::Time;
use crate::atproto::frame::describe_notice;
use crate::host::descriptors;
use anyhow::Result;
use bytes::Bytes;
use reqwest::{Method, Response, StatusCode};
use serde_json::Value;
use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use tokio::time::timeout;
use url::Url;

pub const MAX_REDIRECTS: usize = 5;
const MAX_ERROR_BYTES: usize = 16 << 10;
/// Each this many bytes received earn a download another second.
const SLOWEST_BYTES_PER_SECOND: f64 = 50_000.0;
const TRIES_AFTER_429: usize = 3;
/// Sockets that were just closed are soon free, so a request that found no descriptor is tried again after these pauses.
const SHORTAGE_PAUSES: [Duration; 3] = [Duration::from_millis(50), Duration::from_millis(250), Duration::from_secs(1)];

pub struct Http {
    pub connections: Connections,
    pub hosts: Arc<Hosts>,
    pub timeout: Duration,
}

#[derive(Clone)]
pub struct Request<'a> {
    pub url: Url,
    pub purpose: Purpose,
    pub urgency: Urgency,
    /// Sent to the origin of `url` and to no other.
    pub token: Option<&'a str>,
    /// Likewise.
    pub header: Option<(&'static str, &'a str)>,
    /// Makes it a POST, which follows no redirect. Empty for no body.
    pub post: Option<String>,
    /// For a POST with no JSON: the type and bytes of its body.
    pub upload: Option<(&'static str, Bytes)>,
    /// Shortens `SKYWATCH_REQUEST_TIMEOUT`. Like that, it does not count the wait for a budget or a socket.
    pub timeout: Option<Duration>,
}

impl Request<'_> {
    pub fn get(url: Url, purpose: Purpose, urgency: Urgency) -> Self {
        Self { url, purpose, urgency, token: None, header: None, post: None, upload: None, timeout: None }
    }
}

/// The body of a successful answer.
pub struct Download {
    response: Response,
    origin: String,
    time_left: Duration,
    longest_pause: Duration,
    _held: Option<(Ticket, Connection)>,
}

impl Http {
    /// The same client, for a server that the user has named. Other requests still cannot be led to that server.
    pub fn trusting(&self, url: &Url, timeout: Duration) -> Self {
        self.under(self.connections.guard.trusting(url), timeout)
    }

    /// The same client, with no exception for any server that the settings name.
    pub fn trusting_none(&self) -> Self {
        self.under(self.connections.guard.trusting_none(), self.timeout)
    }

    fn under(&self, guard: Guard, timeout: Duration) -> Self {
        let connections = Connections { guard, pool: Arc::clone(&self.connections.pool) };
        Self { connections, hosts: Arc::clone(&self.hosts), timeout }
    }

    pub async fn send(&self, request: Request<'_>) -> Result<Download, Fault> {
        let mut url = request.url.clone();
        let limit = request.timeout.map_or(self.timeout, |limit| limit.min(self.timeout));
        let (mut redirects, mut refusals) = (0, 0);
        loop {
            self.connections.check(&url)?;
            let mut ticket = self.hosts.admit(&url, request.purpose, request.urgency).await?;
            let (response, connection) = self.exchange(&request, &url, limit).await?;
            let status = response.status();
            // A login has a budget of its own, which says nothing about other requests.
            if request.post.is_none() {
                let (is_refused, mut wait) = (status == StatusCode::TOO_MANY_REQUESTS, asked_wait(&response));
                match wait {
                    Some(wait) => ticket.ban(wait),
                    None if is_refused => wait = Some(ticket.back_off()),
                    None => ticket.end_backoff(),
                }
                ticket.settle(Some(&Stated::read(response.headers(), SystemTime::now())));
                if let Some(wait) = wait {
                    refusals += 1;
                    if refusals <= TRIES_AFTER_429 && is_refused {
                        continue;
                    }
                    return Err(throttled(&response, wait));
                }
                if let Some(next) = redirect_of(&response, &mut redirects)? {
                    url = next;
                    continue;
                }
            }
            if !status.is_success() {
                return Err(self.fault_of(response).await);
            }
            return Ok(Download::new(response, limit, Some((ticket, connection))));
        }
    }

    /// Sends the request to `url`, and waits for the head of the answer.
    async fn exchange(
        &self,
        request: &Request<'_>,
        url: &Url,
        limit: Duration,
    ) -> Result<(Response, Connection), Fault> {
        let attempt = async || {
            let connection = self.connections.to(url, request.urgency).await?;
            let mut builder = connection.request(if request.post.is_some() { Method::POST } else { Method::GET }, url);
            if let Some(token) = request.token.filter(|_| url.origin() == request.url.origin()) {
                builder = builder.bearer_auth(token);
            }
            if let Some((name, value)) = request.header.filter(|_| url.origin() == request.url.origin()) {
                builder = builder.header(name, value);
            }
            if let Some(json) = request.post.clone().filter(|json| !json.is_empty()) {
                builder = builder.header("content-type", "application/json").body(json);
            }
            if let Some((mime_type, bytes)) = request.upload.clone() {
                builder = builder.header("content-type", mime_type).body(bytes);
            }
            Ok((within(limit, &origin_of(url), builder.send()).await?, connection))
        };
        for pause in SHORTAGE_PAUSES {
            match attempt().await {
                Err(Fault::Shortage(_)) => Connections::close_all_idle(),
                outcome => return outcome,
            }
            tokio::time::sleep(pause).await;
        }
        attempt().await
    }

    /// What an unwanted answer means.
    pub async fn fault_of(&self, response: Response) -> Fault {
        let (host, status) = (origin_of(response.url()), response.status().as_u16());
        if let Some(wait) = asked_wait(&response).or((status == 429).then_some(FIRST_BACKOFF)) {
            return throttled(&response, wait);
        }
        let body: Value = Download::new(response, self.timeout, None).json(MAX_ERROR_BYTES).await.unwrap_or_default();
        let name = body["error"].as_str().unwrap_or_default();
        let notice = describe_notice(name, body["message"].as_str());
        Fault::Answered {
            host,
            status,
            name: name.to_owned(),
            detail: if notice.is_empty() { notice } else { format!(": {notice}") },
        }
    }
}

fn throttled(response: &Response, wait: Duration) -> Fault {
    let host = format!("{} (HTTP {})", origin_of(response.url()), response.status().as_u16());
    Fault::Throttled { host, until: Time::now().plus(wait) }
}

fn asked_wait(response: &Response) -> Option<Duration> {
    let stated = Stated::read(response.headers(), SystemTime::now());
    let wait = match response.status() {
        StatusCode::TOO_MANY_REQUESTS => stated.retry_after.or(stated.reset_in)?,
        StatusCode::SERVICE_UNAVAILABLE => stated.retry_after?,
        _ => return None,
    };
    Some(wait.max(Duration::from_millis(500)))
}

/// Where the answer points, if it is a redirect within the limit.
pub fn redirect_of(response: &Response, followed: &mut usize) -> Result<Option<Url>, Fault> {
    let location = response.headers().get("location").filter(|_| response.status().is_redirection());
    let Some(next) = location.and_then(|location| response.url().join(location.to_str().ok()?).ok()) else {
        return Ok(None);
    };
    *followed += 1;
    if *followed > MAX_REDIRECTS {
        return Err(Fault::Refused(format!(
            "{} is over the limit of {MAX_REDIRECTS} redirects",
            origin_of(response.url())
        )));
    }
    Ok(Some(next))
}

pub async fn within<T>(
    limit: Duration,
    origin: &str,
    step: impl Future<Output = reqwest::Result<T>>,
) -> Result<T, Fault> {
    let outcome = timeout(limit, step).await.map_err(|_| Fault::Failed(format!("{origin} timed out")))?;
    outcome.map_err(|error| {
        // The innermost cause is the one that says something, and it holds no URL.
        let cause = std::iter::successors(Some(&error as &dyn Error), |&cause| cause.source()).last().unwrap_or(&error);
        match cause.downcast_ref::<Fault>() {
            Some(fault) => fault.clone(),
            // Only an error in connecting shows that nothing was sent.
            None if !error.is_connect() => Fault::Failed(format!("{origin}: {cause}")),
            None if cause.downcast_ref().is_some_and(descriptors::is_shortage) => {
                Fault::Shortage(format!("cannot open a socket: {cause}"))
            }
            None => Fault::Failed(format!("{origin}: {cause}")).or_shortage(),
        }
    })
}

impl Download {
    fn new(response: Response, limit: Duration, held: Option<(Ticket, Connection)>) -> Self {
        Self { origin: origin_of(response.url()), response, time_left: limit, longest_pause: limit, _held: held }
    }

    /// Where the answer came from, after any redirects.
    pub fn url(&self) -> &Url {
        self.response.url()
    }

    /// Empty if none is stated.
    pub fn content_type(&self) -> String {
        self.response.headers().get("content-type").and_then(|kind| kind.to_str().ok()).unwrap_or_default().to_owned()
    }

    pub fn stated_size(&self) -> Option<u64> {
        self.response.content_length()
    }

    /// Only time spent waiting for the server counts against it.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Fault> {
        let asked = std::time::Instant::now();
        let chunk = within(self.time_left.min(self.longest_pause), &self.origin, self.response.chunk()).await?;
        let earned = Duration::from_secs_f64(chunk.as_ref().map_or(0, Bytes::len) as f64 / SLOWEST_BYTES_PER_SECOND);
        self.time_left = (self.time_left + earned).saturating_sub(asked.elapsed());
        Ok(chunk)
    }

    pub async fn bytes(mut self, limit: usize) -> Result<Vec<u8>, Fault> {
        let too_large = Fault::Refused(format!("the answer from {} is over the limit of {limit} bytes", self.origin));
        let size = self.stated_size().unwrap_or(0);
        if size > limit as u64 {
            return Err(too_large);
        }
        let mut bytes = Vec::with_capacity(size as usize);
        while let Some(chunk) = self.chunk().await? {
            if bytes.len() + chunk.len() > limit {
                return Err(too_large);
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes)
    }

    pub async fn json<T: serde::de::DeserializeOwned>(self, limit: usize) -> Result<T, Fault> {
        let origin = self.origin.clone();
        // The parser's own message can quote the answer, which may hold a token.
        let unreadable = |why: serde_json::Error| {
            Fault::Failed(format!("the answer from {origin} is not the JSON expected (at byte {})", why.column()))
        };
        serde_json::from_slice(&self.bytes(limit).await?).map_err(unreadable)
    }
}
