//! Downloads an event's images for a lookup, which does not keep them.

use super::lookup::{Question, Setup};
use crate::atproto::cid::Cid;
use crate::atproto::syntax::Did;
use crate::media::MAX_IMAGE_BYTES;
use crate::net::{Fault, Pds, Urgency};
use hashlink::LruCache;
use std::collections::HashMap;

pub struct Images(Pds);

impl Images {
    /// `None` where no image may be downloaded.
    pub fn new(setup: &Setup) -> Option<Self> {
        (setup.settings.may_download_images && !setup.is_backtest).then(|| Self(setup.net.pds.clone()))
    }

    /// `None` if it cannot be had, and another try would not help.
    pub async fn download(&self, cid: &str, did: &str) -> Result<Option<Vec<u8>>, Fault> {
        let (Ok(did), Ok(cid)) = (Did::parse(did), Cid::parse(cid)) else { return Ok(None) };
        match self.0.checked_blob(&did, &cid, MAX_IMAGE_BYTES, Urgency::Backlog).await {
            Err(fault) if !fault.is_transient() => Ok(None),
            bytes => bytes.map(Some),
        }
    }
}

/// The CIDs of the events' images that the cache lacks, each with its account. The cache is first trimmed to `most`,
/// which is done between batches, since one may need more than it keeps.
pub fn lacking<T>(cache: &mut LruCache<String, T>, most: usize, questions: &[Question]) -> HashMap<String, String> {
    while cache.len() > most {
        cache.remove_lru();
    }
    let events = questions.iter().map(|question| question.event);
    let images = events.flat_map(|event| event.images.iter().map(|cid| (cid.clone(), event.did.clone())));
    images.filter(|(cid, _)| cache.get(cid).is_none()).collect()
}
