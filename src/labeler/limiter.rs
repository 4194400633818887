//! Holds each client of the server to a rate of requests.

use crate::config::RateLimit;
use crate::locks::lock;
use axum::http::HeaderMap;
use hashlink::LruCache;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Mutex;
use std::time::{Duration, Instant};

const MOST_CLIENTS: usize = 50_000;

pub struct Limiter<Client> {
    limits: Vec<RateLimit>,
    /// For each limit: when its window opened, and how many requests it has had.
    windows: Mutex<LruCache<Client, Vec<(Instant, u32)>>>,
}

/// Whether it is on this machine or its network.
pub fn is_local(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => address.is_loopback() || address.is_private(),
        IpAddr::V6(address) => address.is_loopback() || address.is_unique_local(),
    }
}

/// Who is asking. A local peer is the user's proxy, which names the client last.
pub fn client_of(peer: IpAddr, headers: &HeaderMap) -> IpAddr {
    let last = headers.get_all("x-forwarded-for").iter().next_back().filter(|_| is_local(peer));
    let forwarded = last.and_then(|list| list.to_str().ok()?.rsplit(',').next()?.trim().parse::<IpAddr>().ok());
    match forwarded.unwrap_or(peer).to_canonical() {
        // One subscriber gets a whole /64.
        IpAddr::V6(address) if !address.is_loopback() => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

impl<Client: Eq + std::hash::Hash> Limiter<Client> {
    pub fn new(limits: Vec<RateLimit>) -> Self {
        Self { limits, windows: Mutex::new(LruCache::new(MOST_CLIENTS)) }
    }

    /// Counts `requests`, unless the client is at a limit. The error is how long that lasts.
    pub fn admit(&self, client: Client, requests: u32, now: Instant) -> Result<(), Duration> {
        let mut all = lock(&self.windows);
        let mut windows = all.remove(&client).unwrap_or_else(|| vec![(now, 0); self.limits.len()]);
        let mut wait = None;
        for (window, limit) in windows.iter_mut().zip(&self.limits) {
            if now >= window.0 + limit.window {
                *window = (now, 0);
            }
            wait = wait.max((window.1 >= limit.requests).then(|| window.0 + limit.window - now));
        }
        windows.iter_mut().filter(|_| wait.is_none()).for_each(|window| window.1 += requests);
        all.insert(client, windows);
        wait.map_or(Ok(()), Err)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_waits_for_its_own_window_only() {
        let (second, now) = (Duration::from_secs(1), Instant::now());
        let limiter = Limiter::new(vec![RateLimit { requests: 2, window: second }]);
        let admit = |last: u8, at| limiter.admit(last, 1, at);
        let outcomes =
            [admit(1, now), admit(1, now), admit(1, now + second / 4), admit(2, now), admit(1, now + second)];
        assert_eq!(outcomes, [Ok(()), Ok(()), Err(second / 4 * 3), Ok(()), Ok(())]);
    }

    #[test]
    fn only_a_proxy_may_name_the_client() {
        let headers =
            HeaderMap::from_iter([("x-forwarded-for".parse().unwrap(), "192.0.2.1, 2001:db8::5".parse().unwrap())]);
        let client = |peer: &str| client_of(peer.parse().unwrap(), &headers).to_string();
        assert_eq!([client("127.0.0.1"), client("198.51.100.7")], ["2001:db8::", "198.51.100.7"]);
    }
}
