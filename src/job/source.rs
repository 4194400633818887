//! How the attempts to reach one of a job's sources are going.

use super::following::START_DEADLINE;
use super::{Job, SourceStatus, State};
use crate::atproto::datetime::Time;
use crate::locks::lock;
use crate::log::Log;
use crate::net::{Fault, retry};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// A source that has dropped out holds an `until_idle` call this much longer, in case it comes back.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(15);
/// How long a new connection gets to start sending before it counts as quiet.
const FIRST_FRAME_PATIENCE: Duration = Duration::from_secs(2);
/// A connection that lasted this long was no failure, even if it brought nothing.
const LASTING: Duration = Duration::from_secs(30);

pub struct Source {
    /// As the user gave it.
    name: String,
    pub status: Arc<Mutex<SourceStatus>>,
    log: Log,
    health: Mutex<Health>,
}

#[derive(Default)]
struct Health {
    /// In a row, with no progress between them.
    failures: u32,
    last_fault: Option<Fault>,
    connected_at: Option<Instant>,
    /// `None` until the first connection.
    active_at: Option<Instant>,
    /// Chunks that are received and not yet stored.
    held: usize,
    is_retired: bool,
    /// It is connected, and not known to have sent all that it has.
    is_behind: bool,
    /// Why it is taken to have caught up without evidence.
    doubt: Option<String>,
}

impl Source {
    pub fn new(name: String, job: &Job) -> Arc<Self> {
        let status = Arc::new(Mutex::new(SourceStatus::new(name.clone())));
        lock(&job.sources).push(Arc::clone(&status));
        Arc::new(Self { name, status, log: job.log, health: Mutex::default() })
    }

    /// For a source that was named twice.
    pub fn retire(&self, job: &Job) {
        lock(&self.health).is_retired = true;
        lock(&job.sources).retain(|status| !Arc::ptr_eq(status, &self.status));
    }

    pub fn set_state(&self, state: State) {
        lock(&self.status).state = state;
    }

    pub fn note(&self, note: String) {
        let mut status = lock(&self.status);
        self.log.warn(format_args!("{}: {note}", status.source));
        status.notes.retain(|earlier| *earlier != note);
        status.notes.insert(0, note);
        status.notes.truncate(3);
    }

    /// For a stream, which starts after `cursor` or else at the present.
    pub fn subscribed(&self, cursor: Option<i64>) {
        let url = lock(&self.status).source.clone();
        if self.has_connected() {
            self.log.debug(format_args!("reconnected to {url}"));
        } else {
            self.log
                .info(format_args!("following {url} from {}", cursor.map_or("now".into(), |seq| format!("seq {seq}"))));
        }
        self.connected();
        lock(&self.health).is_behind = true;
        self.set_state(if cursor.is_some() { State::Replaying } else { State::Live });
    }

    pub fn connected(&self) {
        let mut health = lock(&self.health);
        let now = *health.connected_at.insert(Instant::now());
        health.active_at.get_or_insert(now);
    }

    /// From now on its silence counts as idleness.
    pub fn caught_up(&self, doubt: Option<String>) {
        let mut health = lock(&self.health);
        (health.is_behind, health.doubt) = (false, doubt);
    }

    /// For a call that ends because its sources are idle.
    pub fn note_doubt(&self) {
        let doubt = lock(&self.health).doubt.take();
        if let Some(doubt) = doubt {
            self.note(format!("{doubt} (SKYWATCH_STREAM_TIMEOUT), so it was taken to be idle, and may have more"));
        }
    }

    /// Counts new rows in `rejects`.
    pub fn rejected(&self, count: usize) {
        let mut status = lock(&self.status);
        status.rejected += count as u64;
        if count > 0 {
            self.log.warn(format_args!(
                "{}: {count} unreadable frames, labels or events went to the table rejects",
                status.source
            ));
        }
    }

    /// Something new has come.
    pub fn forgive(&self) {
        lock(&self.health).failures = 0;
    }

    pub fn active(&self) {
        let mut health = lock(&self.health);
        (health.active_at, health.doubt) = (Some(Instant::now()), None);
    }

    pub fn hold(&self) {
        lock(&self.health).held += 1;
    }

    pub fn release(&self, chunks: usize) {
        lock(&self.health).held -= chunks;
    }

    /// Records a lost or refused connection, and returns how long to wait before the next.
    pub fn failed(&self, fault: Fault) -> Duration {
        let (mut health, mut status) = (lock(&self.health), lock(&self.status));
        let lasted = health.connected_at.take().map(|at| at.elapsed());
        health.is_behind = false;
        health.failures = if lasted > Some(LASTING) { 1 } else { health.failures.saturating_add(1) };
        let wait = if lasted.is_some() && health.failures == 1 {
            Duration::ZERO
        } else {
            retry::RECONNECT.after_fault(health.failures, &fault)
        };
        let message =
            format_args!("{}: {fault}; trying again in {:.1} s", status.source, wait.as_secs_f64()).to_string();
        // A fault at the start reaches the caller as an error, and one that repeats need not be said again.
        if health.active_at.is_some() && health.failures.is_power_of_two() {
            self.log.warn(message)
        } else {
            self.log.debug(message)
        }
        (status.state, status.last_error) =
            (State::Reconnecting { at: Time::now().plus(wait) }, Some(fault.to_string()));
        health.last_fault = Some(fault);
        wait
    }

    pub fn is_connected(&self) -> bool {
        lock(&self.health).connected_at.is_some()
    }

    /// Whether it has received what is not yet stored, or is yet to connect.
    pub fn is_storing(&self) -> bool {
        let held = lock(&self.health).held;
        held > 0 || !self.has_been_tried()
    }

    pub fn has_connected(&self) -> bool {
        lock(&self.health).active_at.is_some()
    }

    pub fn has_been_tried(&self) -> bool {
        let health = lock(&self.health);
        health.active_at.is_some() || health.failures > 0 || health.is_retired
    }

    /// Whether there is no point in making the caller wait for it.
    pub fn seems_hopeless(&self) -> bool {
        let health = lock(&self.health);
        health.is_retired
            || match &health.last_fault {
                None => false,
                Some(Fault::Throttled { until, .. }) => until.since(Time::now()) > START_DEADLINE,
                Some(Fault::Answered { status: 500 | 502.., .. }) => false,
                Some(fault) => !fault.is_transient() || health.failures >= 4,
            }
    }

    pub fn trouble(&self) -> String {
        let cause = lock(&self.health).last_fault.as_ref().map_or("it did not answer in time".into(), Fault::to_string);
        let (name, url) = (self.name.clone(), lock(&self.status).source.clone());
        if name == url { format!("{name}: {cause}") } else { format!("{name} at {url}: {cause}") }
    }

    pub fn is_quiet_for(&self, span: Duration) -> bool {
        let Some((quiet, connected_at, is_busy)) = ({
            let health = lock(&self.health);
            health
                .active_at
                .map(|active_at| (active_at.elapsed(), health.connected_at, health.held > 0 || health.is_behind))
        }) else {
            return self.seems_hopeless() || lock(&self.health).failures >= 5;
        };
        let has_listened = connected_at.is_some_and(|at| at.elapsed() >= span.min(FIRST_FRAME_PATIENCE));
        !is_busy && quiet >= span && (has_listened || quiet >= span + OUTAGE_PATIENCE)
    }
}
