//! Takes one action past the safeguards.

use super::action::Action;
use super::destination::{Destination, LabelState};
use super::pending::{Outcome, Pending};
use super::safeguards;
use crate::atproto::datetime::Time;
use crate::atproto::subject::Subject;
use crate::atproto::syntax::{Actor, AtUri};
use crate::net::{Fault, Pds, Urgency};
use std::ops::ControlFlow::{self, Break, Continue};

/// A destination is waited for without end, but an author's PDS is not.
const MOST_TRIES_FOR_A_RECORD: u32 = 10;

/// Goes on with the version of the record, if the action is called for. With an `objection`, it only finds out whether an
/// earlier try got through. An error is the destination's.
pub async fn clear(
    to: &dyn Destination,
    pds: &Pds,
    pending: &Pending,
    objection: Option<String>,
) -> Result<ControlFlow<Outcome, Option<String>>, Fault> {
    let record = match AtUri::parse(&pending.subject) {
        Ok(AtUri { actor: Actor::Did(did), collection: Some(collection), rkey: Some(rkey) }) => {
            Some((did, collection, rkey))
        }
        _ if pending.subject.starts_with("did:") && Subject::parse(&pending.subject).is_ok() => None,
        _ => return Ok(Break(Outcome::Skipped("its subject is neither an account nor a record".into()))),
    };
    if let Some(why) = to.refusal(pending) {
        return Ok(Break(Outcome::Failed(why)));
    }
    let mut history = to.history(pending).await?;
    // A person may overrule a moderator, where a rule may not.
    if pending.is_by_hand() {
        history.is_restored = false;
        if matches!(history.label, LabelState::NegatedByModerator) {
            history.label = LabelState::Absent;
        }
    }
    let expiry = pending.expires_at.filter(|end| *end <= Time::now()).map(|_| "it expired before it could be sent");
    if history.has_this_action {
        return Ok(Break(Outcome::Sent(None)));
    } else if let Some(reason) =
        safeguards::objection(pending.action, &history).or(expiry).map(str::to_owned).or(objection)
    {
        return Ok(Break(Outcome::Skipped(reason)));
    }
    let Some((did, collection, rkey)) = record.filter(|_| to.needs_version(pending.action)) else {
        return Ok(Continue(None));
    };
    Ok(match (history.label, history.undone_cid.as_ref().or(pending.cid.as_ref())) {
        // Each version has its own labels, so a negation of the edited record would leave the label in force.
        (LabelState::Present { cid: Some(labeled) }, _) if pending.action == Action::Unlabel => Continue(Some(labeled)),
        (_, Some(cid)) => Continue(Some(cid.clone())),
        // An action names a version. Where the event had none, the present one is taken.
        (_, None) => match pds.record(&did, collection, rkey, Urgency::Now).await {
            Ok(present) => Continue(Some(present.cid)),
            Err(fault) if !fault.is_transient() => Break(Outcome::Skipped(fault.to_string())),
            Err(fault) if pending.attempts + 1 < MOST_TRIES_FOR_A_RECORD => Break(Outcome::Retry(fault)),
            Err(fault) => Break(Outcome::Failed(fault.to_string())),
        },
    })
}
