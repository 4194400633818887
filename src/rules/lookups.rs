//! The columns that cost requests, `account` and `pdq_hashes`, for the events that need them.

use super::dossiers::Dossiers;
use super::engine::{Engine, Purpose};
use super::event::Event;
use crate::atproto::cid::Cid;
use crate::atproto::syntax::{Did, is_did};
use crate::cpu::compute;
use crate::media::{self, MAX_IMAGE_BYTES};
use crate::net::profiles::Profile;
use crate::net::{Fault, Net, Urgency};
use crate::store::blobs::ALL_BLOBS;
use crate::store::key_of;
use crate::store::sql::{among, rows};
use anyhow::Result;
use duckdb::Connection;
use futures_util::{StreamExt, stream};
use sha2::{Digest, Sha256};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

/// A stream must not fall behind for the sake of one batch's lookups.
const PATIENCE_WHEN_LIVE: Duration = Duration::from_secs(10);
const DOWNLOADS_AT_ONCE: usize = 16;

#[derive(Default, serde::Serialize)]
pub struct Lookup {
    pub account: Option<Profile>,
    pub pdq_hashes: Option<Vec<String>>,
}

impl Engine {
    /// Takes the numbers of the events that need each column. What cannot be had is unknown, and noted in `troubles`.
    pub(super) fn look_up(
        &mut self,
        db: &Connection,
        events: &[Event],
        [accounts, images]: [&HashSet<usize>; 2],
        troubles: &mut Vec<String>,
    ) -> Result<BTreeMap<usize, Lookup>> {
        let dids: HashSet<&str> = accounts.iter().map(|number| events[*number].did.as_str()).collect();
        let wanted = images.iter().map(|number| &events[*number]);
        let mut wanted: HashMap<&str, &str> =
            wanted.flat_map(|event| event.images.iter().map(|cid| (cid.as_str(), event.did.as_str()))).collect();
        let mut hashes = HashMap::<String, Option<String>>::new();
        if !wanted.is_empty() {
            let sql = format!(
                "SELECT DISTINCT blob_cid, pdq FROM {ALL_BLOBS} WHERE pdq IS NOT NULL AND {}",
                among("blob_key", wanted.keys().map(|cid| key_of(cid)))
            );
            hashes.extend(rows(db, &sql, [], |row| <(String, Option<String>)>::try_from(row))?);
            hashes.extend(wanted.keys().filter_map(|cid| Some((cid.to_string(), self.hashes.get(*cid)?.clone()))));
        }
        wanted.retain(|cid, _| {
            !hashes.contains_key(*cid) && self.settings.may_download_images && self.purpose != Purpose::Backtest
        });

        let (net, profiles, cache, is_stopped) = (&*self.net, &mut self.profiles, &mut self.hashes, &self.is_stopped);
        let download_all = async {
            let downloads = wanted.iter().map(|(cid, did)| async move { (*cid, hash_image(net, did, cid).await) });
            let (mut downloads, mut outcome) = (stream::iter(downloads).buffer_unordered(DOWNLOADS_AT_ONCE), Ok(()));
            while let Some((cid, hash)) = downloads.next().await {
                match hash {
                    Ok(hash) => drop((cache.insert(cid.to_owned(), hash.clone()), hashes.insert(cid.to_owned(), hash))),
                    Err(fault) if fault.is_transient() => outcome = Err(fault),
                    Err(_) => {}
                }
            }
            outcome
        };
        let patience = if self.purpose == Purpose::Live { PATIENCE_WHEN_LIVE } else { Duration::MAX };
        let outcomes = self.runtime.block_on(async {
            let stopped = async {
                while !is_stopped() {
                    tokio::time::sleep(crate::job::POLL).await;
                }
            };
            tokio::select! {
                both = tokio::time::timeout(patience, async { tokio::join!(profiles.fetch(net, &dids), download_all) }) => match both {
                    Ok(both) => <[_; 2]>::from(both),
                    Err(_) => [Err(Fault::Failed("they took too long; narrow the conditions that need them".into())), Ok(())],
                },
                () = stopped => [Ok(()), Ok(())],
            }
        });
        let faults = outcomes.into_iter().filter_map(Result::err);
        troubles.extend(faults.map(|fault| {
            format!("some accounts or images could not be looked up for the rules, and count as unknown: {fault}")
        }));

        let (dossiers, mut lookups) = (Dossiers::load(db, &dids)?, BTreeMap::<usize, Lookup>::new());
        for &number in accounts {
            let event = &events[number];
            // An exemption, such as a label that the account has, must not lapse because the AppView is down.
            let is_known =
                self.net.settings.appview.is_none() || !is_did(&event.did) || self.profiles.has_answer(&event.did);
            lookups.entry(number).or_default().account = is_known
                .then(|| dossiers.account(event, self.profiles.get(&event.did), self.purpose == Purpose::Backtest));
        }
        for &number in images {
            lookups.entry(number).or_default().pdq_hashes =
                Some(events[number].images.iter().filter_map(|cid| hashes.get(cid)?.clone()).collect());
        }
        Ok(lookups)
    }
}

/// The bytes are never kept. `None` for what is no image.
async fn hash_image(net: &Net, did: &str, cid: &str) -> Result<Option<String>, Fault> {
    let (Ok(did), Ok(cid)) = (Did::parse(did), Cid::parse(cid)) else { return Ok(None) };
    let bytes = net.blob(&did, &cid, Urgency::Backlog).await?.bytes(MAX_IMAGE_BYTES).await?;
    let hash = move || (cid.sha256() == Some(Sha256::digest(&bytes).into())).then(|| media::pdq(&bytes).ok());
    compute(false, hash).await?.ok_or_else(|| Fault::Failed("the blob does not match its CID".into()))
}
