//! Makes and deletes the login's posts. Every attempt at a post uses the same record key, so it is never made twice.

use super::budget::{CREATE_POINTS, DELETE_POINTS, spend};
use super::compose::compose;
use super::draft::{Draft, Target};
use super::retry::{attempts_at, is_passing, retried};
use crate::atproto::cid::Cid;
use crate::atproto::record::Record;
use crate::atproto::subject::POST;
use crate::atproto::{excerpt, tid};
use crate::engine::Context;
use crate::net::{OwnRepo, Urgency};
use crate::store::{Turn, post_keys};
use anyhow::{Context as _, Result, bail, ensure};
use serde_json::Value;

/// A dry run has only its record.
pub struct Posted {
    pub uri: Option<String>,
    pub cid: Option<String>,
    pub url: Option<String>,
    pub record: Value,
}

impl Posted {
    fn new(repo: &OwnRepo, rkey: &str, record: Record) -> Self {
        let url = format!("https://bsky.app/profile/{}/post/{rkey}", repo.did);
        Self { uri: Some(repo.uri(POST, rkey)), cid: Some(record.cid), url: Some(url), record: record.value }
    }
}

/// Returns the earlier post instead, if there is one under `once`.
pub async fn send_post(context: &Context, draft: Draft, once: Option<String>, is_dry_run: bool) -> Result<Posted> {
    let repo = OwnRepo::open(&context.net.xrpc).await?;
    let key = attempts_at(&repo, once, draft.fingerprint());
    let wanted = key.clone();
    if let Some((rkey, known)) = context.store.read(move |db| post_keys::find(db, &wanted)).await? {
        if let Some(record) = known {
            return Ok(Posted::new(&repo, &rkey, record));
        }
        let found = retried(|| repo.record(POST, &rkey)).await;
        if let Some(record) = found.context("cannot find out whether the last attempt was posted")? {
            if !is_dry_run {
                settle(context, &repo, &rkey, &record).await?;
            }
            return Ok(Posted::new(&repo, &rkey, record));
        }
    }
    let value = compose(&context.net, &repo, &draft, is_dry_run).await?;
    if is_dry_run {
        return Ok(Posted { uri: None, cid: None, url: None, record: value });
    }
    let rkey = context.store.write(Turn::Next, 0, move |db| post_keys::reserve(db, &key, &tid::now())).await?;
    spend(context, &repo, CREATE_POINTS).await?;
    let record = create(&repo, &rkey, value).await?;
    settle(context, &repo, &rkey, &record).await.with_context(|| format!("{} was posted", repo.uri(POST, &rkey)))?;
    Ok(Posted::new(&repo, &rkey, record))
}

async fn create(repo: &OwnRepo, rkey: &str, value: Value) -> Result<Record> {
    let outcome = retried(|| repo.create(POST, rkey, &value)).await;
    let Err(fault) = outcome else { return Ok(Record { cid: Cid::of_record(&value).to_string(), value }) };
    // One of these attempts may have got through, or one of another call's.
    if let Ok(Some(record)) = repo.record(POST, rkey).await {
        return Ok(record);
    }
    ensure!(
        !is_passing(&fault) && fault.name() != "InvalidSwap",
        "the post is not confirmed: {fault}. Make the same call again within an hour; it will not post twice"
    );
    bail!("the PDS refused the post: {fault}")
}

async fn settle(context: &Context, repo: &OwnRepo, rkey: &str, record: &Record) -> Result<()> {
    let (did, rkey, record) = (repo.did.to_string(), rkey.to_owned(), record.clone());
    context.store.write(Turn::Next, 0, move |db| post_keys::settle(db, &did, &rkey, &record)).await
}

/// Returns the post's URI, and whether it was there.
pub async fn delete_post(context: &Context, named: &str, is_dry_run: bool) -> Result<(String, bool)> {
    let Target { actor, rkey, .. } = Target::parse_post(named)?;
    let repo = OwnRepo::open(&context.net.xrpc).await?;
    let author = retried(|| context.net.directory.did_of_actor(&actor, Urgency::Now)).await?;
    ensure!(author == repo.did, "{} is not a post of the login's account, {}", excerpt(named), repo.did);
    let found = retried(|| repo.record(POST, &rkey)).await.context("cannot get the post")?;
    if let Some(record) = found.as_ref().filter(|_| !is_dry_run) {
        // A retry under its `once` must not bring it back.
        settle(context, &repo, &rkey, record).await?;
        spend(context, &repo, DELETE_POINTS).await?;
        retried(|| repo.delete(POST, &rkey)).await.context("cannot delete the post")?;
    }
    Ok((repo.uri(POST, &rkey), found.is_some()))
}
