//! Learns whether the authors of sampled posts, or of context, ask not to be shown to logged-out readers. A post does
//! not say, and an export leaves theirs out until it is known.

use crate::atproto::subject::PROFILE;
use crate::atproto::syntax::Did;
use crate::engine::Context;
use crate::locks::lock;
use crate::net::{Fault, MAX_PROFILES_PER_REQUEST, Net, Urgency};
use crate::store::accounts::{self, News};
use crate::store::{Origin, Turn};
use anyhow::Result;
use futures_util::{StreamExt, future, stream};
use std::collections::HashMap;
use std::time::{Duration, Instant};

const BATCHES_AT_ONCE: usize = 16;
const BATCHES_PER_COMMIT: usize = 80;
const RETRY_AFTER: Duration = Duration::from_secs(60);

/// Remembers the authors who could not be looked up, so that each pass does not ask for them again.
pub struct OptOuts {
    origin: Origin,
    failed: HashMap<String, Instant>,
}

enum Answer {
    Hides(bool),
    Inactive(String),
}

impl OptOuts {
    /// For the authors of the posts that have this origin.
    pub fn of(origin: Origin) -> Self {
        Self { origin, failed: HashMap::new() }
    }

    /// How soon a pass is due for the lookups that failed, if any did.
    pub fn retry_after(&self) -> Option<Duration> {
        (!self.failed.is_empty()).then_some(RETRY_AFTER + Duration::from_secs(1))
    }

    /// Returns how long it took to find the authors, which scans the posts.
    pub async fn learn(&mut self, context: &Context) -> Result<Duration> {
        let (started, origin) = (Instant::now(), self.origin);
        let mut dids = context.store.read(move |db| accounts::authors_with_unknown_opt_out(db, origin)).await?;
        let search_time = started.elapsed();
        self.failed.retain(|_, at| at.elapsed() < RETRY_AFTER);
        dids.retain(|did| !self.failed.contains_key(did));
        for page in dids.chunks(MAX_PROFILES_PER_REQUEST * BATCHES_PER_COMMIT) {
            let batches: Vec<_> = page.chunks(MAX_PROFILES_PER_REQUEST).map(|dids| ask(&context.net, dids)).collect();
            let mut learnt = Vec::new();
            for (did, answer) in stream::iter(batches).buffer_unordered(BATCHES_AT_ONCE).concat().await {
                match answer {
                    Ok(answer) => learnt.push((did, answer)),
                    Err(fault) => {
                        *lock(&context.job.last_fetch_error) = Some(format!("the opt-out of {did}: {fault}"));
                        self.failed.insert(did, Instant::now());
                    }
                }
            }
            context.store.write(Turn::InOrder, 0, move |db| store(db, &learnt)).await?;
        }
        Ok(search_time)
    }
}

/// The AppView leaves out accounts that are inactive or too new for it, so their PDS is asked.
async fn ask(net: &Net, dids: &[String]) -> Vec<(String, Result<Answer, Fault>)> {
    let mut shown = HashMap::new();
    if let Some(appview) = &net.appview {
        let profiles = appview.profiles(&dids.iter().map(String::as_str).collect::<Vec<_>>()).await;
        shown.extend(profiles.into_iter().flatten().map(|(did, profile)| (did, profile.hides_from_logged_out)));
    }
    let shown = &shown;
    let answers = dids.iter().map(|did| async move {
        let answer = match shown.get(did) {
            Some(hides) => Ok(Answer::Hides(*hides)),
            None => ask_pds(net, did).await,
        };
        (did.clone(), answer)
    });
    future::join_all(answers).await
}

async fn ask_pds(net: &Net, did: &str) -> Result<Answer, Fault> {
    let did = Did::parse(did).map_err(|why| Fault::Unsupported(why.0))?;
    // A DID that the directory does not know is no account without a profile.
    net.directory.pds_of(&did, Urgency::Backlog).await?;
    let found = match net.pds.record(&did, PROFILE, "self", Urgency::Backlog).await {
        Err(missing @ Fault::NotFound(_)) => Err(net.pds.confirm_missing(&did, missing, Urgency::Backlog).await),
        found => found,
    };
    match found {
        Ok(profile) => Ok(Answer::Hides(profile.hides_from_logged_out())),
        Err(Fault::NotFound(_)) => Ok(Answer::Hides(false)),
        Err(Fault::AccountInactive(status)) => Ok(Answer::Inactive(status)),
        Err(fault) => Err(fault),
    }
}

/// What the firehose has told meanwhile is newer, and an account that was forgotten meanwhile gets no row again.
fn store(db: &duckdb::Connection, learnt: &[(String, Answer)]) -> Result<()> {
    let unknown = accounts::with_unknown_opt_out(db, learnt.iter().map(|(did, _)| did.as_str()))?;
    let news = learnt.iter().filter(|(did, _)| unknown.contains(did.as_str())).map(|(did, answer)| match answer {
        Answer::Hides(hides) => News { did, status: None, hides_from_logged_out: Some(*hides) },
        Answer::Inactive(status) => News { did, status: Some(status.clone()), hides_from_logged_out: None },
    });
    accounts::learn(db, news)
}
