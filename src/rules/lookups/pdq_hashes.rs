//! The columns `pdq_hashes` and `pdq_variants`: the hashes of a record's images, as stored or else from a download that
//! is not kept.

use super::images::{self, Images};
use super::lookup::{Column, Fetch, Lookup, Question, Setup, ask_all};
use crate::cpu::compute;
use crate::locks::lock;
use crate::media::{self, MIN_PDQ_QUALITY};
use crate::net::Fault;
use crate::store::sql::{among, key_of, rows};
use anyhow::Result;
use duckdb::Connection;
use hashlink::LruCache;
use serde_json::{Value, json};
use std::sync::{Arc, Mutex};

const CACHED_IMAGES: usize = 50_000;

const fn column(name: &'static str, new: fn(&Setup) -> Arc<dyn Lookup>) -> Column {
    Column { name, column: name, fields: &[], structure: r#"["VARCHAR"]"#, expression: "found", new }
}

pub const HASHES: Column = column("pdq_hashes", |setup| Hashes::create(setup, false));
pub const VARIANTS: Column = column("pdq_variants", |setup| Hashes::create(setup, true));

struct Hashes {
    images: Option<Images>,
    /// Only a picture gives its variants, so a stored hash then serves only where none may be downloaded.
    has_variants: bool,
    /// By CID. What is featureless or no image has none.
    cache: Mutex<LruCache<String, Vec<String>>>,
}

impl Hashes {
    fn create(setup: &Setup, has_variants: bool) -> Arc<dyn Lookup> {
        Arc::new(Self { images: Images::new(setup), has_variants, cache: Mutex::new(LruCache::new_unbounded()) })
    }

    async fn download(&self, cid: String, did: String) -> Result<(), Fault> {
        let Some(images) = &self.images else { return Ok(()) };
        let Some(bytes) = images.download(&cid, &did).await? else { return Ok(()) };
        let has_variants = self.has_variants;
        let hash = move || {
            if has_variants { media::pdq_variants(&bytes) } else { media::telling_pdq(&bytes).map(Vec::from_iter) }
        };
        let hashes = compute(false, hash).await?.unwrap_or_default();
        lock(&self.cache).insert(cid, hashes);
        Ok(())
    }
}

impl Lookup for Hashes {
    fn fetch(self: Arc<Self>, db: &Connection, questions: &[Question]) -> Result<Option<Fetch>> {
        let mut lacking = images::lacking(&mut lock(&self.cache), CACHED_IMAGES, questions);
        let takes_stored = !self.has_variants || self.images.is_none();
        if takes_stored && !lacking.is_empty() {
            let sql = format!(
                "SELECT DISTINCT blob_cid, if(pdq_quality < {MIN_PDQ_QUALITY}, NULL, pdq) FROM all_blobs WHERE pdq IS NOT NULL AND {}",
                among("blob_key", lacking.keys().map(|cid| key_of(cid)))
            );
            for (cid, hash) in rows(db, &sql, [], |row| <(String, Option<String>)>::try_from(row))? {
                lacking.remove(&cid);
                lock(&self.cache).insert(cid, Vec::from_iter(hash));
            }
        }
        if lacking.is_empty() || self.images.is_none() {
            return Ok(None);
        }
        Ok(Some(Box::pin(async move {
            ask_all(lacking.into_iter().map(|(cid, did)| self.download(cid, did)).collect()).await
        })))
    }

    /// One image that cannot be had must not hide the others, so it is a NULL among their hashes.
    fn values(&self, _: &Connection, questions: &[Question], _: bool) -> Result<Vec<Value>> {
        let cache = lock(&self.cache);
        let value = |question: &Question| {
            let hashes = |cid| cache.peek(cid).map_or(vec![None], |hashes| hashes.iter().map(Some).collect());
            let all = Vec::from_iter(question.event.images.iter().flat_map(hashes));
            if !all.is_empty() && all.iter().all(Option::is_none) { Value::Null } else { json!(all) }
        };
        Ok(questions.iter().map(value).collect())
    }
}
