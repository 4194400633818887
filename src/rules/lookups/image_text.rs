//! The column `image_text`: the text in a record's images, as stored or else from a download that is not kept.

use super::images::{self, Images};
use super::lookup::{Column, Fetch, Lookup, Question, Setup, ask_all};
use crate::config::Languages;
use crate::cpu::compute_long;
use crate::locks::lock;
use crate::media::{looks_like_image, ocr};
use crate::net::Fault;
use crate::store::sql::{among, key_of, rows};
use anyhow::Result;
use duckdb::Connection;
use hashlink::LruCache;
use serde_json::{Value, json};
use std::sync::{Arc, Mutex};

const CACHED_IMAGES: usize = 5000;

pub const COLUMN: Column = Column {
    name: "image_text",
    column: "image_text",
    fields: &[],
    structure: r#"["VARCHAR"]"#,
    expression: "found",
    new: Texts::create,
};

struct Texts {
    images: Option<Images>,
    languages: Option<Languages>,
    /// By CID.
    cache: Mutex<LruCache<String, String>>,
}

impl Texts {
    fn create(setup: &Setup) -> Arc<dyn Lookup> {
        let cache = Mutex::new(LruCache::new_unbounded());
        Arc::new(Self { images: Images::new(setup), languages: setup.settings.ocr, cache })
    }

    async fn read(&self, cid: String, did: String) -> Result<(), Fault> {
        let Some(images) = &self.images else { return Ok(()) };
        let Some(languages) = self.languages else {
            return Err(Fault::Refused("image_text is read only with SKYWATCH_OCR, which is off".into()));
        };
        let Some(bytes) = images.download(&cid, &did).await? else { return Ok(()) };
        let text = match looks_like_image(&bytes) {
            true => compute_long(true, move |is_stopped| ocr::read_text(&bytes, languages, is_stopped)).await?,
            false => String::new(),
        };
        lock(&self.cache).insert(cid, text);
        Ok(())
    }
}

/// One image that cannot be read must not hide the others, so it is a NULL among their texts. One with no text is left out.
fn value_of(mut texts: Vec<Option<&str>>) -> Value {
    if !texts.is_empty() && texts.iter().all(Option::is_none) {
        return Value::Null;
    }
    texts.retain(|text| *text != Some(""));
    json!(texts)
}

impl Lookup for Texts {
    fn fetch(self: Arc<Self>, db: &Connection, questions: &[Question]) -> Result<Option<Fetch>> {
        let mut lacking = images::lacking(&mut lock(&self.cache), CACHED_IMAGES, questions);
        if !lacking.is_empty() {
            let keys = among("blob_key", lacking.keys().map(|cid| key_of(cid)));
            let sql = format!("SELECT blob_cid, text FROM image_texts WHERE {keys}");
            for (cid, text) in rows(db, &sql, [], |row| <(String, String)>::try_from(row))? {
                lacking.remove(&cid);
                lock(&self.cache).insert(cid, text);
            }
        }
        if lacking.is_empty() || self.images.is_none() {
            return Ok(None);
        }
        Ok(Some(Box::pin(
            async move { ask_all(lacking.into_iter().map(|(cid, did)| self.read(cid, did)).collect()).await },
        )))
    }

    fn values(&self, _: &Connection, questions: &[Question], _: bool) -> Result<Vec<Value>> {
        let cache = lock(&self.cache);
        let value = |question: &Question| {
            value_of(question.event.images.iter().map(|cid| cache.peek(cid).map(String::as_str)).collect())
        };
        Ok(questions.iter().map(value).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unread_image_is_null_and_a_blank_one_is_left_out() {
        assert_eq!(value_of(Vec::new()), json!([]));
        assert_eq!(value_of(vec![Some("")]), json!([]));
        assert_eq!(value_of(vec![None, None]), Value::Null);
        assert_eq!(value_of(vec![Some("coins"), Some(""), None]), json!(["coins", null]));
    }
}
