//! Asks a relay which accounts have records of a collection.

use super::hosts::Purpose;
use super::urls::{origin_of, xrpc_url};
use super::xrpc::Xrpc;
use super::{Fault, Urgency};
use crate::atproto::items;
use crate::atproto::syntax::Did;
use hashlink::LinkedHashSet;
use serde_json::Value;
use url::Url;

const METHOD: &str = "com.atproto.sync.listReposByCollection";
/// The lexicon allows 2,000, but some servers no more than this.
const PER_PAGE: &str = "1000";
/// Ends a listing whose cursors go round in a circle.
const MAX_PAGES: usize = 100;
const MAX_PAGE_BYTES: usize = 4 << 20;

/// The relay that the settings name.
#[derive(Clone)]
pub struct Relay {
    pub(super) xrpc: Xrpc,
    pub url: Url,
}

impl Relay {
    /// The first `most` accounts, each once and in the relay's order. Some may have deleted their records since.
    pub async fn accounts_with(&self, collection: &str, most: usize) -> Result<Vec<Did>, Fault> {
        let (mut dids, mut cursor) = (LinkedHashSet::<Did>::new(), None::<String>);
        for _ in 0..MAX_PAGES {
            let mut parameters = vec![("collection", collection), ("limit", PER_PAGE)];
            parameters.extend(cursor.as_deref().map(|cursor| ("cursor", cursor)));
            let url = xrpc_url(&self.url, METHOD, parameters);
            let answer = self.xrpc.get(url, Purpose::Query, Urgency::Now).await.map_err(with_hint)?;
            let page: Value = answer.json(MAX_PAGE_BYTES).await?;
            if page.get("repos").is_none() {
                return Err(Fault::Failed(format!("the answer from {} lists no repositories", origin_of(&self.url))));
            }
            let next = read_page(&page, &mut dids);
            if next.is_none() || next == cursor || dids.len() >= most {
                return Ok(dids.into_iter().take(most).collect());
            }
            cursor = next;
        }
        Err(Fault::Failed(format!("the list from {} has not ended after {MAX_PAGES} pages", origin_of(&self.url))))
    }
}

/// Adds the page's well-formed DIDs, and returns its cursor.
fn read_page(page: &Value, dids: &mut LinkedHashSet<Did>) -> Option<String> {
    for did in items(&page["repos"]).filter_map(|repo| Did::parse(repo["did"].as_str()?).ok()) {
        if !dids.contains(&did) {
            dids.insert(did);
        }
    }
    page["cursor"].as_str().filter(|cursor| !cursor.is_empty()).map(str::to_owned)
}

/// The listing is a service beside the relay, which not every operator runs.
fn with_hint(mut fault: Fault) -> Fault {
    if let Fault::Answered { status: 400 | 401 | 404 | 501, detail, .. } = &mut fault {
        detail.push_str("; SKYWATCH_RELAY must name a relay that serves listReposByCollection");
    }
    fault
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_page_gives_each_well_formed_did_once() {
        let mut dids = LinkedHashSet::new();
        let repos = json!([{ "did": "did:plc:b" }, { "did": "b" }, 5, { "did": "did:plc:a" }, { "did": "did:plc:b" }]);

        assert_eq!(read_page(&json!({ "repos": repos, "cursor": "next" }), &mut dids).as_deref(), Some("next"));
        assert_eq!(read_page(&json!({ "repos": null, "cursor": "" }), &mut dids), None);
        assert_eq!(Vec::from_iter(dids.iter().map(Did::as_str)), ["did:plc:b", "did:plc:a"]);
    }
}
