//! Finds the DID that a handle points at. Whether the DID agrees is checked by the caller.

use super::hosts::{Purpose, Urgency};
use super::http::{Request, xrpc_url};
use super::{Fault, Net};
use crate::atproto::syntax::{Did, Handle};
use hickory_resolver::TokioResolver;
use hickory_resolver::proto::rr::RData;
use std::time::Duration;
use tokio::time::timeout;
use url::Url;

/// Each of DNS and HTTPS gets this long: a dead domain must not hold up a profile.
const DIRECT_TIMEOUT: Duration = Duration::from_secs(4);

impl Net {
    pub(super) async fn resolve_handle(&self, handle: &Handle, urgency: Urgency) -> Result<Did, Fault> {
        let unknown = || Fault::NotFound(format!("the handle {handle} does not resolve"));
        let found = match &self.settings.handle_resolver {
            Some(service) => self.ask_service(service, handle, urgency).await,
            None if handle.is_reserved() => Ok(None),
            None => match self.ask_dns(handle).await {
                Ok(Some(did)) => Ok(Some(did)),
                from_dns => match timeout(DIRECT_TIMEOUT, self.ask_well_known(handle, urgency)).await {
                    Ok(Ok(None)) => from_dns,
                    Ok(outcome) => outcome,
                    Err(_) => Err(Fault::Failed(format!("https://{handle} timed out"))),
                },
            },
        };
        match found {
            Err(fault) if matches!(fault.status(), Some(400 | 404)) => Err(unknown()),
            found => found?.ok_or_else(unknown),
        }
    }

    async fn ask_service(&self, service: &Url, handle: &Handle, urgency: Urgency) -> Result<Option<Did>, Fault> {
        let url = xrpc_url(service, "com.atproto.identity.resolveHandle", [("handle", handle.as_str())]);
        let answer: serde_json::Value = self.get(url, Purpose::Query, urgency).await?.json(16 << 10).await?;
        Ok(answer["did"].as_str().and_then(|did| Did::parse(did).ok()))
    }

    async fn ask_dns(&self, handle: &Handle) -> Result<Option<Did>, Fault> {
        let failed = |why: &dyn std::fmt::Display| Fault::Failed(format!("the DNS lookup of {handle} failed: {why}"));
        let build =
            || TokioResolver::builder_tokio().and_then(|builder| builder.build()).map_err(|why| why.to_string());
        let resolver = self.dns.get_or_init(build).as_ref().map_err(|why| failed(why))?;
        match timeout(DIRECT_TIMEOUT, resolver.txt_lookup(format!("_atproto.{handle}.")))
            .await
            .map_err(|why| failed(&why))?
        {
            Ok(lookup) => Ok(did_in_txt(lookup.answers().iter().filter_map(|record| match &record.data {
                RData::TXT(text) => Some(text.to_string()),
                _ => None,
            }))),
            Err(why) if why.is_no_records_found() => Ok(None),
            Err(why) => Err(failed(&why)),
        }
    }

    async fn ask_well_known(&self, handle: &Handle, urgency: Urgency) -> Result<Option<Did>, Fault> {
        let Ok(url) = Url::parse(&format!("https://{handle}/.well-known/atproto-did")) else { return Ok(None) };
        let body = self.http.send(Request::get(url, Purpose::Query, urgency)).await?.bytes(4 << 10).await?;
        Ok(Did::parse(String::from_utf8_lossy(&body).trim()).ok())
    }
}

/// Records that name different DIDs name none.
fn did_in_txt(records: impl Iterator<Item = String>) -> Option<Did> {
    let mut dids = records.filter_map(|text| Did::parse(text.strip_prefix("did=")?.trim()).ok());
    dids.next().filter(|first| dids.all(|other| other == *first))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn txt_records_must_agree() {
        let read = |records: &[&str]| did_in_txt(records.iter().map(|text| text.to_string()));
        assert_eq!(read(&["v=spf1", "did=did:plc:abc", "did=did:plc:abc"]), Did::parse("did:plc:abc").ok());
        assert_eq!(read(&["did=did:plc:abc", "did=did:plc:xyz"]), None);
        assert_eq!(read(&["did=nonsense"]), None);
    }
}
