//! Downloads one blob, checks it against its CID, hashes it, and keeps it if that is wanted.

use super::lanes::Seat;
use super::uploads::Uploads;
use super::{Hydrator, Setback, urgency_of};
use crate::atproto::blob_ref::BlobKind;
use crate::atproto::cid::Cid;
use crate::atproto::syntax::Did;
use crate::config::S3Settings;
use crate::cpu::compute;
use crate::locks::cached;
use crate::media::storage::Storage;
use crate::media::{MAX_IMAGE_BYTES, NOT_AN_IMAGE, hash_image, looks_like_image};
use crate::net::{Download, Fault, Urgency};
use crate::store::blob_queue::{BlobOutcome, Briefed};
use crate::store::blobs::{self, BlobState, Facts};
use crate::store::shortage::Wait;
use hashlink::LruCache;
use sha2::{Digest, Sha256};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Instant;
use tokio::sync::Semaphore;

const MAX_BLOB_BYTES: u64 = 1 << 30;
/// For all images that are in memory at once. One host's downloads can take half of it at most.
const IMAGE_MEMORY: usize = 512 << 20;
/// Each holds one part of an upload.
const STREAMS_AT_ONCE: usize = 24;
/// Each holds a file or a socket.
const UPLOADS_AT_ONCE: usize = 16;
const BYTES_TO_TELL_FORMAT: usize = 12;
/// Covers the time between a download and the commit that tells later tasks of it.
const REMEMBERED_BLOBS: usize = 10_000;

pub struct Blobs {
    storage: Option<Storage>,
    s3: S3Settings,
    /// Tasks for the same bytes take turns, and the later ones use what the first has found.
    recent: Mutex<LruCache<Cid, Arc<tokio::sync::Mutex<Recent>>>>,
    image_memory: Semaphore,
    streams: Semaphore,
    whole_uploads: Semaphore,
    uploads: Uploads,
}

#[derive(Default)]
struct Recent {
    found: Option<Facts>,
    /// `Store::removals` at the time.
    removals: u64,
    /// When the last download failed, from which account, and why.
    failure: Option<(Instant, Did, Fault)>,
}

/// What is wanted of a blob.
#[derive(Clone, Copy)]
struct Need<'a> {
    hashes: bool,
    storage: Option<&'a Storage>,
}

impl Need<'_> {
    fn is_met_by(self, facts: &Facts) -> bool {
        let is_hashed = facts.hashes.is_some() || facts.error.is_some();
        (!self.hashes || is_hashed) && (self.storage.is_none() || facts.storage_path.is_some())
    }
}

impl Blobs {
    pub fn new(storage: Option<Storage>, s3: &S3Settings) -> Self {
        Self {
            storage,
            s3: s3.clone(),
            recent: Mutex::new(LruCache::new(REMEMBERED_BLOBS)),
            image_memory: Semaphore::new(IMAGE_MEMORY),
            streams: Semaphore::new(STREAMS_AT_ONCE),
            whole_uploads: Semaphore::new(UPLOADS_AT_ONCE),
            uploads: Uploads::default(),
        }
    }

    fn turn_for(&self, cid: &Cid) -> Arc<tokio::sync::Mutex<Recent>> {
        cached(&self.recent, *cid, Default::default)
    }
}

impl Hydrator {
    pub(super) async fn fetch_blob(&self, briefed: Briefed, seat: &mut Seat) -> BlobOutcome {
        let mut facts = Facts::default();
        let mut wait = Wait::default();
        let setback = loop {
            let setback = Box::pin(self.obtain(&briefed, seat, &mut facts)).await.err();
            if !self.wait_out(&mut wait, setback.as_ref()).await {
                break setback;
            }
        };
        let Briefed { mut task, is_withheld, .. } = briefed;
        self.move_on(&mut task.place, &task.cid, setback.as_ref());
        match setback {
            Some(Setback::Parked(_) | Setback::Shortage(_)) => return BlobOutcome { task, facts: None },
            Some(Setback::Fault(fault)) => {
                (facts.state, facts.error) = (BlobState::Fault(fault.state()), Some(fault.to_string()))
            }
            None if is_withheld => (facts.state, facts.storage_path) = (BlobState::Withheld, None),
            None => {}
        }
        BlobOutcome { task, facts: Some(facts) }
    }

