//! Shares the process's budget of sockets among all hosts and jobs. Idle connections count against it too.

use super::Urgency;
use crate::locks::lock;
use hashlink::LinkedHashMap;
use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::oneshot;

const FEWEST: u64 = 8;
const MOST: u64 = 2048;
/// A new connection costs a TLS handshake, so for this long it serves its own host before others that wait.
const KEPT_FOR_ITS_HOST: Duration = Duration::from_secs(2);

/// The budget for a limit of descriptors. The rest is left for DuckDB's files, and for sockets that are closing.
pub fn budget_for(descriptors: Option<u64>) -> usize {
    (descriptors.unwrap_or(u64::MAX) / 8 * 3).clamp(FEWEST, MOST) as usize
}

/// `C` is an open connection.
pub struct Sockets<C>(Mutex<State<C>>);

struct State<C> {
    budget: usize,
    streams: usize,
    in_use: usize,
    in_use_by_host: HashMap<String, usize>,
    /// The longest unused first.
    idle: VecDeque<Idle<C>>,
    /// By urgency, then by host. Hosts take turns.
    waiting: [LinkedHashMap<String, VecDeque<Waiter<C>>>; 3],
}

struct Idle<C> {
    owner: u64,
    host: String,
    connection: C,
    opened_at: Instant,
}

struct Waiter<C> {
    owner: u64,
    grant: oneshot::Sender<Permit<C>>,
}

/// The right to one socket. When it is dropped, its connection stays open until the room is needed.
pub struct Permit<C> {
    sockets: Arc<Sockets<C>>,
    owner: u64,
    host: String,
    opened_at: Instant,
    /// One that an earlier request to the host has left, or the one to leave for the next.
    pub connection: Option<C>,
}

/// Counts a stream's socket against the budget.
pub struct StreamPermit<C>(Arc<Sockets<C>>);

impl<C> Sockets<C> {
    pub fn new(budget: usize) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State {
            budget,
            streams: 0,
            in_use: 0,
            in_use_by_host: HashMap::new(),
            idle: VecDeque::new(),
            waiting: Default::default(),
        })))
    }

    /// Waits for a socket. Connections are reused only by the `owner` that opened them.
    pub async fn acquire(self: &Arc<Self>, owner: u64, host: &str, urgency: Urgency) -> Permit<C> {
        let (grant, granted) = oneshot::channel();
        {
            let mut state = lock(&self.0);
            let waiters = state.waiting[urgency as usize].raw_entry_mut().from_key(host);
            waiters.or_insert_with(|| (host.to_owned(), VecDeque::new())).1.push_back(Waiter { owner, grant });
            self.grant(state, None);
        }
        granted.await.expect("a waiter is dropped only with its answer")
    }

    /// A stream never waits: it may be open for weeks, and its labels are what all requests follow from.
    pub fn add_stream(self: &Arc<Self>) -> StreamPermit<C> {
        let mut state = lock(&self.0);
        state.streams += 1;
        state.close_excess();
        StreamPermit(Arc::clone(self))
    }

    /// Closes the idle connections of the owners that `is_closed` picks.
    pub fn close_idle(&self, is_closed: impl Fn(u64) -> bool) {
        lock(&self.0).idle.retain(|idle| !is_closed(idle.owner));
    }

    /// Gives out all the sockets that can be had, to the `preferred` host first.
    fn grant(self: &Arc<Self>, mut state: std::sync::MutexGuard<State<C>>, mut preferred: Option<&str>) {
        let mut grants = Vec::new();
        while let Some((host, Waiter { owner, grant })) = state.next_waiter(preferred.take()) {
            if grant.is_closed() {
                continue;
            }
            let newest = state.idle.iter().rposition(|idle| idle.owner == owner && idle.host == host);
            let idle = newest.and_then(|position| state.idle.remove(position));
            state.in_use += 1;
            *state.in_use_by_host.entry(host.clone()).or_default() += 1;
            let opened_at = idle.as_ref().map_or_else(Instant::now, |idle| idle.opened_at);
            let connection = idle.map(|idle| idle.connection);
            grants.push((grant, Permit { sockets: Arc::clone(self), owner, host, opened_at, connection }));
        }
        state.close_excess();
        // A permit whose waiter has just gone is dropped here, which takes the lock.
        drop(state);
        for (grant, permit) in grants {
            drop(grant.send(permit));
        }
    }
}

impl<C> State<C> {
    /// However many streams there are, requests keep a quarter.
    fn for_requests(&self) -> usize {
        self.budget.saturating_sub(self.streams).max(self.budget / 4)
    }

    fn close_excess(&mut self) {
        let room = self.for_requests().saturating_sub(self.in_use);
        self.idle.drain(..self.idle.len().saturating_sub(room));
    }

