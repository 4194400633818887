//! XRPC requests, with the optional login.
//!
//! Its token goes to the host that issued it and to the account's PDS that this names, and nowhere else.

use super::Fault;
use super::Urgency;
use super::hosts::Purpose;
use super::http::{Download, Http, Request};
use super::urls::{origin_of, xrpc_url};
use crate::atproto::did_document::DidDocument;
use crate::atproto::syntax::Did;
use crate::config::{Credentials, NetSettings};
use anyhow::{Context, Result, bail};
use serde::Deserialize;
use serde_json::Value;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::Mutex;
use url::Url;

pub const NO_LOGIN: &str = "this needs a login: set BSKY_HANDLE and BSKY_PASSWORD, and PDS unless it is bsky.social";

/// A PDS allows 300 logins a day. One that is down counts none.
fn pause_after(fault: &Fault) -> Duration {
    Duration::from_secs(if matches!(fault, Fault::Failed(_)) || fault.status() >= Some(500) { 30 } else { 600 })
}

/// Sends requests as the login, if there is one.
#[derive(Clone)]
pub struct Xrpc {
    pub(super) http: Arc<Http>,
    pub(super) login: Option<Arc<Login>>,
}

pub struct Login {
    pds: Url,
    credentials: Credentials,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    session: Option<Session>,
    failure: Option<(Instant, Fault)>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Session {
    access_jwt: String,
    refresh_jwt: String,
    #[serde(default)]
    did: String,
    #[serde(default)]
    did_doc: Value,
}

impl Session {
    fn own_pds(&self) -> Option<Url> {
        let document = DidDocument::parse(&Did::parse(&self.did).ok()?, &self.did_doc).ok()?;
        Url::parse(&document.pds?).ok()
    }
}

impl Login {
    pub fn new(settings: &NetSettings) -> Option<Self> {
        Some(Self { pds: settings.pds.clone(), credentials: settings.login.clone()?, state: Mutex::default() })
    }

    pub fn is_for(&self, settings: &NetSettings) -> bool {
        self.pds == settings.pds && settings.login.as_ref() == Some(&self.credentials)
    }

    async fn call(&self, http: &Http, method: &str, token: Option<&str>, body: String) -> Result<Session, Fault> {
        let request = Request {
            token,
            post: Some(body),
            ..Request::get(xrpc_url(&self.pds, method, []), Purpose::Directory, Urgency::Now)
        };
        http.send(request)
            .await?
            .json(1 << 20)
            .await
            .map_err(|_| Fault::Failed("the PDS's answer holds no session".into()))
    }

    async fn create(&self, http: &Http) -> Result<Session, Fault> {
        let body = serde_json::json!({ "identifier": self.credentials.identifier, "password": self.credentials.password.expose() });
        self.call(http, "com.atproto.server.createSession", None, body.to_string())
            .await
            .map_err(|fault| fault.without(self.credentials.password.expose()))
    }

    /// The access token, renewed first if it is the `rejected` one. Without one, requests go out anonymously.
    async fn token(&self, http: &Http, rejected: Option<&str>) -> Option<String> {
        let mut state = self.state.lock().await;
        if let Some(stale) = state.session.take_if(|session| Some(session.access_jwt.as_str()) == rejected) {
            state.session = self
                .call(http, "com.atproto.server.refreshSession", Some(&stale.refresh_jwt), String::new())
                .await
                .ok();
        }
        if state.session.is_none() && state.failure.as_ref().is_none_or(|(at, fault)| at.elapsed() > pause_after(fault))
        {
            let created = self.create(http).await;
            state.failure = created.as_ref().err().map(|fault| (Instant::now(), fault.clone()));
            state.session = created.ok();
        }
        state.session.as_ref().map(|session| session.access_jwt.clone())
    }
}

impl Xrpc {
    /// Logs in, if that is configured and not yet done. Only a refusal is an error: public content needs no login.
    pub async fn log_in(&self) -> Result<()> {
        let Some(login) = &self.login else { return Ok(()) };
        let mut state = login.state.lock().await;
        if state.session.is_some() {
            return Ok(());
        }
        let attempt = tokio::time::timeout(Duration::from_secs(4), login.create(&self.http)).await;
        let (host, who) = (origin_of(&login.pds), &login.credentials.identifier);
        match attempt.unwrap_or_else(|_| Err(Fault::Failed("it timed out".into()))) {
            Ok(session) => state.session = Some(session),
            Err(fault) => {
                if matches!(fault.status(), Some(400 | 401)) {
                    bail!(
                        "the login as {who} was refused ({fault}); check BSKY_HANDLE, PDS, and that BSKY_PASSWORD is an app password. Public content needs no login; posts, lists and reaching Ozone through a PDS do"
                    );
                }
                tracing::warn!("cannot log in at {host} ({fault}); going on without a login");
                state.failure = Some((Instant::now(), fault));
            }
        }
        Ok(())
    }