    /// Fills in `facts` as far as it gets: hashes count even if the upload fails.
    async fn obtain(&self, briefed: &Briefed, seat: &mut Seat, facts: &mut Facts) -> Result<(), Setback> {
        let Briefed { task, known, is_withheld } = briefed;
        let unusable = |why: crate::atproto::Invalid| Fault::Refused(why.0);
        let (cid, did) = (Cid::parse(&task.cid).map_err(unusable)?, Did::parse(&task.did).map_err(unusable)?);
        if let Some(storage) = self.blobs.storage.as_ref().filter(|_| *is_withheld) {
            // A crash between an upload and its commit leaves an object that no row knows of.
            Storage::remove(&storage.path_of(&cid), &self.blobs.s3).await.map_err(Fault::from)?;
        }
        // A copy that is kept already, wherever that is, stays the only one: a takedown must find it.
        let is_kept = known.as_ref().is_some_and(|known| known.storage_path.is_some());
        let need = Need {
            hashes: task.kind == BlobKind::Image,
            storage: self.blobs.storage.as_ref().filter(|_| !is_withheld && !is_kept),
        };
        if !self.policy.downloads(task.kind) || (!need.hashes && *is_withheld) {
            return Ok(());
        }
        if let Some(known) = known.as_ref().filter(|known| need.is_met_by(known)) {
            *facts = known.clone();
            facts.state = if facts.storage_path.is_some() { BlobState::Stored } else { BlobState::Hashed };
            return Ok(());
        }
        let (turn, began) = (self.blobs.turn_for(&cid), Instant::now());
        if turn.try_lock().is_err() {
            // Waiting in a lane of its own, a blob that many posts share cannot fill its host's.
            seat.move_to(&task.cid)?;
        }
        let mut recent = turn.lock().await;
        let removals = self.context.store.removals.load(Ordering::SeqCst);
        if std::mem::replace(&mut recent.removals, removals) != removals {
            recent.found = None;
        }
        // A takedown since then may have removed what was stored.
        let was_withheld = known.as_ref().is_some_and(|known| known.state == BlobState::Withheld);
        if let Some(found) = recent.found.as_ref().filter(|found| need.is_met_by(found) && !was_withheld) {
            *facts = found.clone();
            return Ok(());
        }
        if let Some((.., fault)) = recent.failure.as_ref().filter(|(at, asked, _)| *at >= began && *asked == did) {
            return Err(fault.clone().into());
        }
        self.route(&did, seat).await?;
        let download = async {
            let download = self.context.net.blob(&did, &cid, urgency_of(seat)).await?;
            self.receive(download, &cid, need, urgency_of(seat), facts).await
        };
        download.await.inspect_err(|fault| recent.failure = Some((Instant::now(), did, fault.clone())))?;
        self.context.job.blobs_fetched.fetch_add(1, Ordering::Relaxed);
        // What is skipped after its first bytes has not been checked against the CID, so it speaks for no other task.
        if facts.state != BlobState::Skipped {
            recent.found = Some(facts.clone());
        }
        Ok(())
    }

