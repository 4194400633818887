//! Decides how much of each lane is in memory. Every task holds a seat in the lane of the host that it
//! waits for, and a lane has few seats, so a slow host fills its own lane and no other.

use super::{Scope, Setback};
use crate::atproto::datetime::Time;
use crate::locks::lock;
use crate::store::queue::{APPVIEW, DIRECTORY, Lane, Priority, Queue, Queued};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::Notify;

const SEATS_IN_FIRST_LANES: usize = 1000;
const SEATS_PER_HOST: usize = 256;
/// The backlog claims no more once this many tasks are unfinished.
const MOST_UNFINISHED: usize = 10_000;
/// Checks of handles take no more of those than about this.
const MOST_HANDLE_CHECKS: usize = 1000;
/// Handles are checked a few a second, so a call waits only this long for them once its content is in.
const WAIT_FOR_HANDLES: Duration = Duration::from_secs(30);
/// The first lane of the checks of handles. Each domain's is this, a space and the domain.
pub const HANDLES: &str = "handles";

pub struct Lanes {
    scope: Scope,
    started: Instant,
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    lanes: HashMap<Lane, Line>,
    /// Tasks from their claim until their outcome is stored.
    unfinished: usize,
    holds: usize,
    next_retry: Option<Time>,
    /// When a task for content last ended.
    content_at: Option<Instant>,
}

#[derive(Default)]
struct Line {
    /// The last id that was claimed.
    after: i64,
    /// The database may hold more.
    has_more: bool,
    seated: usize,
}

/// While it lives, the lanes do not count as idle.
pub struct Hold(Arc<Lanes>);

pub struct Claim {
    pub lane: Lane,
    pub after: i64,
    pub most: usize,
    _hold: Hold,
}

pub struct Seat {
    lanes: Arc<Lanes>,
    lane: Lane,
}

fn is_first(lane: &Lane) -> bool {
    lane.host == APPVIEW || lane.host == DIRECTORY
}

pub fn is_for_handles(lane: &Lane) -> bool {
    lane.host.starts_with(HANDLES)
}

fn seats_in(lane: &Lane) -> usize {
    if is_first(lane) { SEATS_IN_FIRST_LANES } else { SEATS_PER_HOST }
}

impl Lanes {
    pub(super) fn new(scope: Scope) -> Self {
        Self { scope, started: Instant::now(), state: Mutex::default(), changed: Notify::new() }
    }

    pub fn add(&self, queued: Queued) {
        let mut state = lock(&self.state);
        state.next_retry = state.next_retry.into_iter().chain(queued.next_retry).min();
        let is_in_scope = |lane: &Lane| match self.scope {
            Scope::Requested => lane.priority == Priority::Requested,
            Scope::Blobs => lane.queue == Queue::Blobs,
            Scope::Queued | Scope::Everything => true,
        };
        for lane in queued.lanes.into_iter().filter(is_in_scope) {
            state.lanes.entry(lane).or_default().has_more = true;
            self.changed.notify_waiters();
        }
    }

    /// No fetch is under way or due.
    pub fn is_idle(&self) -> bool {
        let state = lock(&self.state);
        state.unfinished == 0 && state.holds == 0 && !state.lanes.values().any(|line| line.has_more)
    }

    /// The same, but for checks of handles that have had their time.
    pub fn is_idle_enough(&self) -> bool {
        if self.is_idle() {
            return true;
        }
        let state = lock(&self.state);
        let has_content = |(lane, line): (&Lane, &Line)| !is_for_handles(lane) && (line.has_more || line.seated > 0);
        state.holds == 0
            && state.content_at.unwrap_or(self.started).elapsed() > WAIT_FOR_HANDLES
            && !state.lanes.iter().any(has_content)
            && state.lanes.iter().any(|(lane, line)| is_for_handles(lane) && line.seated > 0)
    }

    /// Whether `count` outcomes are all that there will be for now.
    pub(super) fn is_all_in(&self, count: usize) -> bool {
        lock(&self.state).unfinished <= count
    }

    pub(super) fn hold(self: &Arc<Self>) -> Hold {
        lock(&self.state).holds += 1;
        Hold(Arc::clone(self))
    }

