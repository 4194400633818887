//! Finds stored content that has since been deleted at its source.

use super::forget::remove_blobs;
use crate::atproto::subject::{PROFILE, Subject, profile_uri};
use crate::atproto::syntax::Did;
use crate::config::MediaSettings;
use crate::engine::Context;
use crate::hydrate;
use crate::net::{Fault, MAX_POSTS_PER_REQUEST, Net, Pds, ShownPost, Urgency};
use crate::store::deletions::{self, Reason};
use crate::store::sql::{column, texts, value};
use crate::store::{Turn, accounts, queue, subjects};
use anyhow::Result;
use duckdb::Connection;
use futures_util::{StreamExt, stream};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

const PAGE: usize = 5000;
const BATCHES_AT_ONCE: usize = 16;
const REQUESTS_AT_ONCE: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Finding {
    Present,
    Gone(Reason),
    /// The source could not say, so nothing changes.
    Unknown,
}

/// What was found, under the name that `deletions` gives it: a deleted profile is not a deleted account.
struct Found {
    name: String,
    finding: Finding,
    /// The account's DID, if it has shown itself to be active.
    active: Option<String>,
    /// The account's DID and status, if its PDS says that it is not.
    inactive: Option<(String, String)>,
    hides_from_logged_out: Option<bool>,
}

/// Returns how many subjects were found in each state.
pub async fn run(context: &Arc<Context>, media: &MediaSettings, erase: bool) -> Result<BTreeMap<&'static str, i64>> {
    let (store, job) = (&context.store, &context.job);
    context.log_in().await?;
    let (mut after, last, mut counts) = (0, store.read(queue::last_id).await?, BTreeMap::new());
    let count = "SELECT count(*) FROM hydration WHERE stored_cid_key IS NOT NULL";
    let total: i64 = store.read(move |db| value(db, count, [])).await?;
    loop {
        job.progress.set(format!("{} of {total} subjects checked", counts.values().sum::<i64>()));
        let page = store.read(move |db| subjects::stored_after(db, after, last, PAGE)).await?;
        let Some((end, _)) = page.last() else { break };
        after = *end;
        let page: Vec<String> = page.into_iter().map(|(_, subject)| subject).collect();
        let ask = async { settle_opt_outs(context, ask_sources(&context.net, &page).await).await };
        let Some(found) = job.stop.run_until_cancelled(ask).await.transpose()? else { break };
        job.subjects_fetched.fetch_add(found.len() as u64, Relaxed);
        for state in store.write(Turn::InOrder, 0, move |db| note(db, &found, erase)).await? {
            *counts.entry(state).or_default() += 1;
        }
    }
    job.progress.clear();
    if erase {
        remove_blobs(context, media).await?;
    }
    Ok(counts)
}

async fn ask_sources(net: &Net, subjects: &[String]) -> Vec<Found> {
    let is_post = |subject: &&str| Subject::parse(subject).is_ok_and(|subject| subject.is_post_by_did());
    let posts: Vec<&str> = subjects.iter().map(String::as_str).filter(is_post).collect();
    let batches = net
        .appview
        .iter()
        .flat_map(|appview| posts.chunks(MAX_POSTS_PER_REQUEST).map(move |uris| appview.posts(uris, Urgency::Backlog)));
    let answers: Vec<_> = stream::iter(batches).buffer_unordered(BATCHES_AT_ONCE).collect().await;
    let shown: HashMap<String, ShownPost> = answers.into_iter().flatten().flatten().collect();
    // The AppView also hides what is only taken down there, so only the PDS can say that something is gone.
    let questions = subjects.iter().map(|subject| ask(&net.pds, subject, shown.get(subject)));
    stream::iter(questions).buffer_unordered(REQUESTS_AT_ONCE).collect().await
}

