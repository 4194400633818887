//! One plain request to a listener of the extension's, on this machine.

use anyhow::{Context, Result};
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

pub const TIMEOUT: Duration = Duration::from_secs(5);

/// Returns the answer's status and body.
pub fn request(address: SocketAddr, method_and_path: &str, headers: &[String], body: &str) -> Result<(u16, String)> {
    let mut stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    let usual = [format!("Host: {address}"), "Connection: close".into(), format!("Content-Length: {}", body.len())];
    let headers = [&usual, headers].concat().join("\r\n");
    stream.write_all(format!("{method_and_path} HTTP/1.1\r\n{headers}\r\n\r\n{body}").as_bytes())?;
    let answer = std::io::read_to_string(stream)?;
    let parse = || Some((answer.split(' ').nth(1)?.parse().ok()?, answer.split_once("\r\n\r\n")?.1.to_owned()));
    parse().context("its answer is not HTTP")
}
