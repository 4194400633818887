//! Fetches web pages and their images, under the address guard and with no login.

use super::hosts::Purpose;
use super::http::{Download, Http, Request};
use super::{Fault, Urgency};
use std::sync::Arc;
use url::Url;

#[derive(Clone)]
pub struct Web {
    http: Arc<Http>,
}

/// The start of a page.
pub struct Page {
    /// After any redirects.
    pub url: Url,
    pub content_type: String,
    pub bytes: Vec<u8>,
}

impl Web {
    /// What it reads gets published, so a page cannot lead it even to a private server that the settings name.
    pub(super) fn new(http: &Http) -> Self {
        Self { http: Arc::new(http.trusting_none()) }
    }

    async fn get(&self, url: &Url) -> Result<Download, Fault> {
        self.http.send(Request::get(url.clone(), Purpose::Download, Urgency::Now)).await
    }

    /// Stops reading once it has `enough` bytes.
    pub async fn page(&self, url: &Url, enough: usize) -> Result<Page, Fault> {
        let mut download = self.get(url).await?;
        let mut page = Page { url: download.url().clone(), content_type: download.content_type(), bytes: Vec::new() };
        while page.bytes.len() < enough
            && let Some(chunk) = download.chunk().await?
        {
            page.bytes.extend_from_slice(&chunk);
        }
        Ok(page)
    }

    pub async fn file(&self, url: &Url, limit: usize) -> Result<Vec<u8>, Fault> {
        self.get(url).await?.bytes(limit).await
    }
}
