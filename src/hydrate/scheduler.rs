//! Decides which rows of the queues are in memory, and which job works on them. Every task holds a permit of the host
//! that it waits for, and a host has few, so a slow host fills its own queue and no other.

use crate::atproto::datetime::Time;
use crate::locks::lock;
use crate::store::queue::{APPVIEW, DIRECTORY, HostQueue, Priority, Queue, Queued};
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};
use tokio::sync::Notify;

const PERMITS_IN_FIRST_QUEUES: usize = 1000;
const PERMITS_PER_HOST: usize = 256;
/// The backlog claims no more once this many tasks are unfinished.
const MOST_UNFINISHED: usize = 10_000;
/// Context stops earlier, which leaves room for the backlog.
const MOST_UNFINISHED_FOR_CONTEXT: usize = 2500;
/// Checks of handles take no more of those than about this.
const MOST_HANDLE_CHECKS: usize = 1000;
/// Where checks of handles wait first. Each domain's queue is this, a space and the domain.
pub const HANDLES: &str = "handles";

/// Which work a job takes on.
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
    /// What is live and its retries, unless another job fetches it.
    Urgent,
}

/// A job that takes work, for as long as it holds this.
pub struct Member {
    pub scope: Scope,
    pub keeps_bytes: bool,
}

impl Member {
    /// `None` outside its scope. A row goes to a member of the highest rank, so that it is fetched as its caller asked,
    /// and its bytes are kept if any job wants them.
    fn rank_for(&self, queue: &HostQueue) -> Option<(bool, bool, bool)> {
        let is_in_scope = match self.scope {
            Scope::Requested => queue.priority == Priority::Requested,
            Scope::Blobs => queue.queue == Queue::Blobs,
            Scope::Urgent => queue.priority.is_urgent(),
            Scope::Queued | Scope::Everything => true,
        };
        is_in_scope.then_some((self.scope == Scope::Requested, self.scope != Scope::Urgent, self.keeps_bytes))
    }
}

#[derive(Default)]
pub struct Scheduler {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    queues: HashMap<HostQueue, Progress>,
    members: Vec<Weak<Member>>,
    /// The rows from their claim until their outcome is stored.
    unfinished: HashSet<i64>,
    next_retry: Option<Time>,
    /// When a task for content last ended.
    content_at: Option<Instant>,
}

#[derive(Default)]
struct Progress {
    /// The last id that was claimed.
    after: i64,
    /// The first id whose task was cut off.
    returned: Option<i64>,
    /// The database may hold more.
    has_more: bool,
    is_being_read: bool,
    permits: usize,
    unfinished: usize,
}

impl Progress {
    fn is_busy(&self) -> bool {
        self.has_more || self.is_being_read || self.unfinished > 0
    }
}

/// The right to read a queue's next rows.
pub struct Claim {
    scheduler: Arc<Scheduler>,
    pub queue: HostQueue,
    pub after: i64,
    pub most: usize,
    is_read: bool,
}

/// A claimed row. Dropped before it is finished, it goes back in line for another job.
pub struct Claimed {
    scheduler: Arc<Scheduler>,
    queue: HostQueue,
    id: i64,
    is_finished: bool,
}

/// The right to wait in memory for a host.
pub struct Permit {
    scheduler: Arc<Scheduler>,
    queue: HostQueue,
}

fn is_first(queue: &HostQueue) -> bool {
    queue.host == APPVIEW || queue.host == DIRECTORY
}

pub fn is_for_handles(queue: &HostQueue) -> bool {
    queue.host.starts_with(HANDLES)
}

fn permits_in(queue: &HostQueue) -> usize {
    if is_first(queue) { PERMITS_IN_FIRST_QUEUES } else { PERMITS_PER_HOST }
}

impl Scheduler {
    pub fn join(&self, member: Member) -> Arc<Member> {
        let (member, mut state) = (Arc::new(member), lock(&self.state));
        state.members.push(Arc::downgrade(&member));
        member
    }

