//! Posts and accounts as the AppView shows them.

use super::Fault;
use super::Urgency;
use super::hosts::Purpose;
use super::http::Request;
use super::urls::xrpc_url;
use super::xrpc::Xrpc;
use crate::atproto::datetime::Time;
use crate::atproto::items;
use crate::atproto::record::{NO_UNAUTHENTICATED, Record};
use crate::atproto::syntax::Did;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;
use std::collections::HashMap;
use url::Url;

pub const MAX_POSTS_PER_REQUEST: usize = 25;
const MAX_POSTS_BYTES: usize = 16 << 20;
pub const MAX_PROFILES_PER_REQUEST: usize = 25;
pub const MAX_OTHERS_PER_REQUEST: usize = 30;
const MAX_PROFILES_BYTES: usize = 4 << 20;

/// `None` is unknown.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Profile {
    pub handle: Option<String>,
    pub display_name: Option<String>,
    pub description: Option<String>,
    pub has_avatar: Option<bool>,
    /// In microseconds.
    pub created_at: Option<i64>,
    pub followers: Option<i64>,
    pub follows: Option<i64>,
    pub posts: Option<i64>,
    pub labels: Vec<String>,
    pub negated_labels: Vec<String>,
    pub flags: Vec<String>,
    pub takendown: bool,
    /// The host of its PDS, which the AppView does not tell.
    pub pds: Option<String>,
    #[serde(skip)]
    pub hides_from_logged_out: bool,
}

/// How an account stands to another.
#[derive(Debug, Clone, Copy, Default)]
pub struct Relationship {
    pub is_following: bool,
    pub is_followed_by: bool,
}

#[derive(Deserialize)]
struct PostsAnswer {
    posts: Vec<Box<RawValue>>,
}

#[derive(Deserialize)]
struct PostView {
    uri: String,
    cid: String,
    record: Box<RawValue>,
    #[serde(default)]
    author: Author,
}

#[derive(Default, Deserialize)]
struct Author {
    labels: Option<Vec<serde_json::Value>>,
}

/// A post as the AppView shows it.
pub struct ShownPost {
    pub record: Record,
    /// False says little: the AppView shows no label of a profile that it hides.
    pub shows_opt_out: bool,
}

/// Answers for many accounts in one request, whichever hosts they are on.
#[derive(Clone)]
pub struct AppView {
    pub(super) xrpc: Xrpc,
    pub(super) url: Url,
}

impl AppView {
    /// By URI, those of the posts that the AppView shows and that match their CID.
    pub async fn posts(&self, uris: &[&str], urgency: Urgency) -> Result<HashMap<String, ShownPost>, Fault> {
        let url = xrpc_url(&self.url, "app.bsky.feed.getPosts", uris.iter().map(|uri| ("uris", *uri)));
        let PostsAnswer { posts } = self.xrpc.get(url, Purpose::Shortcut, urgency).await?.json(MAX_POSTS_BYTES).await?;
        let views = posts
            .iter()
            .take(MAX_POSTS_PER_REQUEST)
            .filter_map(|view| serde_json::from_str::<PostView>(view.get()).ok());
        let check = |view: PostView| {
            let record = Record::checked(Some(&view.cid), view.record.get()).ok()?;
            let shows_opt_out = view.author.labels.iter().flatten().any(|label| label["val"] == NO_UNAUTHENTICATED);
            Some((view.uri, ShownPost { record, shows_opt_out }))
        };
        Ok(views.filter_map(check).collect())
    }

    /// For those of up to 25 posts and accounts that the AppView shows, the values of the labeler's labels on them.
    pub async fn labels_from(&self, labeler: &Did, subjects: &[&str]) -> Result<HashMap<String, Vec<String>>, Fault> {
        let (accounts, posts): (Vec<&str>, Vec<&str>) =
            subjects.iter().partition(|subject| subject.starts_with("did:"));
        let mut shown = HashMap::new();
        for (method, [parameter, list, id], subjects) in [
            ("app.bsky.feed.getPosts", ["uris", "posts", "uri"], posts),
            ("app.bsky.actor.getProfiles", ["actors", "profiles", "did"], accounts),
        ]
        .into_iter()
        .filter(|(.., subjects)| !subjects.is_empty())
        {
            let url = xrpc_url(&self.url, method, subjects.iter().map(|subject| (parameter, *subject)));
            let header = Some(("atproto-accept-labelers", labeler.as_str()));
            let answer = self.xrpc.http.send(Request { header, ..Request::get(url, Purpose::Query, Urgency::Now) });
            for view in items(&answer.await?.json::<Value>(MAX_POSTS_BYTES).await?[list]) {
                let own = items(&view["labels"]).filter(|label| label["src"] == labeler.as_str());
                let values = own.filter_map(|label| label["val"].as_str().map(str::to_owned)).collect();
                shown.extend(view[id].as_str().map(|subject| (subject.to_owned(), values)));
            }
        }
        Ok(shown)
    }

    /// By the other account's DID.
    pub async fn relationships(&self, did: &str, others: &[String]) -> Result<HashMap<String, Relationship>, Fault> {
        let parameters = [("actor", did)].into_iter().chain(others.iter().map(|other| ("others", other.as_str())));
        let url = xrpc_url(&self.url, "app.bsky.graph.getRelationships", parameters);
        let answer: Value =
            self.xrpc.get(url, Purpose::Query, Urgency::Backlog).await?.json(MAX_PROFILES_BYTES).await?;
        let read = |view: &Value| {
            let relationship = Relationship {
                is_following: view["following"].is_string(),
                is_followed_by: view["followedBy"].is_string(),
            };
            Some((view["did"].as_str()?.to_owned(), relationship))
        };
        let listed = answer["relationships"]
            .as_array()
            .ok_or_else(|| Fault::Failed("the AppView's answer has no relationships".into()))?;
        Ok(listed.iter().filter_map(read).collect())
    }

    /// With their DIDs. The AppView leaves out accounts that are inactive or too new for it.
    pub async fn profiles(&self, dids: &[&str]) -> Result<Vec<(String, Profile)>, Fault> {
        let url = xrpc_url(&self.url, "app.bsky.actor.getProfiles", dids.iter().map(|did| ("actors", *did)));
        let answer: Value =
            self.xrpc.get(url, Purpose::Query, Urgency::Backlog).await?.json(MAX_PROFILES_BYTES).await?;
        let read = |view: &Value| {
            let (text, did) = (|name: &str| view[name].as_str().map(str::to_owned), view["did"].as_str()?);
            let on_account = items(&view["labels"]).filter(|label| label["uri"] == did && label["neg"] != true);
            let profile = Profile {
                handle: text("handle").filter(|handle| handle != "handle.invalid"),
                display_name: text("displayName"),
                description: text("description"),
                has_avatar: Some(view["avatar"].is_string()),
                // The AppView writes the year 1 for an age that it does not know.
                created_at: text("createdAt")
                    .and_then(|text| Time::parse(&text).ok())
                    .map(|time| time.0)
                    .filter(|time| *time > 0),
                followers: view["followersCount"].as_i64(),
                follows: view["followsCount"].as_i64(),
                posts: view["postsCount"].as_i64(),
                labels: on_account.filter_map(|label| label["val"].as_str().map(str::to_owned)).collect(),
                hides_from_logged_out: items(&view["labels"])
                    .any(|label| label["val"] == NO_UNAUTHENTICATED && label["neg"] != true),
                ..Profile::default()
            };
            dids.contains(&did).then(|| (did.to_owned(), profile))
        };
        Ok(items(&answer["profiles"]).filter_map(read).collect())
    }
}
