//! Reads and writes the repository of the account that is logged in.

use super::hosts::Purpose;
use super::http::Request;
use super::urls::xrpc_url;
use super::xrpc::Xrpc;
use super::{Fault, Urgency};
use crate::atproto::record::Record;
use crate::atproto::syntax::{AtUri, Did};
use bytes::Bytes;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use url::Url;

const MAX_ANSWER_BYTES: usize = 32 << 20;

/// All its requests go to the login's own PDS.
#[derive(Clone)]
pub struct OwnRepo {
    pub did: Did,
    xrpc: Xrpc,
}

impl OwnRepo {
    /// Logs in, unless there is a session already.
    pub async fn open(xrpc: &Xrpc) -> anyhow::Result<Self> {
        Ok(Self { did: xrpc.require_login().await?, xrpc: xrpc.clone() })
    }

    pub fn uri(&self, collection: &str, rkey: &str) -> String {
        format!("at://{}/{collection}/{rkey}", self.did)
    }

    async fn query(&self, method: &str, parameters: &[(&str, &str)]) -> Result<Value, Fault> {
        let request = |pds: &Url| {
            let parameters = [("repo", self.did.as_str())].into_iter().chain(parameters.iter().copied());
            Request::get(xrpc_url(pds, method, parameters), Purpose::Query, Urgency::Now)
        };
        self.xrpc.send_logged_in(request).await?.json(MAX_ANSWER_BYTES).await
    }

    /// `None` if there is no such record.
    pub async fn record(&self, collection: &str, rkey: &str) -> Result<Option<Record>, Fault> {
        match self.query("com.atproto.repo.getRecord", &[("collection", collection), ("rkey", rkey)]).await {
            Ok(answer) => Record::checked(answer["cid"].as_str(), &answer["value"].to_string())
                .map(Some)
                .map_err(|why| Fault::Failed(why.to_string())),
            Err(fault) if fault.name() == "RecordNotFound" || fault.to_string().contains("Could not locate") => {
                Ok(None)
            }
            Err(fault) => Err(fault),
        }
    }

    /// By key, what `pick` takes from each record of a collection.
    pub async fn records<T>(
        &self,
        collection: &str,
        pick: impl Fn(&Value) -> Option<T>,
    ) -> Result<BTreeMap<String, T>, Fault> {
        let malformed = || Fault::Failed(format!("the PDS's list of {collection} records is malformed"));
        let (mut picked, mut cursor) = (BTreeMap::new(), None::<String>);
        loop {
            let mut parameters = vec![("collection", collection), ("limit", "100")];
            parameters.extend(cursor.as_deref().map(|cursor| ("cursor", cursor)));
            let page = self.query("com.atproto.repo.listRecords", &parameters).await?;
            let records = page["records"].as_array().ok_or_else(malformed)?;
            for listed in records {
                let uri = AtUri::parse(listed["uri"].as_str().unwrap_or_default()).ok();
                let rkey = uri.and_then(|uri| uri.rkey).ok_or_else(malformed)?;
                picked.extend(pick(&listed["value"]).map(|taken| (rkey.to_owned(), taken)));
            }
            match page["cursor"].as_str().filter(|next| !records.is_empty() && Some(*next) != cursor.as_deref()) {
                Some(next) => cursor = Some(next.to_owned()),
                None => return Ok(picked),
            }
        }
    }

    /// It is safe to repeat. Another record under that key gives `InvalidSwap`, and stays.
    pub async fn create(&self, collection: &str, rkey: &str, record: &Value) -> Result<(), Fault> {
        let repo = self.did.as_str();
        let input =
            json!({ "repo": repo, "collection": collection, "rkey": rkey, "record": record, "swapRecord": null });
        self.xrpc.procedure("com.atproto.repo.putRecord", Some(&input)).await.map(drop)
    }

    /// It is safe to repeat.
    pub async fn delete(&self, collection: &str, rkey: &str) -> Result<(), Fault> {
        let input = json!({ "repo": self.did.as_str(), "collection": collection, "rkey": rkey });
        self.xrpc.procedure("com.atproto.repo.deleteRecord", Some(&input)).await.map(drop)
    }

    /// Makes all the writes in one commit, or none.
    pub async fn apply(&self, writes: &[Value]) -> Result<(), Fault> {
        let input = json!({ "repo": self.did.as_str(), "writes": writes });
        self.xrpc.procedure("com.atproto.repo.applyWrites", Some(&input)).await.map(drop)
    }

    /// Returns the reference to put in a record.
    pub async fn upload(&self, mime_type: &'static str, bytes: &Bytes) -> Result<Value, Fault> {
        let request = |pds: &Url| Request {
            post: Some(String::new()),
            upload: Some((mime_type, bytes.clone())),
            ..Request::get(xrpc_url(pds, "com.atproto.repo.uploadBlob", []), Purpose::Download, Urgency::Now)
        };
        let answer: Value = self.xrpc.send_logged_in(request).await?.json(MAX_ANSWER_BYTES).await?;
        let blob = answer.get("blob").filter(|blob| blob.is_object());
        blob.cloned().ok_or_else(|| Fault::Failed("the PDS's answer holds no blob".into()))
    }
}