    pub(super) fn take_due_retry(self: &Arc<Self>) -> Option<Hold> {
        let due = lock(&self.state).next_retry.take_if(|due| *due <= Time::now());
        due.map(|_| self.hold())
    }

    pub(super) async fn next_claim(self: &Arc<Self>, queue: Queue, urgent: bool) -> Claim {
        loop {
            let changed = self.changed.notified();
            if let Some(claim) = self.try_claim(queue, urgent) {
                return claim;
            }
            changed.await;
        }
    }

    fn try_claim(self: &Arc<Self>, queue: Queue, urgent: bool) -> Option<Claim> {
        let mut state = lock(&self.state);
        if !urgent && state.unfinished >= MOST_UNFINISHED {
            return None;
        }
        let is_overtaken = |lane: &Lane| {
            let recent = || state.lanes.get(&Lane { priority: Priority::Recent, ..lane.clone() });
            lane.priority == Priority::Backlog && recent().is_some_and(|line| line.has_more)
        };
        let handle_checks: usize =
            state.lanes.iter().filter(|(lane, _)| is_for_handles(lane)).map(|(_, line)| line.seated).sum();
        let ready = state.lanes.iter().filter(|(lane, line)| {
            line.has_more
                && lane.queue == queue
                && lane.priority.is_urgent() == urgent
                && line.seated <= seats_in(lane) / 2
                && !is_overtaken(lane)
                && (handle_checks < MOST_HANDLE_CHECKS || !is_for_handles(lane))
        });
        let lane = ready.min_by_key(|(lane, line)| (is_for_handles(lane), lane.priority, line.seated))?.0.clone();
        state.holds += 1;
        let line = state.lanes.get_mut(&lane)?;
        line.has_more = false;
        Some(Claim { after: line.after, most: seats_in(&lane) - line.seated, lane, _hold: Hold(Arc::clone(self)) })
    }

    /// Seats the rows that a claim found, which are in the order of their ids.
    pub(super) fn seat<T>(self: &Arc<Self>, claim: Claim, rows: Vec<T>, id: impl Fn(&T) -> i64) -> Vec<(Seat, T)> {
        let mut state = lock(&self.state);
        state.unfinished += rows.len();
        let line = state.lanes.entry(claim.lane.clone()).or_default();
        line.after = rows.last().map_or(claim.after, id);
        line.has_more |= rows.len() == claim.most;
        line.seated += rows.len();
        drop(state);
        rows.into_iter().map(|row| (Seat { lanes: Arc::clone(self), lane: claim.lane.clone() }, row)).collect()
    }

    pub(super) fn finish(&self, count: usize) {
        lock(&self.state).unfinished -= count;
        self.changed.notify_waiters();
    }

    fn vacate(&self, state: &mut State, lane: &Lane) {
        let Some(line) = state.lanes.get_mut(lane) else { return };
        line.seated -= 1;
        if line.has_more && line.seated == seats_in(lane) / 2 {
            self.changed.notify_waiters();
        } else if line.seated == 0 && line.after == 0 && !line.has_more {
            state.lanes.remove(lane);
        }
    }
}

impl Seat {
    pub fn lane(&self) -> &Lane {
        &self.lane
    }

    pub fn is_in_first_lane(&self) -> bool {
        is_first(&self.lane)
    }

    pub(super) fn move_to(&mut self, host: &str) -> Result<(), Setback> {
        if self.lane.host == host {
            return Ok(());
        }
        let lane = Lane { host: host.to_owned(), ..self.lane };
        let mut state = lock(&self.lanes.state);
        let line = state.lanes.entry(lane.clone()).or_default();
        if line.seated >= seats_in(&lane) {
            return Err(Setback::Parked(lane.host));
        }
        line.seated += 1;
        self.lanes.vacate(&mut state, &std::mem::replace(&mut self.lane, lane));
        Ok(())
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut state = lock(&self.lanes.state);
        if !is_for_handles(&self.lane) {
            state.content_at = Some(Instant::now());
        }
        self.lanes.vacate(&mut state, &self.lane);
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        lock(&self.0.state).holds -= 1;
    }
}
