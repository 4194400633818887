//! What a label points at.

use super::syntax::{Actor, AtUri, Did};
use super::{Invalid, excerpt};

pub const POST: &str = "app.bsky.feed.post";
pub const PROFILE: &str = "app.bsky.actor.profile";

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Subject<'a> {
    /// An account or its profile record: both are fetched the same way.
    Account(Actor),
    Record {
        actor: Actor,
        collection: &'a str,
        rkey: &'a str,
    },
}

impl<'a> Subject<'a> {
    pub fn parse(uri: &'a str) -> Result<Self, Invalid> {
        if uri.starts_with("did:") {
            return Ok(Self::Account(Actor::Did(Did::parse(uri)?)));
        }
        let AtUri { actor, collection, rkey } = AtUri::parse(uri)?;
        match (collection, rkey) {
            (None, _) | (Some(PROFILE), Some("self")) => Ok(Self::Account(actor)),
            (Some(collection), Some(rkey)) => Ok(Self::Record { actor, collection, rkey }),
            (Some(_), None) => Err(Invalid(format!("{} names a collection, not a record", excerpt(uri)))),
        }
    }

    pub fn actor(&self) -> &Actor {
        match self {
            Self::Account(actor) | Self::Record { actor, .. } => actor,
        }
    }

    /// Whether the AppView's `getPosts` can be asked for it.
    pub fn is_post_by_did(&self) -> bool {
        matches!(self, Self::Record { actor: Actor::Did(_), collection: POST, .. })
    }
}

/// The account that a subject is or belongs to. Any other URI stands for itself.
pub fn author_of(subject: &str) -> &str {
    subject.strip_prefix("at://").and_then(|rest| rest.split('/').next()).unwrap_or(subject)
}

pub fn profile_uri(did: &str) -> String {
    format!("at://{did}/{PROFILE}/self")
}

/// What a person typed or pasted (an AT URI, a DID, a handle or a `bsky.app` link), as an account
/// and the path of a record in it, which is empty for the account itself.
pub fn parse_typed(text: &str) -> Result<(Actor, String), Invalid> {
    let text = text.trim();
    let bare = text.trim_start_matches("https://").trim_start_matches("http://").trim_start_matches("www.");
    let uri = if let Some(link) = bare.strip_prefix("bsky.app/profile/") {
        let path = link.split(['?', '#']).next().unwrap_or_default().trim_end_matches('/');
        let parts: Vec<&str> = path.split('/').collect();
        let actor = parts[0].replace("%3A", ":").replace("%3a", ":");
        match parts[1..] {
            ["post", rkey, ..] => format!("at://{actor}/{POST}/{rkey}"),
            ["lists", rkey, ..] => format!("at://{actor}/app.bsky.graph.list/{rkey}"),
            ["feed", rkey, ..] => format!("at://{actor}/app.bsky.feed.generator/{rkey}"),
            // A record's link that was cut off must not stand for its whole account.
            ["post" | "lists" | "feed"] => String::new(),
            _ => format!("at://{actor}"),
        }
    } else if text.starts_with("at://") {
        text.to_owned()
    } else {
        format!("at://{}", text.trim_start_matches('@'))
    };
    match AtUri::parse(&uri) {
        Ok(AtUri { actor, collection: None, .. }) => Ok((actor, String::new())),
        Ok(AtUri { actor, collection: Some(collection), rkey: Some(rkey) }) => {
            Ok((actor, format!("/{collection}/{rkey}")))
        }
        _ => Err(Invalid(format!("{} is not a record's AT URI, a DID, a handle or a bsky.app link", excerpt(text)))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn typed_subjects_are_understood() {
        let actor = |text| Actor::parse(text).unwrap();
        for (typed, who, path) in [
            (" @Alice.test ", "alice.test", ""),
            ("did:plc:abc", "did:plc:abc", ""),
            ("https://bsky.app/profile/alice.test/", "alice.test", ""),
            ("https://bsky.app/profile/did%3Aplc%3Aabc/post/3k?ref=x", "did:plc:abc", "/app.bsky.feed.post/3k"),
            ("bsky.app/profile/alice.test/lists/3k", "alice.test", "/app.bsky.graph.list/3k"),
            ("at://did:plc:abc/a.b.c/d", "did:plc:abc", "/a.b.c/d"),
        ] {
            assert_eq!(parse_typed(typed), Ok((actor(who), path.to_owned())));
        }
        for typed in
            ["", "alice", "bsky.app/profile/alice.test/post/", "https://example.test/post/1", "at://did:plc:abc/a.b.c"]
        {
            assert!(parse_typed(typed).is_err(), "{typed}");
        }
    }
}
