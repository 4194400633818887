//! Talking to strangers' servers: HTTP and WebSocket clients, rate limits, identity and the address guard.

mod budget;
mod connections;
mod fault;
mod guard;
mod handles;
mod hosts;
mod http;
mod identity;
mod listings;
mod login;
pub mod ozone;
pub mod profiles;
mod repo;
pub mod retry;
pub mod slack;
mod sockets;
pub mod stream;
pub mod truncate;

pub use fault::Fault;
pub use hosts::{Urgency, registrable_domain};
pub use http::{Download, origin_of};
pub use repo::{MAX_POSTS_PER_REQUEST, ShownPost};

use crate::config::{NetSettings, RateLimit};
use crate::locks::lock;
use anyhow::Result;
use std::sync::{Arc, Mutex};
use url::Url;

/// What outlasts a job: the budgets spent at each host, and the login.
#[derive(Default)]
pub struct Standing {
    hosts: Mutex<Option<(RateLimit, Arc<hosts::Hosts>)>>,
    login: Mutex<Option<Arc<login::Login>>>,
    caches: identity::Caches,
}

/// One job's way to the network.
pub struct Net {
    pub settings: NetSettings,
    http: http::Http,
    login: Option<Arc<login::Login>>,
    identities: Arc<identity::Identities>,
    caches: identity::Caches,
    dns: tokio::sync::OnceCell<hickory_resolver::TokioResolver>,
}

impl Net {
    /// `named` are URLs that the user gave, beside those in the settings. The guard lets their origins through.
    pub fn new(settings: &NetSettings, named: &[Url], standing: &Standing) -> Result<Self> {
        let mut hosts = lock(&standing.hosts);
        hosts.take_if(|(limit, _)| *limit != settings.rate_limit);
        let (_, hosts) =
            hosts.get_or_insert_with(|| (settings.rate_limit, Arc::new(hosts::Hosts::new(settings.rate_limit))));

        let mut login = lock(&standing.login);
        if !login.as_ref().is_some_and(|login| login.is_for(settings)) {
            *login = login::Login::new(settings).map(Arc::new);
        }

        let configured = [&settings.pds, &settings.plc]
            .into_iter()
            .chain(&settings.appview)
            .chain(&settings.handle_resolver)
            .chain(&settings.ozone_url);
        let webhook = settings.slack_webhook.as_ref().and_then(|url| Url::parse(url.expose()).ok());
        let guard = guard::Guard::new(settings.allow_private_hosts, configured.chain(named).chain(&webhook));
        Ok(Self {
            settings: settings.clone(),
            http: http::Http::new(guard, Arc::clone(hosts), settings)?,
            login: login.clone(),
            identities: standing.caches.add(),
            caches: standing.caches.clone(),
            dns: tokio::sync::OnceCell::new(),
        })
    }
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds with nothing more than a C compiler")]
pub fn install_tls_provider() {
    // It fails only when it has been done already.
    let _ = rustls::crypto::ring::default_provider().install_default();
}
