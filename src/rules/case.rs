//! An account and its recent posts, in the JSON format of automod's `capture-recent`.

use super::sets::read_json;
use crate::atproto::cid::Cid;
use crate::atproto::datetime::Time;
use crate::atproto::did_document::host_of;
use crate::atproto::record::Record;
use crate::atproto::subject::{POST, PROFILE};
use crate::atproto::syntax::{Actor, Did};
use crate::atproto::{excerpt, items};
use crate::net::Profile;
use crate::net::{Net, Urgency};
use anyhow::{Context, Result, ensure};
use serde_json::{Map, Value, json};
use std::path::Path;

/// What a case file holds.
pub struct Case {
    pub captured_at: Time,
    pub did: Did,
    pub account: Profile,
    /// False for an account that the AppView does not show, of which only the handle is known here.
    pub is_shown: bool,
    pub profile: Option<Record>,
    /// With their URIs.
    pub posts: Vec<(String, Record)>,
    services: Map<String, Value>,
    keys: Map<String, Value>,
}

impl Case {
    /// Gets an account and its latest posts from the network.
    pub async fn fetch(net: &Net, actor: &Actor, most_posts: usize) -> Result<Self> {
        let did = net.directory.did_of_actor(actor, Urgency::Now).await?;
        let document = net.directory.resolve(&did, Urgency::Now).await?;
        let posts = net
            .pds
            .latest_records(&did, POST, most_posts)
            .await
            .with_context(|| format!("cannot list the posts of {did}"))?;
        let shown = match &net.appview {
            Some(appview) => {
                appview.profiles(&[did.as_str()]).await.context("cannot get the profile from the AppView")?.pop()
            }
            None => None,
        };
        let is_shown = shown.is_some();
        let claimed = || Profile { handle: document.handle.as_ref().map(ToString::to_string), ..Profile::default() };
        let mut account = shown.map_or_else(claimed, |(_, profile)| profile);
        let registered_at =
            net.directory.registered_at(&did, Urgency::Now).await.context("cannot get the account's age")?;
        (account.created_at, account.pds) = (registered_at.map(|at| at.0).or(account.created_at), document.pds_host());
        let profile = net.pds.self_record(&did, PROFILE, Urgency::Now).await.context("cannot get the profile")?;
        let pds = document
            .pds
            .as_ref()
            .map(|url| ("atproto_pds".into(), json!({ "Type": "AtprotoPersonalDataServer", "URL": url })));
        let key = document.repo_key().ok().map(|key| {
            (
                "atproto".into(),
                json!({ "Type": "Multikey", "PublicKeyMultibase": key.to_did_key().trim_start_matches("did:key:") }),
            )
        });
        Ok(Self {
            captured_at: Time::now(),
            did,
            account,
            is_shown,
            profile,
            posts,
            services: pds.into_iter().collect(),
            keys: key.into_iter().collect(),
        })
    }

    /// Reads a file. Posts are not checked against their CIDs: people edit these files to make test cases.
    pub fn read(path: &Path) -> Result<Self> {
        let file = read_json(path)?;
        let (meta, no_case) = (&file["accountMeta"], || format!("{} is not a case file", path.display()));
        let text = |value: &Value| value.as_str().map(str::to_owned);
        let did =
            meta["Identity"]["DID"].as_str().context("it has no accountMeta.Identity.DID").with_context(no_case)?;
        // Go writes an empty list as null.
        let has_posts = file.get("postRecords").is_some_and(|posts| posts.is_array() || posts.is_null());
        ensure!(has_posts, "{}: it has no list postRecords", no_case());
        let post = |listed: &Value| -> Result<(String, Record)> {
            let uri = text(&listed["uri"])
                .filter(|_| listed["value"].is_object())
                .context("one of its postRecords has no uri or value")?;
            ensure!(
                uri.starts_with("at://") && uri.split('/').count() == 5,
                "{} in its postRecords is not a record's AT URI",
                excerpt(&uri)
            );
            let cid = text(&listed["cid"]).unwrap_or_else(|| Cid::of_record(&listed["value"]).to_string());
            Ok((uri, Record { cid, value: listed["value"].clone() }))
        };
        let account = read_account(meta).with_context(no_case)?;
        Ok(Self {
            captured_at: time(&file, "capturedAt").with_context(no_case)?.unwrap_or_else(Time::now),
            did: Did::parse(did).with_context(no_case)?,
            profile: profile_of(&account),
            account,
            is_shown: true,
            posts: items(&file["postRecords"]).map(post).collect::<Result<_>>().with_context(no_case)?,
            services: Map::new(),
            keys: Map::new(),
        })
    }

