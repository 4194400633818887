//! Finds the blobs in a record by their shape, since new kinds of embed keep appearing.

use super::cid::Cid;
use hashlink::LinkedHashMap;
use serde_json::Value;

/// Of one record. Each may cost a download.
const MAX_BLOBS: usize = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BlobKind {
    Image,
    Video,
    Other,
    /// Listed by its PDS, with no record to say what it is.
    Unknown,
}

impl BlobKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Image => "image",
            Self::Video => "video",
            Self::Other => "other",
            Self::Unknown => "unknown",
        }
    }

    pub fn from_stored(text: &str) -> Self {
        [Self::Image, Self::Video, Self::Unknown].into_iter().find(|kind| kind.as_str() == text).unwrap_or(Self::Other)
    }

    /// The field that holds a blob says more than its declared type, which is often wrong.
    fn of(field: &str, mime_type: &str) -> Self {
        match (field, mime_type.split('/').next().unwrap_or_default()) {
            ("image" | "thumb" | "avatar" | "banner", _) => Self::Image,
            ("video", _) | (_, "video") => Self::Video,
            (_, "image") => Self::Image,
            _ => Self::Other,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BlobRef {
    /// Canonical if it is a CID at all, and otherwise as written.
    pub cid: String,
    pub kind: BlobKind,
    pub mime_type: Option<String>,
    pub size: Option<i64>,
    pub alt: Option<String>,
}

impl BlobRef {
    /// Reads `value` as a blob, in today's form or the legacy `{cid, mimeType}`.
    pub fn read(field: &str, value: &Value) -> Option<Self> {
        let mime_type = value.get("mimeType").and_then(Value::as_str);
        let cid = match value.get("$type").and_then(Value::as_str) {
            Some("blob") => value.pointer("/ref/$link").or_else(|| value.get("ref")),
            _ => mime_type.and_then(|_| value.pointer("/ref/$link").or_else(|| value.get("cid"))),
        }?
        .as_str()?;
        Some(Self {
            cid: Cid::parse(cid).map_or_else(|_| cid.to_owned(), |cid| cid.to_string()),
            kind: BlobKind::of(field, mime_type.unwrap_or_default()),
            mime_type: mime_type.map(str::to_owned),
            size: value.get("size").and_then(Value::as_i64).filter(|size| *size >= 0),
            alt: None,
        })
    }

    /// The distinct blobs anywhere in `value`, in order, up to `MAX_BLOBS`.
    pub fn find_all(value: &Value) -> Vec<Self> {
        let mut found = LinkedHashMap::new();
        collect("", &mut None, value, &mut found);
        found.into_iter().map(|(_, blob)| blob).collect()
    }
}

/// An alt text goes to the first blob beside it, so that many blobs cannot each copy a long one.
fn collect(field: &str, alt: &mut Option<&str>, value: &Value, found: &mut LinkedHashMap<String, BlobRef>) {
    if found.len() >= MAX_BLOBS {
        return;
    }
    if let Some(blob) = BlobRef::read(field, value) {
        let alt = alt.take().map(str::to_owned);
        if !found.contains_key(&blob.cid) {
            found.insert(blob.cid.clone(), BlobRef { alt, ..blob });
        }
    } else if let Value::Object(map) = value {
        let mut alt = map.get("alt").and_then(Value::as_str);
        map.iter().for_each(|(field, value)| collect(field, &mut alt, value, found));
    } else if let Value::Array(items) = value {
        items.iter().for_each(|item| collect(field, &mut None, item, found));
    }
}