    /// What only this member's rank kept from the others is theirs now.
    pub fn leave(&self, member: &Arc<Member>) {
        lock(&self.state).members.retain(|other| other.as_ptr() != Arc::as_ptr(member));
        self.changed.notify_waiters();
    }

    /// Whether another member takes all the work that this one does.
    pub fn is_covered_by_another(&self, member: &Arc<Member>) -> bool {
        let covers = |other: Arc<Member>| !Arc::ptr_eq(&other, member) && other.scope == Scope::Everything;
        lock(&self.state).members.iter().filter_map(Weak::upgrade).any(covers)
    }

    pub fn add(&self, queued: Queued) {
        let mut state = lock(&self.state);
        state.next_retry = state.next_retry.into_iter().chain(queued.next_retry).min();
        for queue in queued.host_queues {
            state.queues.entry(queue).or_default().has_more = true;
            self.changed.notify_waiters();
        }
    }

    /// No fetch in the member's scope is under way or due.
    pub fn is_idle(&self, member: &Member) -> bool {
        !lock(&self.state).queues.iter().any(|(queue, progress)| progress.is_busy() && member.rank_for(queue).is_some())
    }

    /// For how long since `start` nothing but handles has been worked on. `None` while there is content to fetch.
    pub fn only_handles_for(&self, start: Instant) -> Option<Duration> {
        let state = lock(&self.state);
        let has_work = |for_handles: bool| {
            let mut queues = state.queues.iter().filter(|(queue, _)| is_for_handles(queue) == for_handles);
            queues.any(|(_, progress)| progress.has_more || progress.is_being_read || progress.permits > 0)
        };
        (has_work(true) && !has_work(false)).then(|| state.content_at.map_or(start, |at| at.max(start)).elapsed())
    }

    pub fn is_retry_due(&self) -> bool {
        lock(&self.state).next_retry.is_some_and(|due| due <= Time::now())
    }

    /// Called just before the due retries are put back in line, which tells of the next.
    pub fn forget_retry(&self) {
        lock(&self.state).next_retry = None;
    }

    pub async fn next_claim(self: &Arc<Self>, member: &Member, table: Queue, urgent: bool) -> Claim {
        loop {
            let changed = self.changed.notified();
            if let Some(claim) = self.try_claim(member, table, urgent) {
                return claim;
            }
            changed.await;
        }
    }

    fn try_claim(self: &Arc<Self>, member: &Member, table: Queue, urgent: bool) -> Option<Claim> {
        let mut state = lock(&self.state);
        if !urgent && state.unfinished.len() >= MOST_UNFINISHED {
            return None;
        }
        let members: Vec<_> = state.members.iter().filter_map(Weak::upgrade).collect();
        let is_mine = |queue| {
            member.rank_for(queue).is_some_and(|own| members.iter().all(|other| other.rank_for(queue) <= Some(own)))
        };
        let has_subjects_in_line = state.queues.iter().any(|(queue, progress)| {
            let is_ahead = queue.queue == Queue::Subjects && queue.priority < Priority::Last && is_first(queue);
            is_ahead && (progress.has_more || progress.is_being_read)
        });
        let holds_context = has_subjects_in_line || state.unfinished.len() >= MOST_UNFINISHED_FOR_CONTEXT;
        let is_overtaken = |queue: &HostQueue| {
            let recent = || state.queues.get(&HostQueue { priority: Priority::Recent, ..queue.clone() });
            match queue.priority {
                Priority::Backlog => recent().is_some_and(|progress| progress.has_more),
                Priority::Last => holds_context,
                _ => false,
            }
        };
        let of_handles = state.queues.iter().filter(|(queue, _)| is_for_handles(queue));
        let handle_checks: usize = of_handles.map(|(_, progress)| progress.permits).sum();
        let ready = state.queues.iter().filter(|(queue, progress)| {
            (progress.has_more && !progress.is_being_read && progress.permits <= permits_in(queue) / 2)
                && (queue.queue, queue.priority.is_urgent()) == (table, urgent)
                && (handle_checks < MOST_HANDLE_CHECKS || !is_for_handles(queue))
                && is_mine(queue)
                && !is_overtaken(queue)
        });
        let queue =
            ready.min_by_key(|(queue, progress)| (is_for_handles(queue), queue.priority, progress.permits))?.0.clone();
        let progress = state.queues.get_mut(&queue)?;
        (progress.has_more, progress.is_being_read) = (false, true);
        progress.after = progress.returned.take().map_or(progress.after, |id| progress.after.min(id - 1));
        let (after, most) = (progress.after, permits_in(&queue) - progress.permits);
        Some(Claim { scheduler: Arc::clone(self), queue, after, most, is_read: false })
    }