async fn ask(pds: &Pds, subject: &str, shown: Option<&ShownPost>) -> Found {
    let mut found = Found {
        name: subject.to_owned(),
        finding: Finding::Unknown,
        active: None,
        inactive: None,
        hides_from_logged_out: None,
    };
    let Ok(parsed) = Subject::parse(subject) else { return found };
    let Ok(did) = pds.directory.did_of_actor(parsed.actor(), Urgency::Backlog).await else { return found };
    let (collection, rkey) = match parsed {
        Subject::Record { collection, rkey, .. } => (collection, rkey),
        Subject::Account(_) => (PROFILE, "self"),
    };
    let is_account = (collection, rkey) == (PROFILE, "self");
    let answer = match shown {
        Some(post) => Ok(post.shows_opt_out.then_some(true)),
        // A directory that does not know the DID may be the wrong one, which is no reason to erase anything.
        None if matches!(pds.directory.pds_of(&did, Urgency::Backlog).await, Err(Fault::NotFound(_))) => return found,
        None => match pds.record(&did, collection, rkey, Urgency::Backlog).await {
            Err(missing @ Fault::NotFound(_)) => Err(pds.confirm_missing(&did, missing, Urgency::Backlog).await),
            answer => answer.map(|record| is_account.then(|| record.hides_from_logged_out())),
        },
    };
    found.active = matches!(answer, Ok(_) | Err(Fault::NotFound(_))).then(|| did.to_string());
    if let Err(Fault::AccountInactive(status)) = &answer {
        found.inactive = Some((did.to_string(), status.clone()));
    }
    if is_account {
        found.name = if found.active.is_some() { profile_uri(did.as_str()) } else { did.to_string() };
    }
    (found.finding, found.hides_from_logged_out) = match answer {
        Ok(hides) => (Finding::Present, hides),
        Err(Fault::NotFound(_)) => (Finding::Gone(Reason::Deleted), None),
        Err(Fault::AccountInactive(status)) if status == "deleted" => (Finding::Gone(Reason::Deleted), None),
        Err(Fault::AccountInactive(_)) => (Finding::Gone(Reason::AccountInactive), None),
        Err(_) => (Finding::Unknown, None),
    };
    found
}

/// Only its profile can tell that an account has taken its opt-out back.
async fn settle_opt_outs(context: &Context, mut found: Vec<Found>) -> Result<Vec<Found>> {
    let unsettled = found.iter().filter(|found| found.hides_from_logged_out.is_none());
    let dids: Vec<String> = unsettled.filter_map(|found| found.active.clone()).collect();
    let opted_out = context.store.read(move |db| accounts::opted_out(db, &dids)).await?;
    let ask = async |did: String| {
        let profile = context.net.pds.record(&Did::parse(&did).ok()?, PROFILE, "self", Urgency::Backlog).await.ok()?;
        Some((did, profile.hides_from_logged_out()))
    };
    let answers: Vec<_> = stream::iter(opted_out).map(ask).buffer_unordered(REQUESTS_AT_ONCE).collect().await;
    let answers: HashMap<String, bool> = answers.into_iter().flatten().collect();
    for found in &mut found {
        let answer = found.active.as_ref().and_then(|did| answers.get(did));
        found.hides_from_logged_out = answer.copied().or(found.hides_from_logged_out);
    }
    Ok(found)
}

/// Returns each subject's state.
fn note(db: &Connection, found: &[Found], erase: bool) -> Result<Vec<&'static str>> {
    let sql = format!(
        "SELECT 'at://' || did || '/{PROFILE}/self' FROM profiles WHERE coalesce(cid, display_name, description) IS NULL AND did IN {}",
        texts(found.iter().filter(|found| found.name.contains(PROFILE)).filter_map(|found| found.active.as_ref()))
    );
    let never_had_a_profile: Vec<String> = column(db, &sql, [])?;
    let finding =
        |found: &Found| if never_had_a_profile.contains(&found.name) { Finding::Present } else { found.finding };
    let names = |wanted| {
        found.iter().filter(|found| finding(found) == wanted).map(|found| found.name.clone()).collect::<Vec<_>>()
    };

    let active = || found.iter().filter_map(|found| Some((found.active.as_ref()?, found.hides_from_logged_out)));
    deletions::unmark(db, &[names(Finding::Present), active().map(|(did, _)| did.clone()).collect()].concat())?;
    let of_active = active().map(|(did, hides)| accounts::News {
        did,
        status: Some("active".into()),
        hides_from_logged_out: hides,
    });
    let of_inactive = (found.iter().filter_map(|found| found.inactive.as_ref())).map(|(did, status)| accounts::News {
        did,
        status: Some(status.clone()),
        hides_from_logged_out: None,
    });
    // The AppView may lag behind the PDS, whose word therefore comes last.
    accounts::learn(db, of_active.chain(of_inactive))?;
    deletions::mark(db, &names(Finding::Gone(Reason::AccountInactive)), Reason::AccountInactive, false)?;
    let deleted = names(Finding::Gone(Reason::Deleted));
    deletions::mark(db, &deleted, Reason::Deleted, erase)?;
    if erase {
        hydrate::erase(db, &deleted)?;
    }
    let state = |found| match finding(found) {
        Finding::Present => "present",
        Finding::Gone(reason) => reason.as_str(),
        Finding::Unknown => "unknown",
    };
    Ok(found.iter().map(state).collect())
}
