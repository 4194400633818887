//! One message of an event stream: a CBOR header, then a CBOR body.

use super::cbor::{Item, Reader};
use super::{Invalid, excerpt};

pub const MAX_FRAME_BYTES: usize = 5 << 20;

#[derive(Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    Message {
        kind: &'a str,
        body: &'a [u8],
    },
    Info {
        name: &'a str,
        message: Option<&'a str>,
    },
    Error {
        name: &'a str,
        message: Option<&'a str>,
    },
    /// An op that a later version of the protocol may define.
    Unknown,
}

impl<'a> Frame<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Invalid> {
        let mut reader = Reader(bytes);
        let [op, kind] = reader.fields(["op", "t"])?;
        let mut notice = |name_key| -> Result<_, Invalid> {
            let [name, message] = reader.fields([name_key, "message"])?;
            Ok((name.and_then(Item::text).unwrap_or_default(), message.and_then(Item::text)))
        };
        match (op.and_then(Item::integer), kind.and_then(Item::text)) {
            (Some(-1), _) => notice("error").map(|(name, message)| Self::Error { name, message }),
            (Some(1), Some("#info")) => notice("name").map(|(name, message)| Self::Info { name, message }),
            (Some(1), Some(kind)) => Ok(Self::Message { kind, body: reader.0 }),
            (Some(1), None) => Err(Invalid::new("the frame's header has no type")),
            (Some(_), _) => Ok(Self::Unknown),
            (None, _) => Err(Invalid::new("the frame's header has no op")),
        }
    }
}

/// A server's error name and message, safe to show.
pub fn describe_notice(name: &str, message: Option<&str>) -> String {
    let name: String = name.chars().filter(char::is_ascii_alphanumeric).take(64).collect();
    match message {
        Some(message) => format!("{name} {}", excerpt(message)).trim().to_owned(),
        None => name,
    }
}