    fn release(&self, state: &mut State, queue: &HostQueue) {
        let Some(progress) = state.queues.get_mut(queue) else { return };
        progress.permits -= 1;
        if progress.has_more && progress.permits == permits_in(queue) / 2 {
            self.changed.notify_waiters();
        } else if progress.permits == 0 && progress.after == 0 && !progress.is_busy() {
            state.queues.remove(queue);
        }
    }
}

impl Claim {
    /// Takes the rows that were read, in the order of their ids, and leaves out those that are being worked on.
    pub fn admit<T>(mut self, mut rows: Vec<T>, id: impl Fn(&T) -> i64) -> Vec<(Claimed, Permit, T)> {
        let mut state = lock(&self.scheduler.state);
        let (last, is_full) = (rows.last().map_or(self.after, &id), rows.len() == self.most);
        rows.retain(|row| state.unfinished.insert(id(row)));
        let progress = state.queues.entry(self.queue.clone()).or_default();
        (progress.after, progress.has_more) = (last, progress.has_more || is_full);
        progress.permits += rows.len();
        progress.unfinished += rows.len();
        drop(state);
        self.is_read = true;
        let task = |row| {
            let (scheduler, queue) = (|| Arc::clone(&self.scheduler), || self.queue.clone());
            let claimed = Claimed { scheduler: scheduler(), queue: queue(), id: id(&row), is_finished: false };
            (claimed, Permit { scheduler: scheduler(), queue: queue() }, row)
        };
        rows.into_iter().map(task).collect()
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if let Some(progress) = lock(&self.scheduler.state).queues.get_mut(&self.queue) {
            (progress.is_being_read, progress.has_more) = (false, progress.has_more || !self.is_read);
        }
        self.scheduler.changed.notify_waiters();
    }
}

impl Claimed {
    /// Its outcome is stored.
    pub fn finish(mut self) {
        self.is_finished = true;
    }
}

impl Drop for Claimed {
    fn drop(&mut self) {
        let mut state = lock(&self.scheduler.state);
        state.unfinished.remove(&self.id);
        if let Some(progress) = state.queues.get_mut(&self.queue) {
            progress.unfinished -= 1;
            if !self.is_finished {
                (progress.has_more, progress.returned) =
                    (true, Some(progress.returned.map_or(self.id, |id| id.min(self.id))));
            }
        }
        drop(state);
        self.scheduler.changed.notify_waiters();
    }
}

impl Permit {
    pub fn queue(&self) -> &HostQueue {
        &self.queue
    }

    pub fn is_in_first_queue(&self) -> bool {
        is_first(&self.queue)
    }

