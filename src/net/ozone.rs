//! Calls a team's own Ozone: directly with its admin password, or as a moderator through their PDS.

use super::hosts::{Purpose, Urgency};
use super::http::{Request, origin_of, xrpc_url};
use super::{Fault, Net};
use crate::atproto::syntax::Did;
use crate::config::{NetSettings, Secret};
use anyhow::{Result, bail};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;
use url::Url;

pub const MAX_EVENTS_PER_PAGE: usize = 100;
const MAX_ANSWER_BYTES: usize = 64 << 20;

#[derive(Debug, Clone)]
pub enum Access {
    Admin(Url, Secret),
    ThroughPds(Did),
}

impl Access {
    pub fn of(settings: &NetSettings) -> Result<Self> {
        let NetSettings { ozone_url, ozone_admin_password, ozone_did, login, .. } = settings;
        match (ozone_url, ozone_admin_password, ozone_did, login) {
            (Some(url), Some(password), ..) => Ok(Self::Admin(url.clone(), password.clone())),
            (.., Some(did), Some(_)) => Ok(Self::ThroughPds(did.clone())),
            _ => bail!(
                "there is no way into Ozone: set SKYWATCH_OZONE_URL and SKYWATCH_OZONE_ADMIN_PASSWORD, \
                 or SKYWATCH_OZONE_DID with a moderator's BSKY_HANDLE and BSKY_PASSWORD"
            ),
        }
    }
}

impl std::fmt::Display for Access {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Admin(url, _) => url.as_str().trim_end_matches('/').fmt(f),
            Self::ThroughPds(did) => did.fmt(f),
        }
    }
}

impl Net {
    /// Calls a method of `tools.ozone.moderation`. A `body` makes it a procedure.
    pub async fn ask_ozone(
        &self,
        access: &Access,
        method: &str,
        parameters: &[(&str, &str)],
        body: Option<&Value>,
    ) -> Result<Value, Fault> {
        let request = |base: &Url, purpose| Request {
            post: body.map(Value::to_string),
            ..Request::get(
                xrpc_url(base, &format!("tools.ozone.moderation.{method}"), parameters.iter().copied()),
                purpose,
                Urgency::Now,
            )
        };
        let (answer, hint) = match access {
            Access::Admin(url, password) => {
                let credentials = STANDARD.encode(format!("admin:{}", password.expose()));
                let basic = format!("Basic {credentials}");
                // One's own Ozone is not held to a stranger's budget.
                let answer = self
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
                    self.send_logged_in(proxied).await,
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
    pub async fn ozone_actor(&self, access: &Access) -> Result<String, Fault> {
        let url = match (access, &self.settings.ozone_did) {
            (Access::ThroughPds(_), _) => {
                return self.own_did().await.ok_or_else(|| Fault::Failed("not logged in".into()));
            }
            (_, Some(did)) => return Ok(did.to_string()),
            (Access::Admin(url, _), None) => super::http::url_under(url, &[".well-known", "ozone-metadata.json"]),
        };
        let unknown = Fault::Failed(format!("{} does not state its DID; set SKYWATCH_OZONE_DID", origin_of(&url)));
        let metadata: Value = match self.http.send(Request::get(url, Purpose::Directory, Urgency::Now)).await {
            Err(fault) if fault.status() == Some(404) => Value::Null,
            answer => answer?.json(64 << 10).await?,
        };
        metadata["did"].as_str().map(str::to_owned).ok_or(unknown)
    }
}
