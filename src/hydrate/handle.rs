//! Checks the handles of fetched accounts, without holding content up: a check that is not quick is queued by itself.

use super::lanes::{HANDLES, Seat, is_for_handles};
use super::{Hydrator, Setback, urgency_of};
use crate::atproto::datetime::Time;
use crate::atproto::did_document::DidDocument;
use crate::atproto::subject::Subject;
use crate::atproto::syntax::Did;
use crate::net::{Fault, Urgency, registrable_domain, retry};
use crate::store::accounts::HandleCheck;
use crate::store::content::SubjectOutcome;
use crate::store::queue::{Place, Priority};
use crate::store::subjects::SubjectRow;
use std::time::Duration;

/// So many profiles may wait for their handle's check, each for this long. That spares most of them a second write.
pub const QUICK_CHECKS_AT_ONCE: usize = 32;
const QUICK_CHECK_TIMEOUT: Duration = Duration::from_secs(1);
/// A handle that could not be checked is tried again at once, after half a minute and after two hours. Many domains
/// are dead.
const RETRIES: i32 = 3;

impl Hydrator {
    /// `None` leaves the check for later.
    pub(super) async fn check_handle_quickly(&self, did: &Did, document: &DidDocument, seat: &Seat) -> Option<bool> {
        let check = self.context.net.is_handle_verified(did, document, handle_urgency(seat));
        if seat.lane().priority == Priority::Requested || document.handle.is_none() {
            return check.await;
        }
        let _turn = self.quick_checks.try_acquire().ok()?;
        tokio::time::timeout(QUICK_CHECK_TIMEOUT, check).await.ok()?
    }

    /// The profile is not fetched again: its owner may have cleaned it up since it was labeled.
    pub(super) async fn check_handle_alone(&self, mut row: SubjectRow, seat: &mut Seat) -> SubjectOutcome {
        let (net, mut handle) = (&self.context.net, None);
        let check = async {
            if !is_for_handles(seat.lane()) {
                seat.move_to(HANDLES)?;
            }
            let subject = Subject::parse(&row.subject).map_err(|why| Fault::Unsupported(why.0))?;
            let did = net.did_of_actor(subject.actor(), urgency_of(seat)).await?;
            let document = net.resolve(&did, urgency_of(seat)).await?;
            if let Some(claimed) = &document.handle {
                seat.move_to(&format!("{HANDLES} {}", registrable_domain(claimed.as_str())))?;
            }
            let verified = net.verify_handle(&did, &document, handle_urgency(seat)).await;
            handle = Some(HandleCheck { did, handle: document.handle.clone(), verified: verified.clone().ok() });
            Ok(verified.map(drop)?)
        };
        let outcome: Result<(), Setback> = check.await;
        // The check goes back in line after the pause.
        self.wait_out(&mut Default::default(), outcome.as_ref().err()).await;
        let has_failed = matches!(&outcome, Err(Setback::Fault(_)));
        self.move_on(&mut row.place, &row.subject, outcome.as_ref().err().filter(|_| !has_failed));
        if has_failed {
            plan_retry(&mut row.place);
        }
        SubjectOutcome { row, content: None, handle }
    }
}

fn handle_urgency(seat: &Seat) -> Urgency {
    match seat.lane().priority {
        Priority::Requested => Urgency::Now,
        Priority::Live => Urgency::Backlog,
        Priority::Recent | Priority::Backlog => Urgency::Last,
    }
}

/// For a profile that is stored with its handle unchecked.
pub fn queue_check(place: &mut Place) {
    if place.priority == Priority::Requested {
        plan_retry(place);
    } else {
        (place.host, place.attempts) = (Some(HANDLES.into()), place.attempts.min(1));
    }
}

fn plan_retry(place: &mut Place) {
    if place.attempts <= RETRIES {
        place.retry_at = Some(Time::now().plus(retry::FETCH.after(place.attempts.pow(2) as u32)));
        place.priority = place.priority.max(Priority::Recent);
    }
}
