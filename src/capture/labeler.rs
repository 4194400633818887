//! A labeler as the user named it.

use crate::atproto::excerpt;
use crate::atproto::subject::parse_typed;
use crate::atproto::syntax::{Actor, Did};
use crate::net::stream::StreamUrl;
use crate::net::{Directory, Fault, Urgency};
use anyhow::{Result, bail};
use std::time::Duration;

const METHOD: &str = "com.atproto.label.subscribeLabels";

/// A stream's URL, or the account whose DID document names one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum LabelerName {
    Url(StreamUrl),
    Account(Actor),
}

impl LabelerName {
    pub fn parse(text: &str) -> Result<Self> {
        let has_port = text.trim().rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        let scheme = if has_port && !text.contains("://") { "wss://" } else { "" };
        match (parse_typed(text), StreamUrl::parse(&format!("{scheme}{}", text.trim()), METHOD)) {
            (Ok((actor, _)), _) => Ok(Self::Account(actor)),
            (_, Some(url)) => Ok(Self::Url(url)),
            _ if text.contains('@') && text.contains("://") => {
                bail!("a labeler's URL cannot hold a user name or password")
            }
            _ => bail!("{} is not a labeler's URL (ws, wss, http or https), DID or handle", excerpt(text)),
        }
    }

    /// The stream, and the labeler's DID where that is known. A handle is looked up once, as `did`.
    pub async fn locate(&self, directory: &Directory, did: &mut Option<Did>) -> Result<StreamUrl, Fault> {
        let did = match (self, did.clone()) {
            (Self::Url(url), _) => return Ok(url.clone()),
            (_, Some(known)) => known,
            (Self::Account(Actor::Did(named)), _) => did.insert(named.clone()).clone(),
            (Self::Account(Actor::Handle(handle)), _) => {
                let found = directory.did_of(handle, Urgency::Now).await.map_err(|fault| match fault {
                    Fault::NotFound(why) => {
                        Fault::NotFound(format!("{why}; check its spelling, or write wss://{handle} if it is a host"))
                    }
                    other => other,
                });
                did.insert(found?).clone()
            }
        };
        let document = directory.resolve_within(&did, Duration::from_secs(30), Urgency::Now).await?;
        let no_labeler = || {
            Fault::NotFound(format!(
                "it is not a labeler: the DID document of {did} names no #atproto_labeler service; give the labeling service's own handle"
            ))
        };
        let endpoint = document.labeler.as_deref().ok_or_else(no_labeler)?;
        StreamUrl::parse(endpoint, METHOD)
            .ok_or_else(|| Fault::Refused(format!("its endpoint {} is not a stream's URL", excerpt(endpoint))))
    }
}

impl std::fmt::Display for LabelerName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Url(url) => url.fmt(f),
            Self::Account(Actor::Did(did)) => did.fmt(f),
            Self::Account(Actor::Handle(handle)) => handle.fmt(f),
        }
    }
}
