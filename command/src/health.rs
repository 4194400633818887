//! `skywatch health`. It asks the HTTP listener, if there is one, whose word is fresh even during a long query.

use crate::duckdb::DuckDb;
use crate::http;
use crate::socket::{Request, RunFolder};
use anyhow::{Context, Result, ensure};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

/// The word for a healthy service. The error says what is wrong with any other.
pub fn check(duckdb: &DuckDb) -> Result<&'static str> {
    let answer = RunFolder::find(duckdb)?.call(&Request::Health)?.answer_within(http::TIMEOUT)?;
    let answer = answer.context("the service does not answer")?;
    let Some(listener) = answer.listener else {
        ensure!(answer.is_ok, "{}", answer.message);
        return Ok("running");
    };
    let (status, body) = (address_of(&listener).and_then(|address| http::request(address, "GET /healthz", &[], "")))
        .with_context(|| format!("the listener at {listener} does not answer"))?;
    ensure!(status == 200, "{}", body.trim());
    Ok("ok")
}

/// Where to reach a listener that was told to listen at `setting`.
fn address_of(setting: &str) -> Result<SocketAddr> {
    Ok(match setting.parse::<SocketAddr>() {
        Ok(address) if !address.ip().is_unspecified() => address,
        Ok(SocketAddr::V6(address)) => (Ipv6Addr::LOCALHOST, address.port()).into(),
        _ => (Ipv4Addr::LOCALHOST, setting.rsplit(':').next().unwrap_or(setting).parse()?).into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listener_on_every_address_is_asked_on_loopback() {
        let asked = ["9464", "localhost:1", "0.0.0.0:2", "[::]:3", "10.0.0.1:4"]
            .map(|text| address_of(text).unwrap().to_string());
        assert_eq!(asked, ["127.0.0.1:9464", "127.0.0.1:1", "127.0.0.1:2", "[::1]:3", "10.0.0.1:4"]);
    }
}
