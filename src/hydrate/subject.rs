//! Fetches one subject.

use super::lanes::Seat;
use super::{Hydrator, Setback, handle, urgency_of};
use crate::atproto::datetime::Time;
use crate::atproto::record::Record;
use crate::atproto::subject::{PROFILE, Subject};
use crate::atproto::syntax::{Actor, Did};
use crate::net::Fault;
use crate::store::content::{Content, Origin, SubjectOutcome};
use crate::store::deletions::ERASED;
use crate::store::queue::{APPVIEW, Priority};
use crate::store::shortage::Wait;
use crate::store::subjects::{Briefed, SubjectRow};
use crate::store::{key_of, remembered};

impl Hydrator {
    pub(super) async fn fetch_subject(&self, briefed: Briefed, seat: &mut Seat) -> SubjectOutcome {
        let Briefed { mut row, is_erased, remembered } = briefed;
        if is_erased {
            self.move_on(&mut row.place, &row.subject, None);
            (row.state, row.reason) = ("refused".into(), Some(ERASED.into()));
            return SubjectOutcome { row, content: None, handle: None };
        }
        if row.awaits_only_handle() {
            return Box::pin(self.check_handle_alone(row, seat)).await;
        }
        let started = Time::now();
        let mut wait = Wait::default();
        let outcome = loop {
            let outcome = self.content_of(&row, remembered.as_ref(), seat).await;
            if !self.wait_out(&mut wait, outcome.as_ref().err()).await {
                break outcome;
            }
        };
        self.move_on(&mut row.place, &row.subject, outcome.as_ref().err());
        match &outcome {
            Ok(_) => (row.state, row.reason, row.attempted_at) = ("ok".into(), None, Some(started)),
            Err(Setback::Fault(fault)) => {
                (row.state, row.reason, row.attempted_at) =
                    (fault.state().into(), Some(fault.to_string()), Some(started))
            }
            Err(Setback::Parked(_) | Setback::Shortage(_)) => {}
        }
        if outcome.as_ref().is_ok_and(Content::has_unchecked_handle) {
            handle::queue_check(&mut row.place);
        }
        SubjectOutcome { row, content: outcome.ok(), handle: None }
    }

    async fn content_of(
        &self,
        row: &SubjectRow,
        remembered: Option<&Record>,
        seat: &mut Seat,
    ) -> Result<Content, Setback> {
        let subject = Subject::parse(&row.subject).map_err(|why| Fault::Unsupported(why.0))?;
        // The AppView may lag behind, and whoever asks again for a stored post wants to know how it stands now.
        let is_refresh = row.place.priority == Priority::Requested && row.stored_cid_key.is_some();
        if let Some(record) = remembered.filter(|_| !is_refresh) {
            match (&subject, remembered::content(&row.subject, record)) {
                // A first try stores it at once, with no handle, unless that would replace a row that has one.
                (Subject::Account(Actor::Did(did)), _) if row.place.attempts > 0 || row.stored_cid_key.is_some() => {
                    return Ok(Box::pin(self.with_handle(did, Some(record), seat)).await?.from(Origin::Remembered));
                }
                (_, Some(content)) => return Ok(content),
                _ => {}
            }
        }
        if let Subject::Record { actor: Actor::Did(did), collection, .. } = &subject
            && seat.lane().host == APPVIEW
            && subject.is_post_by_did()
            && !is_refresh
            && let Some(post) = self.appview.post(&row.subject, urgency_of(seat)).await
            && row.labeled_cid_key.is_none_or(|labeled| labeled == key_of(&post.record.cid))
        {
            let mut content = Content::of_record(&row.subject, did, collection, &post.record);
            content.hides_from_logged_out = post.shows_opt_out.then_some(true);
            return Ok(content);
        }
        // Boxed, so that the thousands of tasks that the AppView answers stay small.
        Box::pin(self.ask_pds(&row.subject, &subject, seat)).await
    }

    async fn ask_pds(&self, uri: &str, subject: &Subject<'_>, seat: &mut Seat) -> Result<Content, Setback> {
        let (net, urgency) = (&self.context.net, urgency_of(seat));
        let did = net.did_of_actor(subject.actor(), urgency).await?;
        self.route(&did, seat).await?;
        Ok(match subject {
            Subject::Record { collection, rkey, .. } => {
                Content::of_record(uri, &did, collection, &net.record(&did, collection, rkey, urgency).await?)
            }
            Subject::Account(_) => self.account(&did, seat).await?,
        })
    }

    async fn account(&self, did: &Did, seat: &Seat) -> Result<Content, Fault> {
        let (net, urgency) = (&self.context.net, urgency_of(seat));
        let record = match net.record(did, PROFILE, "self", urgency).await {
            Ok(record) => Some(record),
            Err(Fault::NotFound(_)) => None,
            Err(fault) => return Err(fault),
        };
        self.with_handle(did, record.as_ref(), seat).await
    }

    async fn with_handle(&self, did: &Did, record: Option<&Record>, seat: &Seat) -> Result<Content, Fault> {
        let document = self.context.net.resolve(did, urgency_of(seat)).await?;
        let verified = self.check_handle_quickly(did, &document, seat).await;
        Ok(Content::of_account(did, document.handle.as_ref(), verified, record))
    }
}
