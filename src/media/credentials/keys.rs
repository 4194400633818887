//! A set of AWS keys, checked so that it can go into a request.

use crate::atproto::datetime::Time;
use crate::config::dotenv;
use anyhow::{Context, Result, ensure};
use object_store::aws::AwsCredential;
use serde::Deserialize;
use std::path::Path;
use std::time::Duration;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Keys {
    id: String,
    key: String,
    token: Option<String>,
    expires: Option<Time>,
}

impl Keys {
    /// `origin` names them in an error.
    pub fn new(id: &str, key: &str, token: Option<&str>, origin: &str) -> Result<Self> {
        // The client panics on what cannot go into a header.
        let is_plain = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
        ensure!(
            is_plain(id) && is_plain(key) && token.is_none_or(is_plain),
            "{origin} holds a space or a character that is not ASCII"
        );
        Ok(Self { id: id.into(), key: key.into(), token: token.map(Into::into), expires: None })
    }

    pub fn time_left(&self) -> Duration {
        self.expires.map_or(Duration::MAX, |time| time.since(Time::now()))
    }

    pub fn for_signing(&self) -> AwsCredential {
        AwsCredential { key_id: self.id.clone(), secret_key: self.key.clone(), token: self.token.clone() }
    }

    pub fn hide_in(&self, text: String) -> String {
        self.token.iter().chain([&self.id, &self.key]).fold(text, |text, secret| text.replace(secret, "<secret>"))
    }
}

impl std::fmt::Debug for Keys {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("<secret>")
    }
}

/// Temporary keys, as STS and the metadata services send them.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Issued {
    access_key_id: String,
    secret_access_key: String,
    #[serde(alias = "SessionToken")]
    token: String,
    expiration: String,
}

impl Issued {
    pub fn check(self) -> Result<Keys> {
        let keys = Keys::new(&self.access_key_id, &self.secret_access_key, Some(&self.token), "a key in its answer")?;
        Ok(Keys { expires: Some(Time::parse(&self.expiration)?), ..keys })
    }
}

/// Read for each use, since the platform replaces the file before its token expires.
pub async fn read_token(file: &Path) -> Result<String> {
    let token = dotenv::decode(&tokio::fs::read(file).await.context("cannot read its token file")?);
    let token = token.trim_start_matches('\u{feff}').trim();
    ensure!(!token.is_empty(), "its token file is empty");
    Ok(token.to_owned())
}
