//! How the attempts to reach one of a job's sources are going.

use super::{Job, SourceStatus, State};
use crate::atproto::datetime::Time;
use crate::locks::lock;
use crate::net::{Fault, retry};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// The call fails if no source has been reached by then.
pub(super) const START_DEADLINE: Duration = Duration::from_secs(13);
/// A source that has dropped out holds an `until_idle` call this much longer, in case it comes back.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(15);
/// How long a new connection gets to start sending before it counts as quiet.
const FIRST_FRAME_TIMEOUT: Duration = Duration::from_secs(2);
/// A connection that lasted this long was no failure, even if it brought nothing.
const LASTING: Duration = Duration::from_secs(30);
/// A listed source holds a call no longer once it has failed this often in a row.
const FAILURES_OF_ABSENT: u32 = 2;
/// The counts of failures after which a listed source waits about a minute, and over an hour.
const FAILURES_FOR_A_MINUTE: u32 = 4;
const FAILURES_FOR_AN_HOUR: u32 = 7;

/// One source's connection, as its job and its status see it.
pub struct Health {
    /// As the user gave it.
    name: String,
    /// A relay lists it, and nobody has named it. It is tried less often, and its faults are not logged.
    pub is_listed: bool,
    pub status: Arc<Mutex<SourceStatus>>,
    pub(super) job: Arc<Job>,
    attempts: Mutex<Attempts>,
}

#[derive(Default)]
struct Attempts {
    /// In a row, with no progress between them.
    failures: u32,
    last_fault: Option<Fault>,
    connected_at: Option<Instant>,
    /// `None` until the first connection.
    active_at: Option<Instant>,
    /// Chunks that are received and not yet stored.
    held: usize,
    is_retired: bool,
    /// The last failure was followed by a wait.
    has_waited: bool,
    /// It is connected, and not known to have sent all that it has.
    is_behind: bool,
    /// Why it is taken to have caught up without evidence.
    doubt: Option<String>,
}

impl Health {
    pub fn new(name: String, job: &Arc<Job>) -> Arc<Self> {
        Self::register(name, false, job)
    }

    /// For one of the many sources that a relay lists.
    pub fn of_listed(name: String, job: &Arc<Job>) -> Arc<Self> {
        Self::register(name, true, job)
    }

    fn register(name: String, is_listed: bool, job: &Arc<Job>) -> Arc<Self> {
        let status = Arc::new(Mutex::new(SourceStatus::new(name.clone())));
        lock(&status).is_listed = is_listed;
        lock(&job.sources).push(Arc::clone(&status));
        Arc::new(Self { name, is_listed, status, job: Arc::clone(job), attempts: Mutex::default() })
    }

    /// Takes it off the job's status, as when it was named twice.
    pub fn retire(&self) {
        lock(&self.attempts).is_retired = true;
        lock(&self.job.sources).retain(|status| !Arc::ptr_eq(status, &self.status));
    }

    pub fn set_state(&self, state: State) {
        lock(&self.status).state = state;
    }

    pub fn note(&self, note: String) {
        let mut status = lock(&self.status);
        tracing::warn!("{}: {note}", status.source);
        status.notes.retain(|earlier| *earlier != note);
        status.notes.insert(0, note);
        status.notes.truncate(3);
    }

    /// For a stream, which starts after `cursor` or else at the present.
    pub fn subscribed(&self, cursor: Option<i64>) {
        let url = lock(&self.status).source.clone();
        if self.has_connected() {
            tracing::debug!("reconnected to {url}");
        } else if self.is_listed {
            tracing::debug!("following {url}");
        } else {
            tracing::info!("following {url} from {}", cursor.map_or("now".into(), |seq| format!("seq {seq}")));
        }
        self.connected();
        self.fall_behind();
        self.set_state(if cursor.is_some() { State::Replaying } else { State::Live });
    }

    pub fn connected(&self) {
        let mut attempts = lock(&self.attempts);
        let now = *attempts.connected_at.insert(Instant::now());
        attempts.active_at.get_or_insert(now);
    }

