//! Finds the DID that a handle points at. Whether the DID agrees is checked by the caller.

use super::Fault;
use super::Urgency;
use super::hosts::Purpose;
use super::http::Request;
use super::urls::xrpc_url;
use super::xrpc::Xrpc;
use crate::atproto::syntax::{Did, Handle};
use hickory_resolver::TokioResolver;
use hickory_resolver::proto::rr::RData;
use std::time::Duration;
use tokio::sync::OnceCell;
use tokio::time::timeout;
use url::Url;

/// Each of DNS and HTTPS gets this long: a dead domain must not hold up a profile.
const DIRECT_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Handles {
    xrpc: Xrpc,
    /// `None` asks DNS and the handle's own host.
    service: Option<Url>,
    dns: OnceCell<TokioResolver>,
}

impl Handles {
    pub fn new(xrpc: Xrpc, service: Option<Url>) -> Self {
        Self { xrpc, service, dns: OnceCell::new() }
    }

    pub async fn resolve(&self, handle: &Handle, urgency: Urgency) -> Result<Did, Fault> {
        let unknown = || Fault::NotFound(format!("the handle {handle} does not resolve"));
        let found = match &self.service {
            Some(service) => self.ask_service(service, handle, urgency).await,
            None if handle.is_reserved() => Ok(None),
            None => match self.ask_dns(handle, urgency).await {
                Ok(Some(did)) => Ok(Some(did)),
                from_dns => match self.ask_well_known(handle, urgency).await {
                    Ok(None) => from_dns,
                    // The website's 404 says nothing of a record that could not be looked up.
                    Err(_) if from_dns.is_err() => from_dns,
                    outcome => outcome,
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
        let answer: serde_json::Value = self.xrpc.get(url, Purpose::Query, urgency).await?.json(16 << 10).await?;
        Ok(answer["did"].as_str().and_then(|did| Did::parse(did).ok()))
    }

    async fn ask_dns(&self, handle: &Handle, urgency: Urgency) -> Result<Option<Did>, Fault> {
        let _socket = self.xrpc.http.connections.for_dns(urgency).await;
        let build = async || {
            let mut builder = TokioResolver::builder_tokio().map_err(|why| why.to_string())?;
            // Each name server that is asked at once would take a socket.
            builder.options_mut().num_concurrent_reqs = 1;
            builder.build().map_err(|why| why.to_string())
        };
        let lookup = async { did_in_dns(self.dns.get_or_try_init(build).await?, handle).await };
        lookup.await.map_err(|why| Fault::Failed(format!("the DNS lookup of {handle} failed: {why}")).or_shortage())
    }

    async fn ask_well_known(&self, handle: &Handle, urgency: Urgency) -> Result<Option<Did>, Fault> {
        let Ok(url) = Url::parse(&format!("https://{handle}/.well-known/atproto-did")) else { return Ok(None) };
        let request = Request { timeout: Some(DIRECT_TIMEOUT), ..Request::get(url, Purpose::Handle, urgency) };
        let body = self.xrpc.http.send(request).await?.bytes(4 << 10).await?;
        Ok(Did::parse(String::from_utf8_lossy(&body).trim()).ok())
    }
}

/// Records that name different DIDs name none.
async fn did_in_dns(resolver: &TokioResolver, handle: &Handle) -> Result<Option<Did>, String> {
    let lookup = match timeout(DIRECT_TIMEOUT, resolver.txt_lookup(format!("_atproto.{handle}."))).await {
        Ok(Ok(lookup)) => lookup,
        Ok(Err(why)) if why.is_no_records_found() => return Ok(None),
        Ok(Err(why)) => return Err(why.to_string()),
        Err(_) => return Err("it timed out".into()),
    };
    let mut dids = lookup.answers().iter().filter_map(|record| {
        let RData::TXT(text) = &record.data else { return None };
        Did::parse(text.to_string().strip_prefix("did=")?.trim()).ok()
    });
    Ok(dids.next().filter(|first| dids.all(|other| other == *first)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use hickory_resolver::config::{NameServerConfig, ResolverConfig};
    use hickory_resolver::net::runtime::TokioRuntimeProvider;
    use hickory_resolver::proto::op::{Message, ResponseCode};
    use hickory_resolver::proto::rr::{Record, rdata::TXT};
    use std::net::Ipv4Addr;
    use tokio::net::UdpSocket;

    /// Asks a name server on loopback, which answers with `code` and these TXT records, each a list of strings.
    async fn look_up(code: ResponseCode, records: &'static [&[&str]]) -> Result<Option<Did>, String> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let mut server = NameServerConfig::udp(Ipv4Addr::LOCALHOST.into());
        server.connections[0].port = socket.local_addr().unwrap().port();
        tokio::spawn(async move {
            let mut packet = [0; 1500];
            while let Ok((length, client)) = socket.recv_from(&mut packet).await {
                let mut message = Message::from_vec(&packet[..length]).unwrap().into_response();
                let name = message.queries[0].name().clone();
                assert_eq!(name.to_lowercase().to_ascii(), "_atproto.alice.test.");
                message.metadata.response_code = code;
                for strings in records {
                    let text = TXT::try_new(strings.iter().map(|string| string.as_bytes())).unwrap();
                    message.add_answer(Record::from_rdata(name.clone(), 60, RData::TXT(text)));
                }
                socket.send_to(&message.to_vec().unwrap(), client).await.unwrap();
            }
        });
        let config = ResolverConfig::from_name_servers(vec![server]);
        let resolver = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default()).build().unwrap();
        did_in_dns(&resolver, &Handle::parse("alice.test").unwrap()).await
    }

    #[tokio::test]
    async fn txt_records_must_agree() {
        let agreeing: &[&[&str]] = &[&["v=spf1"], &["did=did:plc:abc"], &["did=did:", "plc:abc"]];
        assert_eq!(look_up(ResponseCode::NoError, agreeing).await, Ok(Did::parse("did:plc:abc").ok()));
        assert_eq!(look_up(ResponseCode::NoError, &[&["did=did:plc:abc"], &["did=did:plc:xyz"]]).await, Ok(None));
        assert_eq!(look_up(ResponseCode::NoError, &[&["did=nonsense"]]).await, Ok(None));
    }

    #[tokio::test]
    async fn a_failing_name_server_is_not_a_missing_record() {
        assert_eq!(look_up(ResponseCode::NXDomain, &[]).await, Ok(None));
        assert_eq!(look_up(ResponseCode::NoError, &[]).await, Ok(None));
        assert!(look_up(ResponseCode::ServFail, &[]).await.is_err());
    }
}
