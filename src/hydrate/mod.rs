//! Works off the queues: fetches subjects and blobs, and stores what comes of it.

mod appview;
mod blob;
mod commit;
mod fetching;
mod handle;
mod lanes;
pub mod on_request;
mod opt_outs;
mod purge;
mod subject;
mod uploads;

pub use fetching::{Duty, Fetching, SharedLanes};
pub use lanes::Lanes;
pub use opt_outs::OptOuts;
pub use purge::Purger;

use crate::atproto::datetime::Time;
use crate::atproto::syntax::Did;
use crate::config::MediaSettings;
use crate::job::Context;
use crate::locks::lock;
use crate::media::storage::Storage;
use crate::net::{Fault, Urgency, origin_of, retry};
use crate::store::blob_queue::{self, BlobPolicy};
use crate::store::queue::{self, DIRECTORY, Place, Priority, Queue};
use crate::store::shortage::Wait;
use crate::store::{Turn, remembered, subjects};
use anyhow::Result;
use commit::{MOST_OUTCOMES_PER_COMMIT, Outcome};
use lanes::{Claim, Seat};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

/// Finds work that another call left in the queues.
const SURVEY_EVERY: Duration = Duration::from_secs(300);
/// A subject that has failed this often no longer goes ahead of others.
const URGENT_ATTEMPTS: i32 = 3;

/// Which work to take on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Only what a caller asked for by name.
    Requested,
    /// All that is in line now.
    Queued,
    /// Also retries, as they fall due.
    Everything,
    /// The same, for blobs alone.
    Blobs,
}

struct Hydrator {
    context: Arc<Context>,
    lanes: Arc<Lanes>,
    policy: BlobPolicy,
    appview: appview::AppView,
    blobs: blob::Blobs,
    purger: Arc<Purger>,
    quick_checks: Semaphore,
    outcomes: mpsc::Sender<Outcome>,
    ending: CancellationToken,
    /// Set once the last outcomes are stored.
    ended: CancellationToken,
}

/// How a task ended, when not with content.
enum Setback {
    /// That host has enough waiting in memory, so the task waits in the database.
    Parked(String),
    /// This machine is short of something. The task goes back in line, and it counts as no attempt.
    Shortage(String),
    Fault(Fault),
}

impl From<Fault> for Setback {
    fn from(fault: Fault) -> Self {
        if let Fault::Shortage(why) = fault { Self::Shortage(why) } else { Self::Fault(fault) }
    }
}

impl Hydrator {
    /// Logs in and opens the blob storage, as far as the settings ask for them. `None` if the job is stopped meanwhile.
    async fn prepare(context: &Context, media: &MediaSettings) -> Result<Option<Option<Storage>>> {
        let storage = async { if media.keep_bytes { Storage::open(media).await.map(Some) } else { Ok(None) } };
        let both =
            async { tokio::try_join!(storage, context.net.log_in(context.job.log)).map(|(storage, ())| storage) };
        context.job.stop.run_until_cancelled(both).await.transpose()
    }

    fn start(
        context: &Arc<Context>,
        media: &MediaSettings,
        storage: Option<Storage>,
        purger: &Arc<Purger>,
        scope: Scope,
    ) -> Arc<Self> {
        let (outcomes, to_commit) = mpsc::channel(MOST_OUTCOMES_PER_COMMIT);
        let hydrator = Arc::new(Self {
            context: Arc::clone(context),
            lanes: Arc::new(Lanes::new(scope)),
            policy: BlobPolicy::of(media),
            appview: appview::AppView::start(context),
            blobs: blob::Blobs::new(storage, &media.s3),
            purger: Arc::clone(purger),
            quick_checks: Semaphore::new(handle::QUICK_CHECKS_AT_ONCE),
            outcomes,
            ending: context.job.stop.child_token(),
            ended: CancellationToken::new(),
        });
        let surveying = hydrator.lanes.hold();
        hydrator.spawn(|this| async move { this.keep_queues(scope, surveying).await });
        for queue in Queue::ALL {
            for urgent in [true, false] {
                hydrator.spawn(move |this| async move { this.claim(queue, urgent).await });
            }
        }
        context.job.spawn(Arc::clone(&hydrator).commit(to_commit));
        hydrator
    }

    /// Stores the outcomes that are in, and leaves the rest in the queue.
    async fn end(&self) {
        self.ending.cancel();
        self.ended.cancelled().await;
    }