    /// Its silence is no idleness until it has caught up.
    pub fn fall_behind(&self) {
        lock(&self.attempts).is_behind = true;
    }

    /// From now on its silence counts as idleness.
    pub fn caught_up(&self, doubt: Option<String>) {
        let mut attempts = lock(&self.attempts);
        (attempts.is_behind, attempts.doubt) = (false, doubt);
    }

    /// For a call that ends because its sources are idle.
    pub fn note_doubt(&self) {
        let doubt = lock(&self.attempts).doubt.take();
        if let Some(doubt) = doubt {
            self.note(format!("{doubt}, so it was taken to be idle, and may have more"));
        }
    }

    /// Counts new rows in `rejects`.
    pub fn rejected(&self, count: usize) {
        let mut status = lock(&self.status);
        status.rejected += count as u64;
        if count > 0 {
            tracing::warn!("{}: {count} unreadable frames, labels or events went to the table rejects", status.source);
        }
    }

    /// For when something new has come.
    pub fn reset_backoff(&self) {
        lock(&self.attempts).failures = 0;
    }

    /// Starts its idle time anew.
    pub fn active(&self) {
        let mut attempts = lock(&self.attempts);
        (attempts.active_at, attempts.doubt) = (Some(Instant::now()), None);
    }

    pub(super) fn hold(&self) {
        let mut attempts = lock(&self.attempts);
        self.job.storing_sources.fetch_add(usize::from(attempts.held == 0), SeqCst);
        attempts.held += 1;
    }

    pub(super) fn release(&self, chunks: usize) {
        let mut attempts = lock(&self.attempts);
        attempts.held -= chunks;
        self.job.storing_sources.fetch_sub(usize::from(attempts.held == 0), SeqCst);
    }

    /// Records a lost or refused connection, and returns how long to wait before the next.
    pub fn failed(&self, fault: Fault) -> Duration {
        let (mut attempts, mut status) = (lock(&self.attempts), lock(&self.status));
        let lasted = attempts.connected_at.take().map(|at| at.elapsed());
        attempts.is_behind = false;
        attempts.failures = if lasted > Some(LASTING) { 1 } else { attempts.failures.saturating_add(1) };
        let wait = if self.is_listed {
            attempts.failures = failures_of_listed(attempts.failures, attempts.active_at.is_some(), &fault);
            retry::LISTED.after_fault(attempts.failures, &fault)
        } else if lasted.is_some() && attempts.failures == 1 {
            Duration::ZERO
        } else {
            retry::RECONNECT.after_fault(attempts.failures, &fault)
        };
        let message = format!("{}: {fault}; trying again in {:.1} s", status.source, wait.as_secs_f64());
        status.is_misnamed = !self.is_listed && attempts.active_at.is_none() && !fault.is_transient();
        // A fault at the start may reach the caller as an error, and one that repeats need not be said again.
        let is_retried = attempts.active_at.is_some() || self.job.retries_at_start.load(SeqCst);
        if is_retried && !self.is_listed && attempts.failures.is_power_of_two() {
            tracing::warn!("{message}")
        } else {
            tracing::debug!("{message}")
        }
        (status.state, status.last_error) =
            (State::Reconnecting { at: Time::now().plus(wait) }, Some(fault.to_string()));
        (attempts.last_fault, attempts.has_waited) = (Some(fault), !wait.is_zero());
        wait
    }

    /// For a listed source that we have disconnected, and will leave alone for `wait`.
    pub fn pause(&self, why: String, wait: Duration) {
        let (mut attempts, mut status) = (lock(&self.attempts), lock(&self.status));
        (attempts.connected_at, attempts.is_behind, attempts.failures) = (None, false, FAILURES_OF_ABSENT);
        tracing::warn!("{}: {why}", status.source);
        (status.state, status.last_error) = (State::Reconnecting { at: Time::now().plus(wait) }, Some(why));
    }

    /// Whether the last attempt ended in a backoff. It says so once.
    pub fn take_has_waited(&self) -> bool {
        std::mem::take(&mut lock(&self.attempts).has_waited)
    }

    pub fn is_connected(&self) -> bool {
        lock(&self.attempts).connected_at.is_some()
    }