    /// Logs in, for a call that cannot do without, and returns the account.
    pub async fn require_login(&self) -> Result<Did> {
        let login = self.login.as_ref().context(NO_LOGIN)?;
        self.log_in().await?;
        let state = login.state.lock().await;
        match (&state.session, &state.failure) {
            (Some(session), _) => Ok(Did::parse(&session.did)?),
            (_, failure) => bail!(
                "cannot log in at {}: {}",
                origin_of(&login.pds),
                failure.as_ref().map(|(_, fault)| fault.to_string()).unwrap_or_default()
            ),
        }
    }

    /// Calls a procedure on the login's PDS. An answer with no body is null.
    pub async fn procedure(&self, method: &str, input: Option<&Value>) -> Result<Value, Fault> {
        let request = |pds: &Url| Request {
            post: Some(input.map(Value::to_string).unwrap_or_default()),
            ..Request::get(xrpc_url(pds, method, []), Purpose::Query, Urgency::Now)
        };
        Ok(serde_json::from_slice(&self.send_logged_in(request).await?.bytes(1 << 20).await?).unwrap_or_default())
    }

    /// Asks a server whether it is well, with no login.
    pub async fn health(&self, server: &Url) -> Result<(), Fault> {
        self.http.send(Request::get(xrpc_url(server, "_health", []), Purpose::Query, Urgency::Now)).await.map(drop)
    }

    /// The DID of the account that is logged in.
    pub(super) async fn own_did(&self) -> Option<String> {
        self.login.as_ref()?.state.lock().await.session.as_ref().map(|session| session.did.clone())
    }

    /// A request that is of no use without the login. `request_to` gets the account's PDS: the login's host may be an
    /// entryway, as bsky.social is, which need not pass requests on to other services.
    pub(super) async fn send_logged_in<'a>(&self, request_to: impl Fn(&Url) -> Request<'a>) -> Result<Download, Fault> {
        let mut rejected = None;
        loop {
            let login = self.login.as_ref().ok_or_else(|| Fault::Refused("BSKY_HANDLE is not set".into()))?;
            let Some(token) = login.token(&self.http, rejected.as_deref()).await else {
                let why =
                    login.state.lock().await.failure.as_ref().map(|(_, fault)| fault.to_string()).unwrap_or_default();
                return Err(Fault::Failed(format!("cannot log in at {}: {why}", origin_of(&login.pds))));
            };
            let own_pds = login.state.lock().await.session.as_ref().and_then(Session::own_pds);
            let send = |host: &Url| self.http.send(Request { token: Some(&token), ..request_to(host) });
            let outcome = match send(own_pds.as_ref().unwrap_or(&login.pds)).await {
                // The guard has sent nothing. A PDS on one's own network can be reached only by the name in the settings.
                Err(Fault::Refused(_)) if own_pds.is_some() => send(&login.pds).await,
                outcome => outcome,
            };
            match outcome {
                Err(fault) if matches!(fault.name(), "ExpiredToken" | "InvalidToken") && rejected.is_none() => {
                    rejected = Some(token)
                }
                outcome => return outcome.map_err(|fault| fault.without(&token)),
            }
        }
    }

    /// A GET, with the login's token if the host is the one that issued it.
    pub(super) async fn get(&self, url: Url, purpose: Purpose, urgency: Urgency) -> Result<Download, Fault> {
        let login = self.login.as_ref().filter(|login| login.pds.origin() == url.origin());
        let mut token = if let Some(login) = login { login.token(&self.http, None).await } else { None };
        for is_last_try in [false, true] {
            let (Some(login), Some(current)) = (login, &token) else { break };
            match self.http.send(Request { token: Some(current), ..Request::get(url.clone(), purpose, urgency) }).await
            {
                Err(fault)
                    if matches!(fault.name(), "ExpiredToken" | "InvalidToken") || fault.status() == Some(401) =>
                {
                    token = if is_last_try { None } else { login.token(&self.http, Some(current)).await };
                }
                outcome => return outcome.map_err(|fault| fault.without(current)),
            }
        }
        self.http.send(Request::get(url, purpose, urgency)).await
    }
}
