//! Turns a record or an account into rows.

use super::blobs::Reference;
use crate::atproto::blob_ref::BlobRef;
use crate::atproto::datetime::Time;
use crate::atproto::record::Record;
use crate::atproto::subject::{POST, PROFILE, profile_uri};
use crate::atproto::syntax::{Did, Handle};
use crate::atproto::{facets, fingerprint};

/// How content came to be stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Fetched,
    Backfill,
    Sample,
    Remembered,
    /// As the parent of a labeled post, or the post that it quotes.
    Context,
}

impl Origin {
    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Fetched => "fetched",
            Self::Backfill => "backfill",
            Self::Sample => "sample",
            Self::Remembered => "remembered",
            Self::Context => "context",
        }
    }
}

/// One subject's content, as rows.
#[derive(Debug)]
pub struct Content {
    pub origin: Origin,
    /// Whether the author asks not to be shown to logged-out readers, if that is known.
    pub hides_from_logged_out: Option<bool>,
    pub did: String,
    pub fetched_at: Time,
    pub(super) record: Option<RecordRow>,
    pub(super) post: Option<PostRow>,
    pub(super) profile: Option<ProfileRow>,
    pub blobs: Vec<Reference>,
}

#[derive(Debug)]
pub(super) struct RecordRow {
    pub(super) uri: String,
    pub(super) cid: String,
    pub(super) collection: String,
    pub(super) value: String,
    pub(super) version_key: i64,
}

#[derive(Debug)]
pub(super) struct PostRow {
    pub(super) text: Option<String>,
    pub(super) facets: Option<String>,
    pub(super) embeds: Option<String>,
    pub(super) langs: Option<String>,
    pub(super) tags: Option<String>,
    pub(super) created_at: Option<Time>,
    pub(super) is_reply: bool,
    pub(super) reply_parent: Option<String>,
    pub(super) reply_root: Option<String>,
    quoted: Option<String>,
}

#[derive(Debug)]
pub(super) struct ProfileRow {
    pub(super) handle: Option<String>,
    pub(super) handle_verified: Option<bool>,
    pub(super) display_name: Option<String>,
    pub(super) description: Option<String>,
    pub(super) self_labels: Option<String>,
}

impl RecordRow {
    fn new(uri: &str, collection: &str, record: &Record) -> Self {
        let version_key = fingerprint(&[uri.as_bytes(), record.cid.as_bytes()]);
        Self {
            uri: uri.to_owned(),
            cid: record.cid.clone(),
            collection: collection.to_owned(),
            value: record.value.to_string(),
            version_key,
        }
    }
}

impl Content {
    pub fn of_record(uri: &str, did: &Did, collection: &str, record: &Record) -> Self {
        let text = |pointer| record.text(pointer).map(str::to_owned);
        let json = |name| record.field(name).map(ToString::to_string);
        let post = (collection == POST).then(|| PostRow {
            text: text("/text"),
            facets: record.field("facets").map(|all| facets::to_store(all, record.text("/text").map_or(0, str::len))),
            embeds: json("embed").map(|embed| format!("[{embed}]")),
            langs: json("langs"),
            tags: json("tags"),
            created_at: record.created_at(),
            is_reply: record.field("reply").is_some(),
            reply_parent: text("/reply/parent/uri"),
            reply_root: text("/reply/root/uri"),
            quoted: text("/embed/record/uri").or_else(|| text("/embed/record/record/uri")),
        });
        Self {
            origin: Origin::Fetched,
            hides_from_logged_out: None,
            did: did.to_string(),
            fetched_at: Time::now(),
            record: Some(RecordRow::new(uri, collection, record)),
            post,
            profile: None,
            blobs: BlobRef::find_all(&record.value)
                .into_iter()
                .map(|blob| Reference::new(uri, did.as_str(), None, blob))
                .collect(),
        }
    }

    pub fn of_account(
        did: &Did,
        handle: Option<&Handle>,
        handle_verified: Option<bool>,
        record: Option<&Record>,
    ) -> Self {
        let uri = profile_uri(did.as_str());
        let text = |pointer| record?.text(pointer).map(str::to_owned);
        let blob =
            |slot| Some(Reference::new(&uri, did.as_str(), Some(slot), BlobRef::read(slot, record?.field(slot)?)?));
        let (display_name, description) = (text("/displayName"), text("/description"));
        let self_labels = record.map(Record::self_labels);
        Self {
            origin: Origin::Fetched,
            hides_from_logged_out: record.map(Record::hides_from_logged_out),
            did: did.to_string(),
            fetched_at: Time::now(),
            record: record.map(|record| RecordRow::new(&uri, PROFILE, record)),
            post: None,
            profile: Some(ProfileRow {
                handle: handle.map(Handle::to_string),
                handle_verified,
                display_name,
                description,
                self_labels: self_labels.map(|values| serde_json::Value::from(values).to_string()),
            }),
            blobs: ["avatar", "banner"].into_iter().filter_map(blob).collect(),
        }
    }

    pub fn with_origin(self, origin: Origin) -> Self {
        Self { origin, ..self }
    }

    /// The record's URI. An account with no profile record has none.
    pub fn uri(&self) -> Option<&str> {
        self.record.as_ref().map(|record| record.uri.as_str())
    }

    /// What a post replies to, and what it quotes. Its author may have written anything there.
    pub fn context_uris(&self) -> impl Iterator<Item = &str> {
        self.post.iter().flat_map(|post| [post.reply_parent.as_deref(), post.quoted.as_deref()]).flatten()
    }

    pub fn is_account(&self) -> bool {
        self.profile.is_some()
    }

    pub fn has_unchecked_handle(&self) -> bool {
        self.profile.as_ref().is_some_and(|profile| profile.handle_verified.is_none())
    }

    pub fn size(&self) -> usize {
        self.record.as_ref().map_or(0, |record| 2 * record.value.len())
    }

    pub fn cid(&self) -> Option<&str> {
        self.record.as_ref().map(|record| record.cid.as_str())
    }

    pub(super) fn blob_in(&self, slot: &str) -> Option<&str> {
        self.blobs.iter().find(|blob| blob.slot.as_deref() == Some(slot)).map(|blob| blob.cid.as_str())
    }
}
