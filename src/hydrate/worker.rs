//! What the tasks of one job have in common: its clients and policy, and how a task's end moves its row.

use super::appview::PostBatches;
use super::blob_rows::BlobPolicy;
use super::hydrator::Hydrator;
use super::scheduler::Permit;
use crate::atproto::datetime::Time;
use crate::atproto::syntax::Did;
use crate::engine::Context;
use crate::locks::lock;
use crate::net::{Fault, Urgency, origin_of, retry};
use crate::store::queue::{DIRECTORY, Position, Priority};
use crate::store::shortage::Wait;
use std::sync::Arc;
use tokio::sync::Semaphore;

/// A subject that has failed this often no longer goes ahead of others.
const URGENT_ATTEMPTS: i32 = 3;

pub struct Worker {
    pub context: Arc<Context>,
    pub hydrator: Arc<Hydrator>,
    pub policy: BlobPolicy,
    pub appview: PostBatches,
    /// For the profiles that wait for their handle's check.
    pub quick_checks: Semaphore,
}

/// Why a task ended without content.
pub enum TaskError {
    /// That host has enough waiting in memory, so the task waits in the database.
    HostIsFull(String),
    /// This machine is short of something. The task goes back in line, and it counts as no attempt.
    Shortage(String),
    Fault(Fault),
}

impl From<Fault> for TaskError {
    fn from(fault: Fault) -> Self {
        if let Fault::Shortage(why) = fault { Self::Shortage(why) } else { Self::Fault(fault) }
    }
}

impl Worker {
    /// Gives a row its next position after a task.
    pub fn move_on(&self, position: &mut Position, what: &str, error: Option<&TaskError>) {
        let last_error = &self.context.job.last_fetch_error;
        match error {
            Some(TaskError::HostIsFull(host)) => position.host = Some(host.clone().into()),
            Some(TaskError::Shortage(_)) => {}
            Some(TaskError::Fault(fault)) => {
                tracing::debug!("{what}: {fault}");
                after_attempt(position, Some(fault));
                if fault.is_transient() || matches!(fault, Fault::Refused(_)) {
                    *lock(last_error) = Some(format!("{what}: {fault}"));
                }
            }
            None => after_attempt(position, None),
        }
    }

    /// Pauses if the error is a shortage, and says whether to try again.
    pub async fn wait_out(&self, wait: &mut Wait, error: Option<&TaskError>) -> bool {
        let Some(TaskError::Shortage(why)) = error else { return false };
        let job = &self.context.job;
        match Box::pin(job.retries.pause(wait, std::io::Error::other(why.clone()).into())).await {
            Ok(()) => return true,
            Err(error) if !job.stop.is_cancelled() => job.fail(&error),
            Err(_) => {}
        }
        false
    }

    /// Finds the account's PDS, and takes a permit of that host.
    pub async fn route(&self, did: &Did, permit: &mut Permit) -> Result<(), TaskError> {
        // A slow did:web host gets a queue of its own, so that it does not fill the directory's.
        if permit.is_in_first_queue() {
            move_to(permit, if did.as_str().starts_with("did:web:") { did.as_str() } else { DIRECTORY })?;
        }
        let pds = self.context.net.directory.pds_of(did, urgency_of(permit)).await?;
        move_to(permit, &origin_of(&pds))
    }
}

pub fn move_to(permit: &mut Permit, host: &str) -> Result<(), TaskError> {
    if permit.move_to(host) { Ok(()) } else { Err(TaskError::HostIsFull(host.to_owned())) }
}

pub fn urgency_of(permit: &Permit) -> Urgency {
    match permit.queue().priority {
        Priority::Requested | Priority::Live => Urgency::Now,
        Priority::Recent | Priority::Backlog => Urgency::Backlog,
        Priority::Last => Urgency::Last,
    }
}

fn after_attempt(position: &mut Position, fault: Option<&Fault>) {
    (position.host, position.attempts) = (None, position.attempts.saturating_add(1));
    if let Some(fault) = fault.filter(|fault| fault.is_transient()) {
        position.retry_at = Some(Time::now().plus(retry::FETCH.after_fault(position.attempts as u32, fault)));
        let highest = if position.attempts <= URGENT_ATTEMPTS { Priority::Live } else { Priority::Recent };
        position.priority = position.priority.max(highest);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_passing_fault_is_retried_and_it_loses_its_urgency() {
        let mut position = Position::new(Priority::Requested, Some(DIRECTORY));
        let priorities = [(); 4].map(|()| {
            after_attempt(&mut position, Some(&Fault::Failed(String::new())));
            position.priority
        });
        assert_eq!(priorities, [Priority::Live, Priority::Live, Priority::Live, Priority::Recent]);
        assert!(position.retry_at.take().is_some());
        after_attempt(&mut position, Some(&Fault::NotFound(String::new())));
        assert!(!position.is_queued());
    }
}