    /// Says whether that host had a permit left.
    pub fn move_to(&mut self, host: &str) -> bool {
        if self.queue.host == host {
            return true;
        }
        let (queue, mut state) = (HostQueue { host: host.to_owned(), ..self.queue }, lock(&self.scheduler.state));
        let progress = state.queues.entry(queue.clone()).or_default();
        let has_room = progress.permits < permits_in(&queue);
        if has_room {
            progress.permits += 1;
            self.scheduler.release(&mut state, &std::mem::replace(&mut self.queue, queue));
        }
        has_room
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut state = lock(&self.scheduler.state);
        if !is_for_handles(&self.queue) {
            state.content_at = Some(Instant::now());
        }
        self.scheduler.release(&mut state, &self.queue);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scheduler_with(priority: Priority, hosts: &[&str]) -> Arc<Scheduler> {
        let (scheduler, queue) = (Arc::<Scheduler>::default(), Queue::Subjects);
        let host_queues = hosts.iter().map(|host| HostQueue { queue, priority, host: (*host).into() }).collect();
        scheduler.add(Queued { host_queues, ..Queued::default() });
        scheduler
    }

    fn join(scheduler: &Scheduler, scope: Scope, keeps_bytes: bool) -> Arc<Member> {
        scheduler.join(Member { scope, keeps_bytes })
    }

    fn claim(scheduler: &Arc<Scheduler>, member: &Member) -> Option<Claim> {
        scheduler.try_claim(member, Queue::Subjects, true)
    }

    #[test]
    fn a_row_whose_task_is_cut_off_is_claimed_again_and_no_other_is() {
        let scheduler = scheduler_with(Priority::Live, &["host"]);
        let member = join(&scheduler, Scope::Everything, false);
        let mut tasks = claim(&scheduler, &member).unwrap().admit(vec![5, 6, 7], |id| *id);
        assert!(claim(&scheduler, &member).is_none());

        drop(tasks.remove(1));
        let again = claim(&scheduler, &member).unwrap();
        assert_eq!(again.after, 5);
        tasks.extend(again.admit(vec![6, 7], |id| *id));

        assert_eq!(Vec::from_iter(tasks.iter().map(|task| task.2)), [5, 7, 6]);
        assert!(!scheduler.is_idle(&member));
        tasks.into_iter().for_each(|(claimed, ..)| claimed.finish());
        assert!(scheduler.is_idle(&member));
    }

    #[test]
    fn a_request_goes_to_its_caller_and_to_a_job_once_the_caller_has_left() {
        let scheduler = scheduler_with(Priority::Requested, &["host"]);
        let (job, caller) = (join(&scheduler, Scope::Everything, true), join(&scheduler, Scope::Requested, false));
        assert!(claim(&scheduler, &job).is_none() && claim(&scheduler, &caller).is_some());
        scheduler.leave(&caller);
        assert!(claim(&scheduler, &job).is_some());
    }

    #[test]
    fn context_waits_until_no_other_subject_is_in_line() {
        let scheduler = scheduler_with(Priority::Last, &[APPVIEW]);
        let live = HostQueue { queue: Queue::Subjects, priority: Priority::Live, host: DIRECTORY.into() };
        scheduler.add(Queued { host_queues: [live].into(), ..Queued::default() });
        let member = join(&scheduler, Scope::Everything, false);
        assert!(scheduler.try_claim(&member, Queue::Subjects, false).is_none());

        let _tasks = claim(&scheduler, &member).unwrap().admit(vec![1], |id| *id);

        assert!(scheduler.try_claim(&member, Queue::Subjects, false).is_some());
    }

    #[test]
    fn a_job_is_idle_while_others_have_work_outside_its_scope() {
        let scheduler = scheduler_with(Priority::Live, &["host"]);
        let watch = join(&scheduler, Scope::Blobs, false);
        assert!(scheduler.is_idle(&watch) && claim(&scheduler, &watch).is_none());
    }

    #[test]
    fn a_full_host_takes_no_more_tasks_and_other_hosts_do() {
        let scheduler = scheduler_with(Priority::Live, &[DIRECTORY]);
        let member = join(&scheduler, Scope::Everything, false);
        let mut tasks = claim(&scheduler, &member).unwrap().admit((1..=300).collect(), |id| *id);
        assert_eq!(tasks.iter_mut().filter_map(|(_, permit, _)| permit.move_to("slow").then_some(())).count(), 256);
        assert!(tasks[299].1.move_to("quick"));
    }
}
