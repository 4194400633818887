//! Keeps `labelers` and `label_definitions` filled for every labeler whose labels come in.

use crate::atproto::declaration::{self, Declaration};
use crate::atproto::syntax::Did;
use crate::engine::Context;
use crate::locks::lock;
use crate::net::{Fault, Urgency, retry};
use crate::store::{Turn, labelers};
use anyhow::Result;
use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// Several times the number that exist, and a bound on what a hostile stream or list can cause.
pub const MOST_LABELERS: usize = 5000;
const REFRESH_EVERY: Duration = Duration::from_secs(86_400);
/// The end of a call waits no longer for a declaration.
const TIMEOUT_AT_END: Duration = Duration::from_secs(5);

pub struct Declarations {
    context: Arc<Context>,
    seen: Mutex<HashSet<String>>,
    first_tries: AtomicUsize,
}

impl Declarations {
    pub fn new(context: &Arc<Context>) -> Arc<Self> {
        Arc::new(Self { context: Arc::clone(context), seen: Mutex::default(), first_tries: AtomicUsize::new(0) })
    }

    pub async fn wait_for_first_tries(&self) {
        let started = Instant::now();
        self.context.job.until(|| self.first_tries.load(SeqCst) == 0 || started.elapsed() > TIMEOUT_AT_END).await;
    }

    /// Fetches the labeler's declaration, unless that is being done.
    pub fn notice(self: &Arc<Self>, did: &str) {
        let mut seen = lock(&self.seen);
        if !seen.contains(did)
            && seen.len() < MOST_LABELERS
            && let Ok(did) = Did::parse(did)
        {
            seen.insert(did.to_string());
            self.first_tries.fetch_add(1, SeqCst);
            self.context.job.spawn(Arc::clone(self).keep_declaration(did));
        }
    }

    async fn keep_declaration(self: Arc<Self>, did: Did) -> Result<()> {
        let mut outcome = fetch(&self.context, &did).await?.definitions;
        self.first_tries.fetch_sub(1, SeqCst);
        let mut failures = 0;
        loop {
            let fault = outcome.err().inspect(|fault| tracing::debug!("cannot get the declaration of {did}: {fault}"));
            let fault = fault.filter(Fault::is_transient);
            failures = if fault.is_some() { failures + 1 } else { 0 };
            tokio::time::sleep(fault.map_or(REFRESH_EVERY, |fault| retry::FETCH.after_fault(failures, &fault))).await;
            outcome = fetch(&self.context, &did).await?.definitions;
        }
    }
}

/// What a lookup has learnt of a labeler.
pub struct Found {
    /// Only one that resolves back to the DID.
    pub handle: Option<String>,
    pub endpoint: Option<String>,
    /// How many values it defines, or why its declaration could not be had.
    pub definitions: Result<usize, Fault>,
}

/// Looks a labeler up, and stores what can be had. An error is the database's.
pub async fn fetch(context: &Context, did: &Did) -> Result<Found> {
    let net = &context.net;
    let document = match net.directory.resolve(did, Urgency::Now).await {
        Ok(document) => document,
        Err(fault) => return Ok(Found { handle: None, endpoint: None, definitions: Err(fault) }),
    };
    let (record, handle_verified) = tokio::join!(
        net.pds.record(did, declaration::COLLECTION, "self", Urgency::Now),
        net.directory.is_handle_verified(did, &document, Urgency::Now)
    );
    let (declaration, did) = (record.map(|record| Declaration::read(&record.value)), did.clone());
    let found = Found {
        handle: document.handle.as_ref().filter(|_| handle_verified == Some(true)).map(ToString::to_string),
        endpoint: document.labeler.clone(),
        definitions: declaration.as_ref().map(|declaration| declaration.definitions.len()).map_err(Fault::clone),
    };
    let write = move |db: &duckdb::Connection| {
        labelers::store(db, did.as_str(), &document, handle_verified, declaration.as_ref().ok())
    };
    context.store.write(Turn::InOrder, 0, write).await?;
    Ok(found)
}
