//! Identifiers: DIDs, handles and AT URIs.

use super::{Invalid, excerpt};
use std::fmt;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Did(String);

/// Always lower case.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Handle(String);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Actor {
    Did(Did),
    Handle(Handle),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AtUri<'a> {
    pub actor: Actor,
    pub collection: Option<&'a str>,
    pub rkey: Option<&'a str>,
}

impl Did {
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        if is_did(text) { Ok(Self(text.to_owned())) } else { Err(Invalid(format!("{} is not a DID", excerpt(text)))) }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Handle {
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let valid = text.len() <= 253
            && text.split('.').all(is_domain_label)
            && text.rsplit_once('.').is_some_and(|(_, tld)| starts_with_letter(tld));
        if valid {
            Ok(Self(text.to_ascii_lowercase()))
        } else {
            Err(Invalid(format!("{} is not a handle", excerpt(text))))
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Under a top-level domain that the public DNS never serves.
    pub fn is_reserved(&self) -> bool {
        const RESERVED: [&str; 9] =
            ["alt", "arpa", "example", "internal", "invalid", "local", "localhost", "onion", "test"];
        self.0.rsplit('.').next().is_some_and(|tld| RESERVED.contains(&tld))
    }
}

impl Actor {
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        if text.starts_with("did:") { Did::parse(text).map(Self::Did) } else { Handle::parse(text).map(Self::Handle) }
    }
}

impl<'a> AtUri<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Invalid> {
        let invalid = || Invalid(format!("{} is not an AT URI", excerpt(text)));
        let mut parts = text.strip_prefix("at://").ok_or_else(invalid)?.split('/');
        let actor = Actor::parse(parts.next().unwrap_or_default()).map_err(|_| invalid())?;
        let (collection, rkey) = (parts.next(), parts.next());
        if collection.is_none_or(is_nsid) && rkey.is_none_or(is_record_key) && parts.next().is_none() {
            Ok(Self { actor, collection, rkey })
        } else {
            Err(invalid())
        }
    }
}

pub fn is_did(text: &str) -> bool {
    let Some((method, id)) = text.strip_prefix("did:").and_then(|rest| rest.split_once(':')) else {
        return false;
    };
    text.len() <= 2048
        && !method.is_empty()
        && method.bytes().all(|byte| byte.is_ascii_lowercase())
        && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'_' | b':' | b'%' | b'-'))
        && id.bytes().last().is_some_and(|last| last != b':' && last != b'%')
}

pub fn is_nsid(text: &str) -> bool {
    let Some((authority, name)) = text.rsplit_once('.') else {
        return false;
    };
    text.len() <= 317
        && authority.contains('.')
        && starts_with_letter(authority)
        && authority.split('.').all(is_domain_label)
        && name.len() <= 63
        && starts_with_letter(name)
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

pub fn is_record_key(text: &str) -> bool {
    (1..=512).contains(&text.len())
        && text != "."
        && text != ".."
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'_' | b':' | b'~' | b'-'))
}

fn is_domain_label(text: &str) -> bool {
    (1..=63).contains(&text.len())
        && !text.starts_with('-')
        && !text.ends_with('-')
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

fn starts_with_letter(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphabetic())
}

impl fmt::Display for Did {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
