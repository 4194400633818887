//! Stores an account's profile, records and blobs.

use super::{Entry, download};
use crate::atproto::record::Record;
use crate::atproto::subject::{POST, PROFILE};
use crate::atproto::syntax::{Actor, Did, is_nsid};
use crate::config::MediaSettings;
use crate::engine::Context;
use crate::hydrate::{
    BlobPolicy, Hydrator, add_unreferenced_blobs, fetch_named, is_profile_evidence, store_later_profile,
};
use crate::net::Urgency;
use crate::store::deletions::{ERASED, Erasures};
use crate::store::queue::{Priority, Queued};
use crate::store::sql::value;
use crate::store::{Content, Origin, Turn};
use anyhow::{Context as _, Result, ensure};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

const BATCH: usize = 10_000;
/// Records can share a block, so a repository's size does not bound theirs.
const BATCH_BYTES: usize = 8 << 20;

pub struct Plan {
    /// `None` for all.
    pub collections: Option<Vec<String>>,
    pub latest_posts: Option<usize>,
    pub all_blobs: bool,
    pub media: MediaSettings,
}

#[derive(Default)]
pub struct Summary {
    pub did: String,
    pub records: usize,
    pub posts: usize,
    pub stored: usize,
    /// Records that are not valid data.
    pub unreadable: usize,
    pub blobs: i64,
}

struct Backfill<'a> {
    context: &'a Arc<Context>,
    plan: &'a Plan,
    did: Did,
    summary: Summary,
}

pub async fn run(context: &Arc<Context>, plan: &Plan, actor: &Actor) -> Result<Summary> {
    context.log_in().await?;
    let did = context
        .job
        .stop
        .run_until_cancelled(context.net.directory.did_of_actor(actor, Urgency::Now))
        .await
        .context("stopped")??;
    let name = did.to_string();
    let erasures = context.store.read(move |db| Erasures::of(db, [name.as_str()])).await?;
    ensure!(!erasures.cover_account(did.as_str()), "{did}: {ERASED}");
    let mut backfill = Backfill { context, plan, summary: Summary { did: did.to_string(), ..Summary::default() }, did };
    let stop = &context.job.stop;
    context.job.progress.set("downloading the repository");
    let store = async {
        backfill.store_records().await?;
        backfill.profile_to_fetch().await
    };
    let to_fetch = stop.run_until_cancelled(store).await.context("stopped; what was stored so far stays")??;
    let Backfill { did, mut summary, .. } = backfill;
    context.job.progress.clear();
    // This also works off the records' blobs.
    fetch_named(context, &plan.media, to_fetch).await?;
    if plan.all_blobs
        && let Some(cids) = stop.run_until_cancelled(context.net.pds.blob_cids(&did)).await
    {
        let (cids, name, policy) = (
            cids.with_context(|| format!("cannot list the blobs of {did}"))?,
            did.to_string(),
            BlobPolicy::of(&plan.media),
        );
        context
            .store
            .write(Turn::InOrder, 500 * cids.len(), move |db| add_unreferenced_blobs(db, &name, &cids, policy))
            .await?;
        fetch_named(context, &plan.media, Vec::new()).await?;
    }
    let count = "SELECT count(DISTINCT blob_cid) FROM blob_references WHERE did = ?";
    summary.blobs = context.store.read(move |db| value(db, count, [did.as_str()])).await?;
    Ok(summary)
}

impl Backfill<'_> {
    async fn store_records(&mut self) -> Result<()> {
        let (pds, Plan { collections, latest_posts, .. }) = (&self.context.net.pds, self.plan);
        if let Some(most) = latest_posts {
            let posts = pds
                .latest_records(&self.did, POST, *most)
                .await
                .with_context(|| format!("cannot list the posts of {}", self.did))?;
            self.store(posts.into_iter().map(|(uri, record)| (uri, POST.to_owned(), record)).collect()).await?;
        }
        let is_wanted = |collection: &str| match collections {
            _ if latest_posts.is_some() && collection == POST => false,
            Some(chosen) => chosen.iter().any(|chosen| chosen == collection),
            None => true,
        };
        if !collections.as_ref().map_or(latest_posts.is_none(), |chosen| chosen.iter().any(|name| is_wanted(name))) {
            return Ok(());
        }
        let (mut batch, mut bytes) = (Vec::new(), 0);
        for entry in download(pds, &self.did).await? {
            // Lets a stop through while records are only being skipped.
            tokio::task::coop::consume_budget().await;
            let entry: Entry = entry?;
            // The profile is fetched with its handle, afterwards.
            if is_wanted(&entry.collection) && (entry.collection.as_str(), entry.rkey.as_str()) != (PROFILE, "self") {
                bytes += entry.cbor.len();
                match Record::from_block(entry.cid, &entry.cbor) {
                    Ok(record) if is_nsid(&entry.collection) => {
                        batch.push((entry.uri(&self.did), entry.collection, record))
                    }
                    _ => self.summary.unreadable += 1,
                }
            }
            if batch.len() == BATCH || bytes >= BATCH_BYTES {
                bytes = 0;
                self.store(std::mem::take(&mut batch)).await?;
            }
        }
        self.store(batch).await
    }

    /// Nothing, if the stored profile is evidence. Its present version is then stored here, as a record alone.
    async fn profile_to_fetch(&self) -> Result<Vec<(Actor, String)>> {
        let (Context { store, net, .. }, did) = (&**self.context, self.did.clone());
        if !store.read(move |db| is_profile_evidence(db, did.as_str())).await? {
            return Ok(vec![(Actor::Did(self.did.clone()), String::new())]);
        }
        let profile = net.pds.self_record(&self.did, PROFILE, Urgency::Now).await;
        if let Some(record) = profile.with_context(|| format!("cannot fetch the profile of {}", self.did))? {
            let content = Content::of_account(&self.did, None, None, Some(&record));
            store.write(Turn::InOrder, content.size(), move |db| store_later_profile(db, &content)).await?;
        }
        Ok(Vec::new())
    }

    /// Takes each record with its URI and collection.
    async fn store(&mut self, records: Vec<(String, String, Record)>) -> Result<()> {
        self.summary.records += records.len();
        self.summary.posts += records.iter().filter(|(_, collection, _)| collection == POST).count();
        self.context.job.subjects_fetched.fetch_add(records.len() as u64, Relaxed);
        let content = |(uri, collection, record): (String, String, Record)| {
            let content = Content::of_record(&uri, &self.did, &collection, &record).with_origin(Origin::Backfill);
            (uri, content)
        };
        let (items, policy): (Vec<_>, _) =
            (records.into_iter().map(content).collect(), BlobPolicy::of(&self.plan.media));
        let bytes = items.iter().map(|(_, content)| content.size() + 500).sum();
        let hydrator = self.context.engine.shared::<Hydrator>();
        let write = move |db: &duckdb::Connection| {
            hydrator.store_direct(db, &items, (Priority::Requested, policy), &mut Queued::default())
        };
        self.summary.stored += self.context.store.write(Turn::InOrder, bytes, write).await?;
        self.context.job.progress.set(format!("{} records read", self.summary.records));
        Ok(())
    }
}
