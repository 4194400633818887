//! The column `pdq_hashes`: the hashes of a record's images, as stored or else from a download that is not kept.

use super::lookup::{Column, Fetch, Lookup, Setup};
use crate::atproto::cid::Cid;
use crate::atproto::syntax::Did;
use crate::cpu::compute;
use crate::locks::lock;
use crate::media::{self, MAX_IMAGE_BYTES};
use crate::net::{Fault, Pds, Urgency};
use crate::rules::event::Event;
use crate::store::sql::key_of;
use crate::store::sql::{among, rows};
use anyhow::Result;
use duckdb::Connection;
use futures_util::{StreamExt, stream};
use hashlink::LruCache;
use serde_json::Value;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

const CACHED_HASHES: usize = 50_000;
const DOWNLOADS_AT_ONCE: usize = 16;

/// Its entry among the lookups.
pub const COLUMN: Column =
    Column { name: "pdq_hashes", structure: r#"["VARCHAR"]"#, expression: "found", new: Hashes::create };

struct Hashes {
    pds: Pds,
    may_download: bool,
    /// By CID, with `None` for what is no image. It is trimmed between batches, since one may need more than it keeps.
    cache: Mutex<LruCache<String, Option<String>>>,
}

impl Hashes {
    fn create(setup: &Setup) -> Arc<dyn Lookup> {
        let may_download = setup.settings.may_download_images && !setup.is_backtest;
        Arc::new(Self { pds: setup.net.pds.clone(), may_download, cache: Mutex::new(LruCache::new_unbounded()) })
    }

    async fn download(&self, cid: String, did: String) -> Result<(), Fault> {
        let (Ok(did), Ok(parsed)) = (Did::parse(&did), Cid::parse(&cid)) else { return Ok(()) };
        let bytes = match self.pds.checked_blob(&did, &parsed, MAX_IMAGE_BYTES, Urgency::Backlog).await {
            Err(fault) if !fault.is_transient() => return Ok(()),
            bytes => bytes?,
        };
        let hash = compute(false, move || media::pdq(&bytes).ok()).await?;
        lock(&self.cache).insert(cid, hash);
        Ok(())
    }
}

impl Lookup for Hashes {
    fn fetch(self: Arc<Self>, db: &Connection, events: &[&Event]) -> Result<Option<Fetch>> {
        let mut cache = lock(&self.cache);
        while cache.len() > CACHED_HASHES {
            cache.remove_lru();
        }
        let images = events.iter().flat_map(|event| event.images.iter().map(|cid| (cid.clone(), event.did.clone())));
        let mut lacking: HashMap<String, String> = images.filter(|(cid, _)| cache.get(cid).is_none()).collect();
        drop(cache);
        let keys = among("blob_key", lacking.keys().map(|cid| key_of(cid)));
        let sql = format!("SELECT DISTINCT blob_cid, pdq FROM all_blobs WHERE pdq IS NOT NULL AND {keys}");
        for (cid, hash) in rows(db, &sql, [], |row| <(String, Option<String>)>::try_from(row))? {
            lacking.remove(&cid);
            lock(&self.cache).insert(cid, hash);
        }
        if lacking.is_empty() || !self.may_download {
            return Ok(None);
        }
        Ok(Some(Box::pin(async move {
            let downloads = stream::iter(lacking).map(|(cid, did)| self.download(cid, did));
            downloads.buffer_unordered(DOWNLOADS_AT_ONCE).collect::<Vec<_>>().await.into_iter().collect()
        })))
    }

    fn values(&self, _: &Connection, events: &[&Event], _: bool) -> Result<Vec<Value>> {
        let cache = lock(&self.cache);
        Ok(events
            .iter()
            .map(|event| event.images.iter().filter_map(|cid| cache.peek(cid)?.clone()).collect())
            .collect())
    }
}