    /// A host gets another socket only while it holds fewer than are free, so slow hosts always leave some.
    fn next_waiter(&mut self, preferred: Option<&str>) -> Option<(String, Waiter<C>)> {
        let (all, in_use_by_host) = (self.for_requests(), &self.in_use_by_host);
        let held = |host: &str| in_use_by_host.get(host).copied().unwrap_or(0);
        // Less urgent work leaves room for more urgent work that is yet to come.
        let shares = [all, all - all / 4, all - all / 2];
        self.waiting.iter_mut().zip(shares).find_map(|(waiting, share)| {
            let free = share.checked_sub(self.in_use).filter(|free| *free > 0)?;
            let host = (preferred.filter(|host| waiting.contains_key(*host) && held(host) < free))
                .or_else(|| waiting.keys().map(String::as_str).find(|host| held(host) == 0))
                .or_else(|| waiting.keys().map(String::as_str).min_by_key(|host| held(host)))
                .filter(|host| held(host) < free)?
                .to_owned();
            let mut waiters = waiting.remove(&host)?;
            let waiter = waiters.pop_front()?;
            if !waiters.is_empty() {
                waiting.insert(host.clone(), waiters);
            }
            Some((host, waiter))
        })
    }
}

impl<C> Drop for Permit<C> {
    fn drop(&mut self) {
        let mut state = lock(&self.sockets.0);
        state.in_use -= 1;
        match state.in_use_by_host.get_mut(&self.host) {
            Some(held) if *held > 1 => *held -= 1,
            _ => drop(state.in_use_by_host.remove(&self.host)),
        }
        let is_kept = self.connection.is_some() && self.opened_at.elapsed() < KEPT_FOR_ITS_HOST;
        let (owner, opened_at) = (self.owner, self.opened_at);
        let idle = |connection| Idle { owner, host: self.host.clone(), connection, opened_at };
        state.idle.extend(self.connection.take().map(idle));
        self.sockets.grant(state, is_kept.then_some(&self.host));
    }
}

impl<C> Drop for StreamPermit<C> {
    fn drop(&mut self) {
        let mut state = lock(&self.0.0);
        state.streams -= 1;
        self.0.grant(state, None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;

    type Connection = Arc<()>;

    fn take(sockets: &Arc<Sockets<Connection>>, host: &str, urgency: Urgency) -> Option<Permit<Connection>> {
        sockets.acquire(0, host, urgency).now_or_never()
    }

    fn take_all(sockets: &Arc<Sockets<Connection>>, urgency: Urgency) -> Vec<Permit<Connection>> {
        (0..1000).map_while(|number| take(sockets, &format!("{urgency:?} {number}"), urgency)).collect()
    }

    #[test]
    fn the_budget_leaves_most_descriptors_to_duckdb() {
        assert_eq!([Some(16), Some(256), Some(1024), Some(u64::MAX), None].map(budget_for), [8, 96, 384, 2048, 2048]);
    }

    #[test]
    fn less_urgent_work_leaves_room() {
        let sockets = Sockets::new(16);
        let held = [Urgency::Last, Urgency::Backlog, Urgency::Now].map(|urgency| take_all(&sockets, urgency));
        assert_eq!(held.each_ref().map(Vec::len), [8, 4, 4]);
    }

    #[test]
    fn slow_hosts_leave_a_socket_for_another() {
        let sockets = Sockets::new(32);
        let held: Vec<_> =
            (0..400).filter_map(|turn| take(&sockets, &format!("slow {}", turn % 4), Urgency::Now)).collect();
        assert_eq!(held.len(), 26);
        assert!(take(&sockets, "quick", Urgency::Now).is_some());
    }

    #[test]
    fn idle_connections_are_reused_by_their_owner_and_count_against_the_budget() {
        let (sockets, open) = (Sockets::new(8), Arc::new(()));
        for host in 0..100 {
            take(&sockets, &host.to_string(), Urgency::Now).unwrap().connection = Some(Arc::clone(&open));
        }
        assert_eq!(Arc::strong_count(&open) - 1, 8);
        assert!(take(&sockets, "99", Urgency::Now).unwrap().connection.is_some());
        assert!(sockets.acquire(1, "99", Urgency::Now).now_or_never().unwrap().connection.is_none());
        sockets.close_idle(|owner| owner == 0);
        assert_eq!(Arc::strong_count(&open), 1);
    }

    #[test]
    fn streams_count_but_leave_requests_a_quarter() {
        let sockets = Sockets::new(16);
        let mut streams: Vec<_> = (0..100).map(|_| sockets.add_stream()).collect();
        assert_eq!(take_all(&sockets, Urgency::Now).len(), 4);
        streams.truncate(6);
        assert_eq!(take_all(&sockets, Urgency::Now).len(), 10);
    }

    #[test]
    fn a_freed_socket_goes_to_the_most_urgent_waiter_that_is_still_there() {
        let sockets = Sockets::new(8);
        let mut held = take_all(&sockets, Urgency::Now);
        let mut backlog = Box::pin(sockets.acquire(0, "backlog", Urgency::Backlog));
        let mut live = Box::pin(sockets.acquire(0, "live", Urgency::Now));
        assert!((&mut backlog).now_or_never().is_none() && (&mut live).now_or_never().is_none());

        held.pop();
        assert!((&mut backlog).now_or_never().is_none() && live.now_or_never().is_some());
        held.clear();
        assert!(backlog.now_or_never().is_some());
    }
}
