//! Resolves DIDs, with a cache.

use super::Fault;
use super::Urgency;
use super::handles::Handles;
use super::hosts::Purpose;
use super::http::{Http, Request};
use super::urls::{origin_of, url_under};
use crate::atproto::datetime::Time;
use crate::atproto::did_document::{DidDocument, label_keys_in_audit_log, registration_in_audit_log};
use crate::atproto::excerpt;
use crate::atproto::key::PublicKey;
use crate::atproto::syntax::{Actor, Did, Handle};
use crate::config::NetSettings;
use crate::locks::lock;
use hashlink::LruCache;
use serde_json::Value;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::OnceCell;
use url::Url;

const CACHED_DIDS: usize = 50_000;
const CACHED_FOR: Duration = Duration::from_secs(3600);
/// Spares a directory that is down one request per post, and is over before the first retry.
const FAULT_CACHED_FOR: Duration = Duration::from_millis(900);
const MAX_DOCUMENT_BYTES: usize = 64 << 10;
const MAX_AUDIT_LOG_BYTES: usize = 4 << 20;

/// Callers that want the same DID at once share one lookup.
type Lookup = Arc<OnceCell<(Instant, Result<Arc<DidDocument>, Fault>)>>;

/// The DID documents that running jobs have looked up.
pub struct Documents {
    plc: Url,
    allow_private_hosts: bool,
    cache: Mutex<LruCache<Did, Lookup>>,
}

/// Resolves DIDs and handles.
#[derive(Clone)]
pub struct Directory {
    documents: Arc<Documents>,
    handles: Arc<Handles>,
    http: Arc<Http>,
    /// A call takes no document from before it began, so calling again is a way to see a change.
    created_at: Instant,
}

impl Documents {
    pub fn new(settings: &NetSettings) -> Self {
        let cache = Mutex::new(LruCache::new(CACHED_DIDS));
        Self { plc: settings.plc.clone(), allow_private_hosts: settings.allow_private_hosts, cache }
    }

    pub fn are_for(&self, settings: &NetSettings) -> bool {
        (&self.plc, self.allow_private_hosts) == (&settings.plc, settings.allow_private_hosts)
    }

    fn lookup(&self, did: &Did, max_age: Duration) -> Lookup {
        let mut cache = lock(&self.cache);
        let is_fresh = |lookup: &&Lookup| {
            lookup.get().is_none_or(|(at, outcome)| {
                at.elapsed()
                    < if outcome.as_ref().is_err_and(Fault::is_transient) {
                        FAULT_CACHED_FOR.min(max_age)
                    } else {
                        max_age
                    }
            })
        };
        cache.get(did).filter(is_fresh).cloned().unwrap_or_else(|| {
            let lookup = Lookup::default();
            cache.insert(did.clone(), Arc::clone(&lookup));
            lookup
        })
    }
}

impl Directory {
    pub(super) fn new(documents: Arc<Documents>, handles: Handles, http: Arc<Http>) -> Self {
        Self { documents, handles: Arc::new(handles), http, created_at: Instant::now() }
    }

    /// The DID's document, which may be up to an hour old.
    pub async fn resolve(&self, did: &Did, urgency: Urgency) -> Result<Arc<DidDocument>, Fault> {
        self.resolve_within(did, CACHED_FOR, urgency).await
    }

    /// Makes every job look the DID up anew.
    pub fn forget(&self, did: &Did) {
        lock(&self.documents.cache).remove(did);
    }

    /// Takes no cached document older than `max_age`.
    pub async fn resolve_within(
        &self,
        did: &Did,
        max_age: Duration,
        urgency: Urgency,
    ) -> Result<Arc<DidDocument>, Fault> {
        let lookup = self.documents.lookup(did, max_age.min(self.created_at.elapsed()));
        let fetch = || async {
            let outcome = self.fetch_document(did, urgency).await;
            (Instant::now(), outcome.map(Arc::new))
        };
        // A lookup for the backlog may be waiting on the directory's budget; an urgent one does not join it.
        if urgency == Urgency::Now
            && !lookup.initialized()
            && Arc::strong_count(&lookup) > 2
            && self.is_directory_held()
        {
            return fetch().await.1;
        }
        lookup.get_or_init(fetch).await.1.clone()
    }

    fn is_directory_held(&self) -> bool {
        self.held_until().is_some()
    }

    /// Until when the PLC's budget holds requests back, if it does.
    pub fn held_until(&self) -> Option<Time> {
        let plc = origin_of(&self.documents.plc);
        self.http.hosts.held().into_iter().find(|(origin, _)| *origin == plc).map(|(_, until)| until)
    }