    async fn receive(
        &self,
        mut download: Download,
        cid: &Cid,
        need: Need<'_>,
        urgency: Urgency,
        facts: &mut Facts,
    ) -> Result<(), Fault> {
        let limit = if need.storage.is_some() { MAX_BLOB_BYTES } else { MAX_IMAGE_BYTES as u64 };
        let too_large = || Fault::Refused(blobs::too_large(limit));
        let stated = download.stated_size();
        if stated.is_some_and(|size| size > limit) {
            return Err(too_large());
        }
        let mut held = Vec::new();
        let mut is_whole = fill(&mut download, &mut held, BYTES_TO_TELL_FORMAT).await?;
        let is_image = self.policy.hash_images && looks_like_image(&held);
        if !is_image && !need.hashes && need.storage.is_none() {
            // A blob of unknown kind that has turned out to be no image.
            (facts.size, facts.error) = (stated.map(|size| size as i64), Some(NOT_AN_IMAGE.into()));
            return Ok(());
        }
        let expected = stated.map_or(MAX_IMAGE_BYTES, |size| size as usize);
        let mut _memory = None;
        if is_image && expected <= MAX_IMAGE_BYTES {
            _memory = self.blobs.image_memory.acquire_many(expected as u32).await.ok();
            held.reserve_exact(stated.map_or(0, |_| expected.saturating_sub(held.len())));
            is_whole = is_whole || fill(&mut download, &mut held, MAX_IMAGE_BYTES + 1).await?;
        }

        let mut upload = need.storage.map(|storage| storage.upload(&cid.to_string()));
        let stored = |why: anyhow::Error| Fault::from(why.context("the blob could not be stored"));
        let note = async || match need.storage {
            Some(storage) => {
                self.blobs.uploads.note(&self.context, cid.to_string(), storage.path_of(cid)).await.map(Some)
            }
            None => Ok(None),
        };
        let (_noted, _turn);
        if is_whole {
            drop(download);
            let (cid, wants_hashes) = (*cid, is_image || need.hashes);
            let check_and_hash = move || {
                check(&cid, Sha256::new_with_prefix(&held))?;
                Ok::<_, Fault>((wants_hashes.then(|| hash_image(&held)), held))
            };
            let (hashes, bytes) = compute(urgency == Urgency::Now, check_and_hash).await??;
            facts.size = Some(bytes.len() as i64);
            facts.error = hashes.as_ref().and_then(|hashes| hashes.as_ref().err()).map(ToString::to_string);
            facts.hashes = hashes.and_then(Result::ok);
            _noted = note().await.map_err(stored)?;
            if let Some(upload) = &mut upload {
                _turn = self.blobs.whole_uploads.acquire().await;
                upload.write(&bytes).await.map_err(stored)?;
            }
        } else {
            _turn = self.blobs.streams.acquire().await;
            _noted = note().await.map_err(stored)?;
            let (mut hasher, mut size, mut next) = (Sha256::new(), 0, Some(held.into()));
            while let Some::<bytes::Bytes>(chunk) = next {
                size += chunk.len() as u64;
                if size > limit {
                    return Err(too_large());
                }
                hasher.update(&chunk);
                if let Some(upload) = &mut upload {
                    upload.write(&chunk).await.map_err(stored)?;
                }
                next = download.chunk().await?;
            }
            check(cid, hasher)?;
            facts.size = Some(size as i64);
            facts.error = match (is_image, need.hashes) {
                (true, _) => Some(format!("the image is over the limit of {MAX_IMAGE_BYTES} bytes for hashing")),
                (false, true) => Some(NOT_AN_IMAGE.into()),
                (false, false) => None,
            };
        }
        if let Some(upload) = upload {
            upload.finish().await.map_err(stored)?;
        }
        facts.storage_path = need.storage.map(|storage| storage.path_of(cid));
        facts.state = if need.storage.is_some() { BlobState::Stored } else { BlobState::Hashed };
        Ok(())
    }
}

/// Reads until `held` has `length` bytes, and says whether the download ended first.
async fn fill(download: &mut Download, held: &mut Vec<u8>, length: usize) -> Result<bool, Fault> {
    while held.len() < length {
        let Some(chunk) = download.chunk().await? else { return Ok(true) };
        held.extend_from_slice(&chunk);
    }
    Ok(false)
}

fn check(cid: &Cid, hasher: Sha256) -> Result<(), Fault> {
    if cid.sha256() == Some(hasher.finalize().into()) {
        Ok(())
    } else {
        Err(Fault::Failed("the blob does not match its CID".into()))
    }
}
