//! Our labeler's declaration, as its PDS has it.

use crate::atproto::declaration::{COLLECTION, Declaration};
use crate::atproto::syntax::Did;
use crate::net::{Fault, Pds, Urgency};
use std::sync::Arc;
use std::time::{Duration, Instant};

const CACHED_FOR: Duration = Duration::from_secs(300);
/// Labels and reports wait for the lookup.
const TIMEOUT: Duration = Duration::from_secs(2);

struct Cached {
    did: Did,
    at: Instant,
    declaration: Option<Arc<Declaration>>,
}

/// The engine holds one.
#[derive(Default)]
pub struct OwnDeclaration(tokio::sync::Mutex<Option<Cached>>);

impl OwnDeclaration {
    /// An account with none gets an empty one. `None` means that it could not be found out.
    pub async fn get(&self, pds: &Pds, did: &Did) -> Option<Arc<Declaration>> {
        let mut cached = self.0.lock().await;
        cached.take_if(|cached| cached.did != *did);
        if cached.as_ref().is_none_or(|cached| cached.at.elapsed() > CACHED_FOR) {
            let declaration =
                match tokio::time::timeout(TIMEOUT, pds.record(did, COLLECTION, "self", Urgency::Now)).await {
                    Ok(Ok(record)) => Some(Arc::new(Declaration::read(&record.value))),
                    Ok(Err(Fault::NotFound(_))) => Some(Arc::default()),
                    _ => cached.take().and_then(|stale| stale.declaration),
                };
            *cached = Some(Cached { did: did.clone(), at: Instant::now(), declaration });
        }
        cached.as_ref()?.declaration.clone()
    }

    /// For when it has been changed.
    pub async fn forget(&self) {
        *self.0.lock().await = None;
    }
}
