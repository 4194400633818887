//! Makes a job's clients from its settings, around what it shares with other jobs.

use super::connections::{Connections, Pool};
use super::directory::Documents;
use super::guard::Guard;
use super::handles::Handles;
use super::http::Http;
use super::ozone::Ozone;
use super::relay::Relay;
use super::scoring::Scoring;
use super::slack::Slack;
use super::stream::Streams;
use super::xrpc::{Login, Xrpc};
use super::{AppView, Directory, Hosts, Hub, Pds, Web};
use crate::config::NetSettings;
use crate::locks::lock;
use anyhow::Result;
use std::sync::{Arc, Mutex, Weak};
use url::Url;

/// What jobs share. One whose settings differ from the last job's gets its own of what they concern.
#[derive(Default)]
pub struct Network {
    shared: Arc<Mutex<Shared>>,
    /// Connections belong to the runtime that opened them.
    pool: Mutex<Weak<Pool>>,
}

/// Servers count requests and logins whichever database they are for, and across calls.
#[derive(Default)]
struct Shared {
    hosts: Option<Arc<Hosts>>,
    login: Option<Arc<Login>>,
    documents: Weak<Documents>,
}

/// A client for each kind of server. A function takes the one that it needs.
#[derive(Clone)]
pub struct Net {
    pub directory: Directory,
    pub pds: Pds,
    pub appview: Option<AppView>,
    pub relay: Relay,
    pub streams: Streams,
    pub ozone: Option<Ozone>,
    pub slack: Option<Slack>,
    pub hub: Hub,
    pub scoring: Scoring,
    pub web: Web,
    pub xrpc: Xrpc,
}

impl Network {
    /// One with the same budgets, login and DID documents, for another runtime.
    pub fn for_runtime(&self) -> Self {
        Self { shared: Arc::clone(&self.shared), pool: Mutex::default() }
    }

    /// `named` are URLs that the user gave, beside those in the settings. The guard lets their origins through.
    pub fn clients(&self, settings: &NetSettings, named: &[Url]) -> Result<Net> {
        let (mut shared, mut last_pool) = (lock(&self.shared), lock(&self.pool));
        let hosts = shared.hosts.take().filter(|hosts| hosts.limit == settings.rate_limit);
        let hosts = hosts.unwrap_or_else(|| Arc::new(Hosts::new(settings.rate_limit)));
        let login =
            shared.login.take().filter(|login| login.is_for(settings)).or_else(|| Login::new(settings).map(Arc::new));
        let documents = shared.documents.upgrade().filter(|documents| documents.are_for(settings));
        let documents = documents.unwrap_or_else(|| Arc::new(Documents::new(settings)));
        *shared =
            Shared { hosts: Some(Arc::clone(&hosts)), login: login.clone(), documents: Arc::downgrade(&documents) };
        let pool = last_pool
            .upgrade()
            .filter(|pool| pool.is_for(settings))
            .map_or_else(|| Pool::new(settings).map(Arc::new), Ok)?;
        *last_pool = Arc::downgrade(&pool);

        let webhook = settings.slack_webhook.as_ref().and_then(|url| Url::parse(url.expose()).ok());
        let optional = [&settings.appview, &settings.handle_resolver, &settings.ozone_url, &webhook];
        let configured = [&settings.pds, &settings.plc, &settings.relay]
            .into_iter()
            .chain(optional.into_iter().flatten())
            .chain(named);
        let connections = Connections { guard: Guard::new(settings.allow_private_hosts, configured), pool };
        let http = Arc::new(Http { connections, hosts, timeout: settings.request_timeout });
        let xrpc = Xrpc { http: Arc::clone(&http), login };
        let directory =
            Directory::new(documents, Handles::new(xrpc.clone(), settings.handle_resolver.clone()), Arc::clone(&http));
        Ok(Net {
            pds: Pds { xrpc: xrpc.clone(), directory: directory.clone() },
            directory,
            appview: settings.appview.clone().map(|url| AppView { xrpc: xrpc.clone(), url }),
            relay: Relay { xrpc: xrpc.clone(), url: settings.relay.clone() },
            ozone: Ozone::new(&xrpc, settings),
            slack: webhook.map(|webhook| Slack { http: Arc::clone(&http), webhook }),
            hub: Hub { http: Arc::clone(&http), endpoint: settings.hub.clone(), token: settings.hub_token.clone() },
            scoring: Scoring { http: Arc::clone(&http), token: settings.scoring_token.clone() },
            web: Web::new(&http),
            streams: Streams { http, timeout: settings.stream_timeout },
            xrpc,
        })
    }
}

impl Net {
    /// The budgets that its requests spend.
    pub fn hosts(&self) -> &Arc<Hosts> {
        &self.xrpc.http.hosts
    }
}

/// To be called before any client is made.
#[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds with nothing more than a C compiler")]
pub fn install_tls_provider() {
    // It fails only when it has been done already.
    let _ = rustls::crypto::ring::default_provider().install_default();
}
