//! Fetches what an account holds: its whole repository, its latest records, and the CIDs of its blobs.

use super::Urgency;
use super::hosts::Purpose;
use super::http::Download;
use super::{Fault, Pds};
use crate::atproto::items;
use crate::atproto::record::Record;
use crate::atproto::syntax::{AtUri, Did};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};

const MAX_RECORDS_PER_PAGE: usize = 100;
const MAX_BLOBS_PER_PAGE: usize = 1000;
const MAX_PAGE_BYTES: usize = 32 << 20;
/// A bound on what a hostile PDS can make a call hold.
const MAX_LIST_BYTES: usize = 256 << 20;

impl Pds {
    pub async fn repository(&self, did: &Did) -> Result<Download, Fault> {
        self.ask(did, "com.atproto.sync.getRepo", &[("did", did.as_str())], Purpose::Repository, Urgency::Now).await
    }

    /// Hands each page's list `field` to `take`, which returns how many more items it wants.
    async fn list(
        &self,
        did: &Did,
        (method, field): (&str, &str),
        fixed: &[(&str, &str)],
        mut wanted: usize,
        mut take: impl FnMut(&Value) -> Result<usize, Fault>,
    ) -> Result<(), Fault> {
        let (mut cursor, mut bytes) = (None::<String>, 0);
        while wanted > 0 {
            // Some servers start a page with the last item of the one before, so a page of one would never advance.
            let limit = wanted.max(2).to_string();
            let paging =
                [("limit", limit.as_str())].into_iter().chain(cursor.as_deref().map(|cursor| ("cursor", cursor)));
            let parameters: Vec<_> = fixed.iter().copied().chain(paging).collect();
            let page: Value =
                self.ask(did, method, &parameters, Purpose::Query, Urgency::Now).await?.json(MAX_PAGE_BYTES).await?;
            bytes += page.to_string().len();
            if bytes > MAX_LIST_BYTES {
                return Err(Fault::Refused(format!("the list is over the limit of {MAX_LIST_BYTES} bytes")));
            }
            wanted = take(&page[field])?;
            match page["cursor"].as_str().filter(|next| Some(*next) != cursor.as_deref()) {
                Some(next) => cursor = Some(next.to_owned()),
                None => break,
            }
        }
        Ok(())
    }

    /// With their URIs, newest first.
    pub async fn latest_records(
        &self,
        did: &Did,
        collection: &str,
        most: usize,
    ) -> Result<Vec<(String, Record)>, Fault> {
        let (fixed, mut latest) = ([("repo", did.as_str()), ("collection", collection)], Latest::new(most));
        let method = ("com.atproto.repo.listRecords", "records");
        self.list(did, method, &fixed, most.min(MAX_RECORDS_PER_PAGE), |page| latest.take(page, collection)).await?;
        let check = |(rkey, listed): (String, Value)| {
            let uri = format!("at://{did}/{collection}/{rkey}");
            match Record::checked(listed["cid"].as_str(), &listed["value"].to_string()) {
                Ok(record) => Ok((uri, record)),
                Err(why) => Err(Fault::Failed(format!("{uri}: {why}"))),
            }
        };
        latest.kept.into_iter().rev().map(check).collect()
    }

    pub async fn blob_cids(&self, did: &Did) -> Result<Vec<String>, Fault> {
        let mut cids = BTreeSet::new();
        let take = |page: &Value| {
            let before = cids.len();
            cids.extend(items(page).filter_map(Value::as_str).map(str::to_owned));
            Ok(if cids.len() > before { MAX_BLOBS_PER_PAGE } else { 0 })
        };
        self.list(did, ("com.atproto.sync.listBlobs", "cids"), &[("did", did.as_str())], MAX_BLOBS_PER_PAGE, take)
            .await?;
        Ok(cids.into_iter().collect())
    }
}

/// The records with the highest keys. Some servers list the oldest first and cannot reverse that, so all their pages
/// have to be read.
struct Latest {
    most: usize,
    kept: BTreeMap<String, Value>,
    first: Option<String>,
    /// The lowest and the highest key so far.
    span: Option<(String, String)>,
}

impl Latest {
    fn new(most: usize) -> Self {
        Self { most, kept: BTreeMap::new(), first: None, span: None }
    }

    /// Returns how many records to ask for next.
    fn take(&mut self, page: &Value, collection: &str) -> Result<usize, Fault> {
        let before = self.span.clone();
        for listed in items(page) {
            let uri = AtUri::parse(listed["uri"].as_str().unwrap_or_default()).ok();
            let rkey = (uri.filter(|uri| uri.collection == Some(collection)).and_then(|uri| uri.rkey))
                .ok_or_else(|| Fault::Failed("the PDS lists a record with a malformed URI".into()))?
                .to_owned();
            self.first.get_or_insert_with(|| rkey.clone());
            let (lowest, highest) = self.span.take().unwrap_or_else(|| (rkey.clone(), rkey.clone()));
            self.span = Some((lowest.min(rkey.clone()), highest.max(rkey.clone())));
            self.kept.insert(rkey, listed.clone());
            if self.kept.len() > self.most {
                self.kept.pop_first();
            }
        }
        let is_newest_first = self
            .span
            .as_ref()
            .is_some_and(|(lowest, highest)| lowest < highest && Some(highest) == self.first.as_ref());
        Ok(match is_newest_first {
            _ if self.span == before => 0,
            true => (self.most - self.kept.len()).min(MAX_RECORDS_PER_PAGE),
            false => MAX_RECORDS_PER_PAGE,
        })
    }
}
