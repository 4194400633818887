//! Calls a team's own Ozone: directly with its admin password, or as a moderator through their PDS.

use super::Fault;
use super::Urgency;
use super::hosts::Purpose;
use super::http::Request;
use super::urls::{origin_of, url_under, xrpc_url};
use super::xrpc::Xrpc;
use crate::atproto::syntax::Did;
use crate::config::{NetSettings, Secret};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;
use url::Url;

pub const MAX_EVENTS_PER_PAGE: usize = 100;
const MAX_ANSWER_BYTES: usize = 64 << 20;

/// Why there is no client.
pub const NOT_CONFIGURED: &str = "there is no way into Ozone: set SKYWATCH_OZONE_URL and SKYWATCH_OZONE_ADMIN_PASSWORD, \
    or SKYWATCH_OZONE_DID with a moderator's BSKY_HANDLE and BSKY_PASSWORD";

/// The Ozone that the settings name.
#[derive(Clone)]
pub struct Ozone {
    xrpc: Xrpc,
    access: Access,
    did: Option<Did>,
}

#[derive(Clone)]
enum Access {
    Admin(Url, Secret),
    ThroughPds(Did),
}

impl std::fmt::Display for Ozone {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.access {
            Access::Admin(url, _) => url.as_str().trim_end_matches('/').fmt(f),
            Access::ThroughPds(did) => did.fmt(f),
        }
    }
}

impl Ozone {
    pub(super) fn new(xrpc: &Xrpc, settings: &NetSettings) -> Option<Self> {
        let NetSettings { ozone_url, ozone_admin_password, ozone_did, login, .. } = settings;
        let access = match (ozone_url, ozone_admin_password, ozone_did, login) {
            (Some(url), Some(password), ..) => Access::Admin(url.clone(), password.clone()),
            (.., Some(did), Some(_)) => Access::ThroughPds(did.clone()),
            _ => return None,
        };
        Some(Self { xrpc: xrpc.clone(), access, did: ozone_did.clone() })
    }

    /// Whether it is reached as a moderator, through their PDS.
    pub fn needs_login(&self) -> bool {
        matches!(self.access, Access::ThroughPds(_))
    }

    /// Calls a method of `tools.ozone.moderation`. A `body` makes it a procedure.
    pub async fn ask(&self, method: &str, parameters: &[(&str, &str)], body: Option<&Value>) -> Result<Value, Fault> {
        let request = |base: &Url, purpose| Request {
            post: body.map(Value::to_string),
            ..Request::get(
                xrpc_url(base, &format!("tools.ozone.moderation.{method}"), parameters.iter().copied()),
                purpose,
                Urgency::Now,
            )
        };
        let (answer, hint) = match &self.access {
            Access::Admin(url, password) => {
                let credentials = STANDARD.encode(format!("admin:{}", password.expose()));
                let basic = format!("Basic {credentials}");
                // One's own Ozone is not held to a stranger's budget.
                let answer = self
                    .xrpc
                    .http
                    .send(Request { header: Some(("authorization", &basic)), ..request(url, Purpose::Directory) })
                    .await;
                (
                    answer.map_err(|fault| fault.without(&credentials).without(password.expose())),
                    "check SKYWATCH_OZONE_ADMIN_PASSWORD",
                )
            }
            Access::ThroughPds(did) => {
                let service = format!("{did}#atproto_labeler");
                let proxied =
                    |pds: &Url| Request { header: Some(("atproto-proxy", &service)), ..request(pds, Purpose::Query) };
                (
                    self.xrpc.send_logged_in(proxied).await,
                    "check SKYWATCH_OZONE_DID, and that BSKY_HANDLE is on that Ozone's team with a role that allows this",
                )
            }
        };
        match answer {
            Err(fault) if matches!(fault.status(), Some(401 | 403)) => {
                Err(Fault::Refused(format!("Ozone refused the login ({fault}); {hint}")))
            }
            answer => answer?.json(MAX_ANSWER_BYTES).await,
        }
    }

    /// The DID in whose name events are made.
    pub async fn actor(&self) -> Result<String, Fault> {
        let url = match (&self.access, &self.did) {
            (Access::ThroughPds(_), _) => {
                return self.xrpc.own_did().await.ok_or_else(|| Fault::Failed("not logged in".into()));
            }
            (_, Some(did)) => return Ok(did.to_string()),
            (Access::Admin(url, _), None) => url_under(url, &[".well-known", "ozone-metadata.json"]),
        };
        let unknown = Fault::Failed(format!("{} does not state its DID; set SKYWATCH_OZONE_DID", origin_of(&url)));
        let metadata: Value = match self.xrpc.http.send(Request::get(url, Purpose::Directory, Urgency::Now)).await {
            Err(fault) if fault.status() == Some(404) => Value::Null,
            answer => answer?.json(64 << 10).await?,
        };
        metadata["did"].as_str().map(str::to_owned).ok_or(unknown)
    }
}