    /// The contents of its file.
    pub fn to_json(&self) -> Value {
        let account = &self.account;
        json!({
            "capturedAt": self.captured_at.to_string(),
            "accountMeta": {
                "Identity": {
                    "DID": self.did.as_str(),
                    "Handle": account.handle.as_deref().unwrap_or("handle.invalid"),
                    "AlsoKnownAs": account.handle.iter().map(|handle| format!("at://{handle}")).collect::<Vec<_>>(),
                    "Services": self.services,
                    "Keys": self.keys,
                },
                "Profile": { "HasAvatar": account.has_avatar, "Description": account.description, "DisplayName": account.display_name },
                "Private": null,
                "AccountLabels": account.labels,
                "AccountNegatedLabels": account.negated_labels,
                "AccountFlags": account.flags,
                "FollowersCount": account.followers,
                "FollowsCount": account.follows,
                "PostsCount": account.posts,
                "Takendown": account.takendown,
                "CreatedAt": account.created_at.map(|time| Time(time).to_string()),
            },
            "postRecords": self.posts.iter().map(|(uri, record)| json!({ "cid": record.cid, "uri": uri, "value": record.value })).collect::<Vec<_>>(),
        })
    }
}

/// A file has no profile record, but tells the texts of one.
fn profile_of(account: &Profile) -> Option<Record> {
    account.display_name.as_ref().or(account.description.as_ref())?;
    let value = json!({ "$type": PROFILE, "displayName": account.display_name, "description": account.description });
    Some(Record { cid: Cid::of_record(&value).to_string(), value })
}

fn read_account(meta: &Value) -> Result<Profile> {
    let text = |parent, name| field(parent, name, "text", |value| value.as_str().map(str::to_owned));
    let switch = |parent, name| field(parent, name, "true or false", Value::as_bool);
    let texts = |name| {
        let list = field(meta, name, "a list of texts", |value| serde_json::from_value(value.clone()).ok());
        list.map(Option::unwrap_or_default)
    };
    let count = |name| {
        field(meta, name, "a whole number", |value| {
            let number: f64 = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok())?;
            (number.fract() == 0.0).then_some(number as i64)
        })
    };
    Ok(Profile {
        handle: text(&meta["Identity"], "Handle")?.filter(|handle| handle != "handle.invalid"),
        display_name: text(&meta["Profile"], "DisplayName")?,
        description: text(&meta["Profile"], "Description")?,
        has_avatar: switch(&meta["Profile"], "HasAvatar")?,
        created_at: time(meta, "CreatedAt")?.map(|time| time.0).filter(|time| *time > 0),
        followers: count("FollowersCount")?,
        follows: count("FollowsCount")?,
        posts: count("PostsCount")?,
        labels: texts("AccountLabels")?,
        negated_labels: texts("AccountNegatedLabels")?,
        flags: texts("AccountFlags")?,
        takendown: switch(meta, "Takendown")?.unwrap_or(false),
        pds: meta["Identity"]["Services"]["atproto_pds"]["URL"].as_str().and_then(host_of),
        ..Profile::default()
    })
}

fn time(parent: &Value, name: &str) -> Result<Option<Time>> {
    field(parent, name, "a time such as 2025-10-01T12:00:00Z", |value| Time::parse(value.as_str()?).ok())
}

/// A field may be left out. One that cannot be read is an error, or a rule would just fail to match.
fn field<T>(parent: &Value, name: &str, expected: &str, read: impl Fn(&Value) -> Option<T>) -> Result<Option<T>> {
    let given = Some(&parent[name]).filter(|value| !value.is_null());
    given.map(|value| read(value).with_context(|| format!("its {name} is not {expected}"))).transpose()
}
