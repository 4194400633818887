//! What the server's connections share.

use super::limiter::Limiter;
use super::recent::Recent;
use crate::actions::OwnDeclaration;
use crate::config::Signer;
use crate::engine::{Context, Health};
use crate::hydrate::Fetching;
use crate::rules::Automod;
use hashlink::LruCache;
use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

pub struct Server {
    pub context: Arc<Context>,
    pub signer: Signer,
    pub health: Arc<Health>,
    pub closing: CancellationToken,
    pub recent: watch::Sender<Recent>,
    /// Fewer than the connections, so that consumers cannot shut out reports.
    pub streams: Arc<Semaphore>,
    /// Each stream holds a copy of its client's entry.
    pub streams_by_client: Mutex<HashMap<IpAddr, Arc<()>>>,
    pub most_streams_of_client: usize,
    /// Reports of one account from one address, refused ones too, since each costs a lookup.
    pub attempts: Limiter<(IpAddr, i64)>,
    pub requests: Limiter<IpAddr>,
    /// Apart from the requests, since one PDS sends the reports of many accounts.
    pub failed_logins: Limiter<IpAddr>,
    /// Fingerprints of the issuer and `jti` of the latest tokens.
    pub used_tokens: Mutex<LruCache<i64, ()>>,
    pub declaration: Arc<OwnDeclaration>,
    pub fetching: Arc<Fetching>,
    pub automod: Arc<Automod>,
}
