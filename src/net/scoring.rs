//! Sends a request to a scoring service that the user has added as a model.

use super::hosts::Purpose;
use super::http::{Http, Request};
use super::{Fault, Urgency, origin_of};
use crate::config::Secret;
use serde_json::Value;
use std::sync::Arc;
use std::time::Duration;
use url::Url;

const MAX_ANSWER_BYTES: usize = 4 << 20;

#[derive(Clone)]
pub struct Scoring {
    pub(super) http: Arc<Http>,
    pub(super) token: Option<Secret>,
}

impl Scoring {
    /// Posts JSON and reads the answer, all within `limit`.
    pub async fn ask(&self, url: &Url, json: String, limit: Duration) -> Result<Value, Fault> {
        let (http, token) = (self.http.trusting(url, limit), self.token.as_ref().map(Secret::expose));
        let request =
            Request { token, post: Some(json), ..Request::get(url.clone(), Purpose::Directory, Urgency::Now) };
        let exchange = async { http.send(request).await?.json::<Value>(MAX_ANSWER_BYTES).await };
        match tokio::time::timeout(limit, exchange).await {
            Ok(answer) => answer.map_err(|fault| token.into_iter().fold(fault, Fault::without)),
            Err(_) => Err(Fault::Failed(format!("{} timed out", origin_of(url)))),
        }
    }
}
