//! Opens the connections that requests and streams use: within the budget of sockets, past the address guard, and
//! through the proxy if there is one.

use super::Urgency;
use super::guard::{self, Clearance, Guard, PublicResolver};
use super::sockets::{Permit, Sockets, StreamPermit, budget_for};
use super::{Fault, origin_of};
use crate::config::NetSettings;
use crate::host::descriptors;
use anyhow::{Context, Result};
use hyper_util::client::proxy::matcher::Matcher;
use reqwest::{Client, Method, Proxy, RequestBuilder};
use rustls::ClientConfig;
use rustls_platform_verifier::ConfigVerifierExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use tokio::time::Instant;
use url::Url;

const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// A client takes a moment to get its connection back after an answer, and would open a second one meanwhile.
const HANDBACK: Duration = Duration::from_millis(1);

/// Descriptors belong to the process, so all databases and jobs share these.
static SOCKETS: LazyLock<Arc<Sockets<Open>>> = LazyLock::new(|| Sockets::new(budget_for(descriptors::limit())));

/// A client for one connection. A shared client's pool can neither be bounded as a whole, nor close a chosen socket.
pub struct Open {
    client: Client,
    reusable_at: Instant,
}

/// One job's way of connecting.
pub struct Connections {
    pub guard: Guard,
    pub pool: Arc<Pool>,
}

/// The idle connections of the jobs that connect in the same way. They are closed when it is dropped.
pub struct Pool {
    id: u64,
    settings: NetSettings,
    tls: ClientConfig,
    user_agent: String,
    proxy: Option<(Proxy, Matcher)>,
}

/// A connection to one origin, for one request at a time.
pub struct Connection {
    client: Client,
    permit: Permit<Open>,
}

impl Pool {
    pub fn new(settings: &NetSettings) -> Result<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let mut tls = ClientConfig::with_platform_verifier()
            .context("cannot set up TLS; are the system's CA certificates installed?")?;
        // WebSocket upgrades need it.
        tls.alpn_protocols = vec![b"http/1.1".to_vec()];
        let contact = settings.contact.as_ref().map(|contact| format!(" ({contact})")).unwrap_or_default();
        let proxy = settings.proxy.iter().flatten().next().map(|url| {
            let matcher = Matcher::builder().https(url.expose()).no(&settings.no_proxy).build();
            // The library's error may quote the password.
            Proxy::https(url.expose()).ok().context("HTTPS_PROXY is not a proxy's URL").map(|proxy| (proxy, matcher))
        });
        Ok(Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            settings: settings.clone(),
            tls,
            user_agent: format!("skywatch/{}{contact}", env!("CARGO_PKG_VERSION")),
            proxy: proxy.transpose()?,
        })
    }

    pub fn is_for(&self, settings: &NetSettings) -> bool {
        let NetSettings { proxy, no_proxy, contact, .. } = &self.settings;
        (proxy, no_proxy, contact) == (&settings.proxy, &settings.no_proxy, &settings.contact)
    }
}

impl Connections {
    /// Refuses what the guard can tell from the URL alone.
    pub fn check(&self, url: &Url) -> Result<(), Fault> {
        self.guard.check(url).map(drop)
    }

    /// Waits for a socket.
    pub async fn to(&self, url: &Url, urgency: Urgency) -> Result<Connection, Fault> {
        // A connection that one job's guard let through unchecked must not serve a job whose guard would check it.
        let key = format!("{} {:?}", origin_of(url), self.guard.check(url)?);
        let mut permit = SOCKETS.acquire(self.pool.id, &key, urgency).await;
        let client = match permit.connection.take() {
            Some(Open { client, reusable_at }) => {
                if reusable_at > Instant::now() {
                    tokio::time::sleep_until(reusable_at).await;
                }
                client
            }
            None => self.client_for(url).await?,
        };
        Ok(Connection { client, permit })
    }

    /// A request that is to become a stream. Its socket counts until the permit is dropped.
    pub async fn for_stream(&self, url: &Url) -> Result<(RequestBuilder, StreamPermit<Open>), Fault> {
        let permit = SOCKETS.add_stream();
        Ok((self.client_for(url).await?.get(url.clone()), permit))
    }

    /// Waits for a socket for a DNS query.
    pub async fn for_dns(&self, urgency: Urgency) -> Permit<Open> {
        SOCKETS.acquire(self.pool.id, "dns", urgency).await
    }

    /// For when the process has run out of descriptors all the same.
    pub fn close_all_idle() {
        SOCKETS.close_idle(|_| true);
    }

    async fn client_for(&self, url: &Url) -> Result<Client, Fault> {
        let is_guarded = self.guard.check(url)? == Clearance::PublicAddress;
        if let Err(why) = &self.pool.settings.proxy
            && url.scheme() == "https"
        {
            return Err(Fault::Failed(why.clone()));
        }
        let mut builder = Client::builder()
            .tls_backend_preconfigured(self.pool.tls.clone())
            .user_agent(&self.pool.user_agent)
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy()
            .http1_only()
            .pool_max_idle_per_host(1)
            .pool_idle_timeout(IDLE_TIMEOUT);
        if let Some(proxy) = self.proxy_for(url) {
            if is_guarded {
                let check = tokio::time::timeout(self.pool.settings.request_timeout, guard::check_for_proxy(url)).await;
                check.map_err(|_| Fault::Failed(format!("the lookup of {} timed out", origin_of(url))))??;
            }
            builder = builder.proxy(proxy.clone());
        } else if is_guarded {
            builder = builder.dns_resolver(Arc::new(PublicResolver));
        }
        Ok(builder.build().context("cannot set up an HTTP client")?)
    }

    fn proxy_for(&self, url: &Url) -> Option<&Proxy> {
        let (proxy, matcher) = self.pool.proxy.as_ref()?;
        matcher.intercept(&origin_of(url).parse().ok()?).map(|_| proxy)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        SOCKETS.close_idle(|owner| owner == self.id);
    }
}

impl Connection {
    pub fn request(&self, method: Method, url: &Url) -> RequestBuilder {
        self.client.request(method, url.clone())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.permit.connection = Some(Open { client: self.client.clone(), reusable_at: Instant::now() + HANDBACK });
    }
}