    /// Whatever is cut off by the end stays in the queue.
    fn spawn<F: Future<Output = Result<()>> + Send + 'static>(self: &Arc<Self>, part: impl FnOnce(Arc<Self>) -> F) {
        let (part, ending) = (part(Arc::clone(self)), self.ending.clone());
        self.context.job.spawn(async move { ending.run_until_cancelled(part).await.unwrap_or(Ok(())) });
    }

    /// Finds what waits in the database, and puts retries back in line as they fall due.
    async fn keep_queues(&self, scope: Scope, surveying: lanes::Hold) -> Result<()> {
        let (store, policy) = (&self.context.store, self.policy);
        self.lanes.add(store.read(queue::survey).await?);
        if matches!(scope, Scope::Queued | Scope::Everything) {
            store
                .write(Turn::InOrder, 0, move |db| {
                    remembered::expire(db).and_then(|()| blob_queue::queue_lacking(db, policy))
                })
                .await?;
            self.lanes.add(store.read(queue::survey).await?);
        }
        if matches!(scope, Scope::Requested | Scope::Queued) {
            return Ok(());
        }
        let (mut hold, mut surveyed) = (Some(surveying), Instant::now());
        loop {
            if let Some(_releasing) = self.lanes.take_due_retry() {
                self.lanes.add(store.write(Turn::InOrder, 0, |db| queue::release_retries(db, Time::now())).await?);
            }
            if surveyed.elapsed() > SURVEY_EVERY {
                store.write(Turn::InOrder, 0, remembered::expire).await?;
                self.lanes.add(store.read(queue::survey).await?);
                surveyed = Instant::now();
            }
            drop(hold.take());
            sleep(Duration::from_millis(250)).await;
        }
    }

    /// Takes rows from the lanes that have room, and starts a task for each.
    async fn claim(self: Arc<Self>, queue: Queue, urgent: bool) -> Result<()> {
        let (store, policy) = (&self.context.store, self.policy);
        loop {
            let claim = self.lanes.next_claim(queue, urgent).await;
            let Claim { after, most, .. } = claim;
            let lane = claim.lane.clone();
            if queue == Queue::Subjects {
                let rows = store.read(move |db| subjects::next_in(db, &lane, after, most)).await?;
                for (mut seat, row) in self.lanes.seat(claim, rows, |briefed| briefed.row.place.id) {
                    self.spawn(|this| async move {
                        this.hand_in(Outcome::Subject(Box::new(this.fetch_subject(row, &mut seat).await))).await
                    });
                }
            } else {
                let rows = store.read(move |db| blob_queue::next_in(db, &lane, after, most, policy)).await?;
                for (mut seat, row) in self.lanes.seat(claim, rows, |row| row.task.place.id) {
                    self.spawn(|this| async move {
                        this.hand_in(Outcome::Blob(Box::new(this.fetch_blob(row, &mut seat).await))).await
                    });
                }
            }
        }
    }

    /// Gives a row its next place after a task.
    fn move_on(&self, place: &mut Place, what: &str, setback: Option<&Setback>) {
        match setback {
            Some(Setback::Parked(host)) => return place.host = Some(host.clone().into()),
            Some(Setback::Shortage(_)) => return,
            _ => {}
        }
        (place.host, place.attempts) = (None, place.attempts.saturating_add(1));
        if let Some(Setback::Fault(fault)) = setback {
            self.context.job.log.debug(format_args!("{what}: {fault}"));
            if fault.is_transient() {
                place.retry_at = Some(Time::now().plus(retry::FETCH.after_fault(place.attempts as u32, fault)));
                place.priority = place.priority.max(if place.attempts <= URGENT_ATTEMPTS {
                    Priority::Live
                } else {
                    Priority::Recent
                });
            }
            if fault.is_transient() || matches!(fault, Fault::Refused(_)) {
                *lock(&self.context.job.last_fetch_error) = Some(format!("{what}: {fault}"));
            }
        }
    }

    /// Pauses if the setback is a shortage, and says whether to try again.
    async fn wait_out(&self, wait: &mut Wait, setback: Option<&Setback>) -> bool {
        let Some(Setback::Shortage(why)) = setback else { return false };
        let job = &self.context.job;
        match Box::pin(job.retries.pause(wait, std::io::Error::other(why.clone()).into())).await {
            Ok(()) => return true,
            Err(error) if !job.stop.is_cancelled() => job.fail(&error),
            Err(_) => {}
        }
        false
    }

    /// Finds the account's PDS, and takes a seat in that host's lane.
    async fn route(&self, did: &Did, seat: &mut Seat) -> Result<(), Setback> {
        // A slow did:web host gets a lane of its own, so that it does not fill the directory's.
        if seat.is_in_first_lane() {
            seat.move_to(if did.as_str().starts_with("did:web:") { did.as_str() } else { DIRECTORY })?;
        }
        let pds = self.context.net.pds_of(did, urgency_of(seat)).await?;
        seat.move_to(&origin_of(&pds))
    }
}

fn urgency_of(seat: &Seat) -> Urgency {
    if seat.lane().priority.is_urgent() { Urgency::Now } else { Urgency::Backlog }
}
