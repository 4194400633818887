//! Fetches what an account holds: its whole repository, its latest records, and the CIDs of its blobs.

use super::hosts::{Purpose, Urgency};
use super::http::Download;
use super::{Fault, Net};
use crate::atproto::items;
use crate::atproto::record::Record;
use crate::atproto::syntax::{AtUri, Did};
use serde_json::Value;

const MAX_RECORDS_PER_PAGE: usize = 100;
const MAX_BLOBS_PER_PAGE: usize = 1000;
const MAX_PAGE_BYTES: usize = 32 << 20;
/// A bound on what a hostile PDS can make a call hold.
const MAX_LIST_BYTES: usize = 256 << 20;

impl Net {
    pub async fn repository(&self, did: &Did) -> Result<Download, Fault> {
        self.ask_pds(did, "com.atproto.sync.getRepo", &[("did", did.as_str())], Purpose::Repository, Urgency::Now).await
    }

    /// Up to `most` items of the list `field`, over as many pages as that takes.
    async fn list(
        &self,
        did: &Did,
        (method, field): (&str, &str),
        fixed: &[(&str, &str)],
        per_page: usize,
        most: usize,
    ) -> Result<Vec<Value>, Fault> {
        let (mut all, mut cursor, mut bytes) = (Vec::new(), None::<String>, 0);
        while all.len() < most {
            let limit = per_page.min(most - all.len()).to_string();
            let paging =
                [("limit", limit.as_str())].into_iter().chain(cursor.as_deref().map(|cursor| ("cursor", cursor)));
            let parameters: Vec<_> = fixed.iter().copied().chain(paging).collect();
            let page: Value = self
                .ask_pds(did, method, &parameters, Purpose::Query, Urgency::Now)
                .await?
                .json(MAX_PAGE_BYTES)
                .await?;
            bytes += page.to_string().len();
            if bytes > MAX_LIST_BYTES {
                return Err(Fault::Refused(format!("the list is over the limit of {MAX_LIST_BYTES} bytes")));
            }
            let before = all.len();
            all.extend(items(&page[field]).take(most - before).cloned());
            match page["cursor"].as_str().filter(|next| all.len() > before && Some(*next) != cursor.as_deref()) {
                Some(next) => cursor = Some(next.to_owned()),
                None => break,
            }
        }
        Ok(all)
    }

    /// With their URIs, newest first.
    pub async fn latest_records(
        &self,
        did: &Did,
        collection: &str,
        most: usize,
    ) -> Result<Vec<(String, Record)>, Fault> {
        let fixed = [("repo", did.as_str()), ("collection", collection)];
        let check = |listed: Value| {
            let uri = AtUri::parse(listed["uri"].as_str().unwrap_or_default())
                .ok()
                .filter(|uri| uri.collection == Some(collection));
            let rkey = uri
                .and_then(|uri| uri.rkey)
                .ok_or_else(|| Fault::Failed("the PDS lists a record with a malformed URI".into()))?;
            let uri = format!("at://{did}/{collection}/{rkey}");
            match Record::checked(listed["cid"].as_str(), &listed["value"].to_string()) {
                Ok(record) => Ok((uri, record)),
                Err(why) => Err(Fault::Failed(format!("{uri}: {why}"))),
            }
        };
        let listed =
            self.list(did, ("com.atproto.repo.listRecords", "records"), &fixed, MAX_RECORDS_PER_PAGE, most).await?;
        listed.into_iter().map(check).collect()
    }

    pub async fn blob_cids(&self, did: &Did) -> Result<Vec<String>, Fault> {
        let listed = self
            .list(did, ("com.atproto.sync.listBlobs", "cids"), &[("did", did.as_str())], MAX_BLOBS_PER_PAGE, usize::MAX)
            .await?;
        Ok(listed.iter().filter_map(Value::as_str).map(str::to_owned).collect())
    }
}
