//! Asks the Hugging Face hub, or a mirror of it, for a model's files.

use super::hosts::Purpose;
use super::http::{Download, Http, Request};
use super::urls::url_under;
use super::{Fault, Urgency};
use crate::config::Secret;
use serde::de::DeserializeOwned;
use std::sync::Arc;
use url::Url;

const MAX_LISTING_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub struct Hub {
    pub(super) http: Arc<Http>,
    pub(super) endpoint: Url,
    pub(super) token: Option<Secret>,
}

impl Hub {
    /// The commit that a revision names, and its files with their sizes and hashes.
    pub async fn listing<T: DeserializeOwned>(&self, owner: &str, name: &str, revision: &str) -> Result<T, Fault> {
        let mut url = url_under(&self.endpoint, &["api", "models", owner, name, "revision", revision]);
        url.set_query(Some("blobs=true"));
        self.get(url).await?.json(MAX_LISTING_BYTES).await
    }

    pub async fn file(&self, owner: &str, name: &str, commit: &str, path: &str) -> Result<Download, Fault> {
        let mut segments = vec![owner, name, "resolve", commit];
        segments.extend(path.split('/'));
        self.get(url_under(&self.endpoint, &segments)).await
    }

    /// A large file is a redirect to another host, which the guard checks, and which gets no token.
    async fn get(&self, url: Url) -> Result<Download, Fault> {
        let token = self.token.as_ref().map(Secret::expose);
        let http = self.http.trusting(&self.endpoint, self.http.timeout);
        let answer = http.send(Request { token, ..Request::get(url, Purpose::Directory, Urgency::Now) }).await;
        answer.map_err(|fault| token.into_iter().fold(fault, Fault::without))
    }
}
