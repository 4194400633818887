//! Keeps URLs from DID documents and redirects away from the user's own network.

use super::{Fault, origin_of};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use url::{Host, Url};

const HINT: &str = "SKYWATCH_ALLOW_PRIVATE_HOSTS=true allows it";

pub struct Guard {
    allow_private: bool,
    configured: HashSet<String>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Clearance {
    AnyAddress,
    /// The name is still to be judged, by the addresses that the connection will use.
    PublicAddress,
}

impl Guard {
    pub fn new<'a>(allow_private: bool, configured: impl Iterator<Item = &'a Url>) -> Self {
        Self { allow_private, configured: configured.map(origin_of).collect() }
    }

    /// One that lets this origin through, in place of the configured ones.
    pub fn trusting(&self, url: &Url) -> Self {
        Self::new(self.allow_private, std::iter::once(url))
    }

    /// One that makes no exception for the configured origins.
    pub fn trusting_none(&self) -> Self {
        Self::new(self.allow_private, std::iter::empty())
    }

    pub fn check(&self, url: &Url) -> Result<Clearance, Fault> {
        if !matches!(url.scheme(), "http" | "https") || !url.username().is_empty() || url.password().is_some() {
            return Err(Fault::Refused("refused a URL that is not HTTP or that holds a login".into()));
        }
        let origin = origin_of(url);
        if self.allow_private || self.configured.contains(&origin) {
            return Ok(Clearance::AnyAddress);
        }
        match url.host() {
            _ if url.scheme() == "http" => Err(Fault::Refused(format!("refused {origin}: it is plain HTTP ({HINT})"))),
            Some(Host::Ipv4(address)) if !is_public(address.into()) => Err(not_public(&origin)),
            Some(Host::Ipv6(address)) if !is_public(address.into()) => Err(not_public(&origin)),
            _ => Ok(Clearance::PublicAddress),
        }
    }
}

fn not_public(host: &str) -> Fault {
    Fault::Refused(format!("refused {host}: its address is not public ({HINT})"))
}

/// Gives the client public addresses only. Since the client connects to just these, a name cannot
/// pass the check and then point elsewhere.
pub struct PublicResolver;

impl Resolve for PublicResolver {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let public: Vec<_> = found.filter(|address| is_public(address.ip())).collect();
            if public.is_empty() {
                Err(not_public(name.as_str()).into())
            } else {
                Ok(Box::new(public.into_iter()) as Addrs)
            }
        })
    }
}

/// A proxy looks the name up again and picks any address, so all must be public. If the name then points elsewhere,
/// the server there has no certificate for it, and is sent no request.
pub async fn check_for_proxy(url: &Url) -> Result<(), Fault> {
    let Some(name) = url.domain() else { return Ok(()) };
    let unknown = |why| {
        let hint = "SKYWATCH_ALLOW_PRIVATE_HOSTS=true leaves that to the proxy";
        Fault::Failed(format!("cannot look {name} up to see that it is public: {why} ({hint})")).or_shortage()
    };
    let mut found = tokio::net::lookup_host((name, 0)).await.map_err(unknown)?;
    if found.all(|address| is_public(address.ip())) { Ok(()) } else { Err(not_public(name)) }
}

pub fn is_public(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => is_public_v4(address),
        IpAddr::V6(address) => is_public_v6(address),
    }
}

fn is_public_v4(address: Ipv4Addr) -> bool {
    !(address.is_private()
        || address.is_loopback()
        || address.is_link_local()
        || address.is_documentation()
        // "This network", carrier NAT, protocol assignments, 6to4 relays, benchmarking, multicast and reserved.
        || matches!(address.octets(), [0, ..] | [100, 64..=127, ..] | [192, 0, 0, _] | [192, 88, 99, _] | [198, 18..=19, ..] | [224..=255, ..]))
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    let embedded = |high: u16, low: u16| is_public_v4(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)));
    match address.segments() {
        // IPv4-mapped, NAT64 and 6to4 addresses reach the IPv4 address inside them.
        [0, 0, 0, 0, 0, 0xffff, high, low] | [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
            embedded(high, low)
        }
        // Protocol assignments, Teredo among them, and documentation.
        [0x2001, 0..0x200 | 0xdb8, ..] | [0x3fff, ..] => false,
        [first, ..] => first & 0xe000 == 0x2000,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(url: &str) -> Result<Clearance, Fault> {
        let configured = [Url::parse("http://localhost:2583/path").unwrap()];
        Guard::new(false, configured.iter()).check(&Url::parse(url).unwrap())
    }

    #[test]
    fn addresses_that_are_not_public_are_refused_in_any_spelling() {
        let hosts = "127.0.0.1 2130706433 0x7f.1 0.0.0.0 10.1.2.3 172.31.0.1 192.168.1.1 169.254.169.254 100.64.0.1 \
            192.0.0.8 198.18.0.1 203.0.113.9 224.0.0.1 255.255.255.255 [::1] [::] [::ffff:10.0.0.1] [::10.0.0.1] [fe80::1] \
            [fd00:ec2::254] [ff02::1] [64:ff9b::7f00:1] [2002:a00:1::] [2001::1] [2001:db8::1]";
        for host in hosts.split_whitespace() {
            assert!(matches!(check(&format!("https://{host}/")), Err(Fault::Refused(_))), "{host}");
        }
    }

    #[test]
    fn public_hosts_need_https_and_no_login() {
        for host in ["pds.example.com", "1.1.1.1", "172.32.0.1", "[2606:4700::1]", "[64:ff9b::101:101]"] {
            assert_eq!(check(&format!("https://{host}/")), Ok(Clearance::PublicAddress));
            for url in [format!("http://{host}/"), format!("https://user:word@{host}/"), format!("ftp://{host}/")] {
                assert!(check(&url).is_err(), "{url}");
            }
        }
    }

    #[test]
    fn only_the_exact_configured_origin_is_trusted() {
        assert_eq!(check("http://localhost:2583/xrpc/x"), Ok(Clearance::AnyAddress));
        assert!(check("http://localhost:2584/").is_err());
        assert_eq!(check("https://localhost:2583/"), Ok(Clearance::PublicAddress));
    }
}