    async fn fetch_document(&self, did: &Did, urgency: Urgency) -> Result<DidDocument, Fault> {
        let is_plc = did.as_str().starts_with("did:plc:");
        let url = if is_plc { url_under(&self.documents.plc, &[did.as_str()]) } else { self.did_web_url(did)? };
        let answer = self.http.send(Request::get(url, Purpose::Directory, urgency)).await.map_err(|fault| {
            // The PLC's specification gives a retired DID a 410, but its server a 404 with these words.
            let is_retired = is_plc && fault.to_string().contains("DID not available");
            match fault.status() {
                Some(404) if !is_retired => Fault::NotFound(format!("{did} is not registered")),
                Some(404 | 410) => Fault::AccountInactive("deleted".into()),
                _ => fault,
            }
        })?;
        let document: Value = answer.json(MAX_DOCUMENT_BYTES).await?;
        DidDocument::parse(did, &document).map_err(|why| Fault::Refused(why.0))
    }

    fn did_web_url(&self, did: &Did) -> Result<Url, Fault> {
        let unsupported = || Fault::Unsupported(format!("{did} is neither a did:plc nor the did:web of a host"));
        let host = did.as_str().strip_prefix("did:web:").filter(|host| !host.contains(':')).ok_or_else(unsupported)?;
        let host = host.replace("%3A", ":").replace("%3a", ":");
        let url = |scheme| Url::parse(&format!("{scheme}://{host}/.well-known/did.json")).map_err(|_| unsupported());
        // The specification allows plain HTTP on localhost, for testing. The guard still has its say.
        let plain = url("http")?;
        if matches!(plain.host_str(), Some("localhost" | "127.0.0.1")) { Ok(plain) } else { url("https") }
    }

    /// Only the PLC keeps a history. It is null where there is none.
    async fn audit_log(&self, did: &Did, urgency: Urgency) -> Result<Value, Fault> {
        if !did.as_str().starts_with("did:plc:") {
            return Ok(Value::Null);
        }
        let url = url_under(&self.documents.plc, &[did.as_str(), "log", "audit"]);
        match self.http.send(Request::get(url, Purpose::Directory, urgency)).await {
            Ok(answer) => answer.json(MAX_AUDIT_LOG_BYTES).await,
            // Some mirrors serve documents only.
            Err(fault) if matches!(fault.status(), Some(400 | 404 | 410 | 501)) => Ok(Value::Null),
            Err(fault) => Err(fault),
        }
    }

    /// The label keys that the DID has had.
    pub async fn earlier_label_keys(&self, did: &Did) -> Result<Vec<PublicKey>, Fault> {
        Ok(label_keys_in_audit_log(&self.audit_log(did, Urgency::Now).await?))
    }

    /// When the DID was made, by the directory's own clock.
    pub async fn registered_at(&self, did: &Did, urgency: Urgency) -> Result<Option<Time>, Fault> {
        Ok(registration_in_audit_log(&self.audit_log(did, urgency).await?))
    }

    /// What the PLC holds of a DID, in the form that its operations take.
    pub async fn plc_data(&self, did: &Did) -> Result<Value, Fault> {
        let url = url_under(&self.documents.plc, &[did.as_str(), "data"]);
        self.http.send(Request::get(url, Purpose::Directory, Urgency::Now)).await?.json(MAX_DOCUMENT_BYTES).await
    }

    pub async fn did_of_actor(&self, actor: &Actor, urgency: Urgency) -> Result<Did, Fault> {
        match actor {
            Actor::Did(did) => Ok(did.clone()),
            Actor::Handle(handle) => self.did_of(handle, urgency).await,
        }
    }

    /// The DID that a handle names, provided that the DID's document names the handle too.
    pub async fn did_of(&self, handle: &Handle, urgency: Urgency) -> Result<Did, Fault> {
        let did = self.handles.resolve(handle, urgency).await?;
        if self.resolve(&did, urgency).await?.handle.as_ref() == Some(handle) {
            Ok(did)
        } else {
            Err(Fault::NotFound(format!("the handle {handle} points at {did}, which does not claim it")))
        }
    }

    /// Whether the handle that a document claims resolves back to its DID; `None` if that could not be found out.
    pub async fn is_handle_verified(&self, did: &Did, document: &DidDocument, urgency: Urgency) -> Option<bool> {
        self.verify_handle(did, document, urgency).await.ok()
    }

    /// The same, with the reason why it could not be found out.
    pub async fn verify_handle(&self, did: &Did, document: &DidDocument, urgency: Urgency) -> Result<bool, Fault> {
        let Some(handle) = &document.handle else { return Ok(false) };
        match self.handles.resolve(handle, urgency).await {
            Err(fault) if !fault.is_transient() => Ok(false),
            found => Ok(found? == *did),
        }
    }

    pub async fn pds_of(&self, did: &Did, urgency: Urgency) -> Result<Url, Fault> {
        pds_in(&*self.resolve(did, urgency).await?)
    }
}

pub fn pds_in(document: &DidDocument) -> Result<Url, Fault> {
    let endpoint = document.pds.as_deref().ok_or_else(|| Fault::NotFound("the DID document names no PDS".into()))?;
    Url::parse(endpoint).map_err(|_| Fault::Refused(format!("the PDS {} is not a URL", excerpt(endpoint))))
}
