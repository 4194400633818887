//! A job's part in fetching. The jobs on one database share a hydrator, so that nothing is fetched twice.

use super::purge::Purger;
use super::{Hydrator, Lanes, Scope};
use crate::config::MediaSettings;
use crate::job::{Context, Job};
use crate::locks::lock;
use crate::media::storage::Storage;
use crate::store::queue::Queued;
use anyhow::{Result, bail};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

type JobAndChoice = (Weak<Job>, bool);

/// The lanes of the job that is working off the database's queues, if one is.
#[derive(Clone, Default)]
pub struct SharedLanes {
    lanes: Arc<Mutex<Weak<Lanes>>>,
    keeps_bytes: Arc<Mutex<Vec<JobAndChoice>>>,
}

impl SharedLanes {
    /// Whichever job fetches does so for all, so they must agree on whether bytes may be kept.
    fn agree(&self, job: &Arc<Job>, media: &MediaSettings) -> Result<()> {
        let mut all = lock(&self.keeps_bytes);
        all.retain(|(job, _)| job.upgrade().is_some_and(|job| !job.has_ended()));
        if let Some((other, keeps)) =
            all.iter().find_map(|(job, keeps)| (*keeps != media.keep_bytes).then_some((job.upgrade()?, keeps)))
        {
            bail!(
                "the job {} runs with hydrate_blobs := {keeps}, and the jobs on one database share their fetching; use the same, or another database",
                other.name
            );
        }
        all.push((Arc::downgrade(job), media.keep_bytes));
        Ok(())
    }

    fn offer(&self, lanes: &Arc<Lanes>) {
        *lock(&self.lanes) = Arc::downgrade(lanes);
    }

    pub fn get(&self) -> Weak<Lanes> {
        lock(&self.lanes).clone()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Duty {
    /// Fetches nothing, but still removes the media that must go.
    Off,
    /// Gives its work to another job's hydrator while there is one, and runs its own otherwise.
    Standby(Scope),
    /// Takes over from any other job.
    Lead,
}

pub struct Fetching {
    context: Arc<Context>,
    media: MediaSettings,
    storage: Option<Storage>,
    duty: Duty,
    shared: SharedLanes,
    pub purger: Arc<Purger>,
    own: Mutex<Option<Arc<Hydrator>>>,
    has_queued: AtomicBool,
}

impl Fetching {
    /// `None` if the job is stopped meanwhile.
    pub async fn start(
        context: &Arc<Context>,
        media: &MediaSettings,
        duty: Duty,
        shared: SharedLanes,
    ) -> Result<Option<Arc<Self>>> {
        let mut storage = None;
        if duty != Duty::Off {
            shared.agree(&context.job, media)?;
            let Some(opened) = Hydrator::prepare(context, media).await? else { return Ok(None) };
            storage = opened;
        }
        let fetching = Arc::new(Self {
            context: Arc::clone(context),
            media: media.clone(),
            storage,
            duty,
            shared,
            purger: Purger::start(context, media),
            own: Mutex::default(),
            has_queued: AtomicBool::new(false),
        });
        if fetching.lanes().is_some() && duty != Duty::Lead {
            context.job.spawn(Arc::clone(&fetching).stand_by());
        }
        Ok(Some(fetching))
    }

    /// Takes over when the job that did the fetching has ended, and steps back when another leads.
    async fn stand_by(self: Arc<Self>) -> Result<()> {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            drop(self.lanes());
        }
    }

    pub fn is_on(&self) -> bool {
        self.duty != Duty::Off
    }

    pub fn add(&self, queued: Queued) {
        if queued.needs_purge {
            self.purger.request();
        }
        self.has_queued.fetch_or(!queued.lanes.is_empty(), SeqCst);
        if let Some(lanes) = self.lanes() {
            lanes.add(queued);
        }
    }

    /// A job that has queued nothing does not wait for another's work.
    pub fn is_idle(&self) -> bool {
        self.lanes().is_none_or(|lanes| lanes.is_idle_enough())
            || (!self.has_queued.load(SeqCst) && lock(&self.own).is_none())
    }

    /// Where the job's work goes. It starts or ends the job's own hydrator, as its duty now requires.
    fn lanes(&self) -> Option<Arc<Lanes>> {
        let mut own = lock(&self.own);
        let scope = match (self.duty, self.shared.get().upgrade()) {
            (Duty::Off, _) => return None,
            (Duty::Lead, _) => Scope::Everything,
            (Duty::Standby(scope), None) => scope,
            (Duty::Standby(_), Some(shared)) => {
                own.take_if(|own| !Arc::ptr_eq(&own.lanes, &shared)).inspect(|superseded| superseded.ending.cancel());
                return Some(shared);
            }
        };
        let own = own.get_or_insert_with(|| {
            Hydrator::start(&self.context, &self.media, self.storage.clone(), &self.purger, scope)
        });
        if scope == Scope::Everything {
            self.shared.offer(&own.lanes);
        }
        Some(Arc::clone(&own.lanes))
    }

    pub async fn end(&self) -> Result<()> {
        let own = lock(&self.own).clone();
        if let Some(own) = own {
            if !self.context.job.stop.is_cancelled() && !own.lanes.is_idle() && own.lanes.is_idle_enough() {
                let note = "some handles are still unchecked; the next capture checks them, as does skywatch_hydrate()";
                self.context.job.note(note.into());
            }
            own.end().await;
        }
        self.purger.finish().await
    }
}