    /// Whether it has received what is not yet stored, or is yet to connect.
    pub fn is_storing(&self) -> bool {
        let held = lock(&self.attempts).held;
        held > 0 || !self.has_been_tried()
    }

    pub fn has_connected(&self) -> bool {
        lock(&self.attempts).active_at.is_some()
    }

    pub fn has_been_tried(&self) -> bool {
        let attempts = lock(&self.attempts);
        attempts.active_at.is_some() || attempts.failures > 0 || attempts.is_retired
    }

    /// Whether there is no point in making the caller wait for it.
    pub fn is_unreachable(&self) -> bool {
        let attempts = lock(&self.attempts);
        attempts.is_retired
            || match &attempts.last_fault {
                None => false,
                Some(Fault::Throttled { until, .. }) => until.since(Time::now()) > START_DEADLINE,
                Some(Fault::Answered { status: 500 | 502.., .. }) => false,
                Some(fault) => !fault.is_transient() || attempts.failures >= 4,
            }
    }

    /// Its name, and why it could not be reached.
    pub fn describe_failure(&self) -> String {
        let cause =
            lock(&self.attempts).last_fault.as_ref().map_or("it did not answer in time".into(), Fault::to_string);
        let (name, url) = (self.name.clone(), lock(&self.status).source.clone());
        if name == url { format!("{name}: {cause}") } else { format!("{name} at {url}: {cause}") }
    }

    fn is_absent(&self) -> bool {
        let attempts = lock(&self.attempts);
        let is_down = attempts.connected_at.is_none() && attempts.failures >= FAILURES_OF_ABSENT;
        self.is_listed && attempts.held == 0 && (is_down || attempts.is_retired)
    }

    pub fn is_quiet_for(&self, span: Duration) -> bool {
        if self.is_absent() {
            return true;
        }
        let Some((quiet, connected_at, is_busy)) = ({
            let attempts = lock(&self.attempts);
            attempts
                .active_at
                .map(|active_at| (active_at.elapsed(), attempts.connected_at, attempts.held > 0 || attempts.is_behind))
        }) else {
            return self.is_unreachable() || lock(&self.attempts).failures >= 5;
        };
        let has_listened = connected_at.is_some_and(|at| at.elapsed() >= span.min(FIRST_FRAME_TIMEOUT));
        !is_busy && quiet >= span && (has_listened || quiet >= span + OUTAGE_TIMEOUT)
    }
}

/// How many failures a listed source's backoff goes by. One that is plainly gone skips the short waits.
fn failures_of_listed(failures: u32, has_connected: bool, fault: &Fault) -> u32 {
    let is_gone = !fault.is_transient() || matches!(fault.status(), Some(401 | 403 | 404 | 410));
    match fault {
        Fault::Shortage(_) => FAILURES_FOR_A_MINUTE,
        _ if is_gone && !has_connected => failures.max(FAILURES_FOR_AN_HOUR),
        _ => failures,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn minutes(failures: u32, has_connected: bool, fault: &Fault) -> u64 {
        retry::LISTED.after(failures_of_listed(failures, has_connected, fault)).as_secs() / 60
    }

    #[test]
    fn a_listed_source_that_stays_down_is_left_alone_for_hours() {
        let down = Fault::Failed("refused".into());
        assert_eq!(minutes(3, false, &down), 0);
        assert!([9, u32::MAX].iter().all(|failures| (360..=450).contains(&minutes(*failures, true, &down))));
    }

    #[test]
    fn one_that_is_plainly_gone_waits_an_hour_at_once_unless_it_has_just_worked() {
        let locked = Fault::Answered { host: "host".into(), status: 401, name: String::new(), detail: String::new() };
        for fault in [locked, Fault::NotFound("no labeler".into())] {
            assert!(minutes(1, false, &fault) >= 60);
            assert_eq!(minutes(1, true, &fault), 0);
        }
    }

    #[test]
    fn a_shortage_of_ours_is_not_held_against_it() {
        assert_eq!(minutes(100, false, &Fault::Shortage("no socket".into())), 1);
    }
}
