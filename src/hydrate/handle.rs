//! Checks the handles of fetched accounts, without holding content up: a check that is not quick is queued by itself.

use super::content::SubjectOutcome;
use super::scheduler::{HANDLES, Permit, is_for_handles};
use super::worker::{TaskError, Worker, move_to, urgency_of};
use crate::atproto::datetime::Time;
use crate::atproto::did_document::DidDocument;
use crate::atproto::subject::Subject;
use crate::atproto::syntax::Did;
use crate::net::{Fault, Urgency, registrable_domain, retry};
use crate::store::accounts::HandleCheck;
use crate::store::queue::{Position, Priority};
use crate::store::subjects::SubjectRow;
use std::time::Duration;

/// So many profiles may wait for their handle's check, each for this long. That spares most of them a second write.
pub const QUICK_CHECKS_AT_ONCE: usize = 32;
const QUICK_CHECK_TIMEOUT: Duration = Duration::from_secs(1);
/// A handle that could not be checked is tried again at once, after half a minute and after two hours. Many domains
/// are dead.
const RETRIES: i32 = 3;

/// `None` leaves the check for later.
pub async fn check_quickly(worker: &Worker, did: &Did, document: &DidDocument, permit: &Permit) -> Option<bool> {
    let check = worker.context.net.directory.is_handle_verified(did, document, handle_urgency(permit));
    if permit.queue().priority == Priority::Requested || document.handle.is_none() {
        return check.await;
    }
    let _turn = worker.quick_checks.try_acquire().ok()?;
    tokio::time::timeout(QUICK_CHECK_TIMEOUT, check).await.ok()?
}

/// The profile is not fetched again: its owner may have cleaned it up since it was labeled.
pub async fn check_alone(worker: &Worker, mut row: SubjectRow, permit: &mut Permit) -> SubjectOutcome {
    let (directory, mut handle) = (&worker.context.net.directory, None);
    let check = async {
        if !is_for_handles(permit.queue()) {
            move_to(permit, HANDLES)?;
        }
        let subject = Subject::parse(&row.subject).map_err(|why| Fault::Unsupported(why.0))?;
        let did = directory.did_of_actor(subject.actor(), urgency_of(permit)).await?;
        let document = directory.resolve(&did, urgency_of(permit)).await?;
        if let Some(claimed) = &document.handle {
            move_to(permit, &format!("{HANDLES} {}", registrable_domain(claimed.as_str())))?;
        }
        let verified = directory.verify_handle(&did, &document, handle_urgency(permit)).await;
        handle = Some(HandleCheck { did, handle: document.handle.clone(), verified: verified.clone().ok() });
        Ok(verified.map(drop)?)
    };
    let outcome: Result<(), TaskError> = check.await;
    // After a shortage's pause, the check goes back in line.
    worker.wait_out(&mut Default::default(), outcome.as_ref().err()).await;
    let has_failed = matches!(&outcome, Err(TaskError::Fault(_)));
    worker.move_on(&mut row.position, &row.subject, outcome.as_ref().err().filter(|_| !has_failed));
    if has_failed {
        plan_retry(&mut row.position);
    }
    SubjectOutcome { row, content: None, handle }
}

fn handle_urgency(permit: &Permit) -> Urgency {
    match permit.queue().priority {
        Priority::Requested => Urgency::Now,
        Priority::Live => Urgency::Backlog,
        Priority::Recent | Priority::Backlog | Priority::Last => Urgency::Last,
    }
}

/// For a profile that is stored with its handle unchecked.
pub fn queue_check(position: &mut Position) {
    if position.priority == Priority::Requested {
        plan_retry(position);
    } else {
        (position.host, position.attempts) = (Some(HANDLES.into()), position.attempts.min(1));
    }
}

fn plan_retry(position: &mut Position) {
    if position.attempts <= RETRIES {
        position.retry_at = Some(Time::now().plus(retry::FETCH.after(position.attempts.pow(2) as u32)));
        position.priority = position.priority.max(Priority::Recent);
    }
}
