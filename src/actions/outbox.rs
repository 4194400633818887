//! Sends the pending actions to their destination. Each carries an id by which a second try finds the first, so a crash
//! or a lost answer repeats none.

use super::action::Action;
use super::destination::{Destination, LabelState};
use super::notices::{Notice, Notices};
use super::ozone::Ozone;
use super::pending::{self, Outcome, PAGE, Pending};
use super::quotas::{Quotas, Room};
use super::safeguards;
use crate::atproto::datetime::Time;
use crate::atproto::subject::Subject;
use crate::atproto::syntax::{Actor, AtUri};
use crate::config::RuleSettings;
use crate::engine::{Context, Wakeup};
use crate::locks::lock;
use crate::net::ozone::NOT_CONFIGURED;
use crate::net::{Fault, Urgency};
use crate::store::Turn;
use crate::store::sql::{has_rows, value};
use anyhow::{Context as _, Result};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Outcomes are stored at least this often.
const SAVE_EVERY: Duration = Duration::from_millis(500);
/// Polling finds what another job has left behind.
const POLL_EVERY: Duration = Duration::from_secs(30);
/// A destination is waited for without end, but an author's PDS is not.
const MOST_TRIES_FOR_A_RECORD: u32 = 10;

/// Lets one job at a time send a database's actions.
#[derive(Default)]
struct Sending(tokio::sync::Mutex<()>);

/// The task that sends a database's pending actions.
pub struct Outbox {
    context: Arc<Context>,
    settings: RuleSettings,
    sending: Arc<Sending>,
    /// The error says why there is none.
    destination: Result<Box<dyn Destination>>,
    due: Wakeup,
    /// How many actions it has looked at since it started.
    examined: AtomicUsize,
    notices: Arc<Notices>,
}

impl Outbox {
    /// Starts sending, until the job stops.
    pub fn start(context: &Arc<Context>, settings: RuleSettings) -> Arc<Self> {
        let outbox = Arc::new(Self {
            context: Arc::clone(context),
            settings,
            sending: context.engine.shared(),
            destination: context
                .net
                .ozone
                .clone()
                .context(NOT_CONFIGURED)
                .map(Ozone::new)
                .map(|ozone| Box::new(ozone) as _),
            due: Wakeup::default(),
            examined: AtomicUsize::default(),
            notices: Notices::start(context),
        });
        outbox.wake();
        context.job.spawn_until(&context.job.stop, Arc::clone(&outbox).keep_sending());
        outbox
    }

    /// Tells it that new actions have been committed.
    pub fn wake(&self) {
        self.due.raise();
    }

    /// Whether all that is due has been tried.
    pub fn is_idle(&self) -> bool {
        self.due.is_served()
    }

    /// Sends the notices that still wait.
    pub async fn end(&self) {
        self.notices.end().await;
    }

    async fn keep_sending(self: Arc<Self>) -> Result<()> {
        let (mut wait, store) = (POLL_EVERY, &self.context.store);
        loop {
            let Ok(_serving) = tokio::time::timeout(wait, self.due.next()).await else {
                // A waiting call does not end in the middle of a retry.
                self.wake();
                continue;
            };
            let _turn = self.sending.0.lock().await;
            while self.send_page().await? {}
            let next: Option<Time> = store.read(|db| value(db, "SELECT min(retry_at) FROM rule_actions", [])).await?;
            wait = next.map_or(POLL_EVERY, |next| next.since(Time::now()).clamp(Duration::from_secs(1), POLL_EVERY));
        }
    }

    /// Says whether to go on at once.
    async fn send_page(&self) -> Result<bool> {
        let Context { job, store, .. } = &*self.context;
        if !store.read(|db| has_rows(db, "rule_actions WHERE state = 'pending'")).await? {
            return Ok(false);
        }
        let destination = match &self.destination {
            Ok(destination) => &**destination,
            Err(why) => {
                job.note(format!("the actions of live rules stay pending, since {why}"));
                return Ok(false);
            }
        };
        let mut quotas = Quotas::new(self.settings);
        for (action, sent, retried) in store.read(pending::used_today).await? {
            quotas.add(action, sent, retried);
        }
        let is_held = |word: &&str| Action::parse(word).is_ok_and(|action| quotas.room(action) == Room::Reserved);
        let held: Vec<&str> = Action::WORDS.iter().copied().filter(is_held).collect();
        let page = store.read(move |db| pending::due(db, &held)).await?;
        if page.is_empty() {
            return Ok(false);
        }
        let (mut outcomes, mut notices, mut goes_on, started) = (Vec::new(), Vec::new(), true, Instant::now());
        for pending in &page {
            let is_retry = pending.attempts > 0;
            let objection = match quotas.room(pending.action) {
                _ if !pending.is_still_live => Some("its rule is no longer live, or has changed".to_owned()),
                Room::UsedUp(reason) => {
                    job.note(format!("{reason}, so further such actions are skipped"));
                    Some(reason)
                }
                // The next page leaves it out.
                Room::Reserved if !is_retry => break,
                _ => None,
            };
            // The last job may have ended between sending a part of its page and storing the outcomes.
            let may_be_sent = self.examined.fetch_add(1, Relaxed) < PAGE || is_retry;
            let outcome = match objection {
                Some(reason) if !may_be_sent => Outcome::Skipped(reason),
                objection => self.send(destination, pending, objection).await.unwrap_or_else(|fault| {
                    // An answer may be about this action alone, which must not hold up the others.
                    // A PDS passes a 500 on as a 502, under its name.
                    goes_on = matches!(fault.status(), Some(400 | 500)) || fault.name() == "InternalServerError";
                    *lock(&job.last_fetch_error) =
                        Some(format!("cannot send an action to {}: {fault}", destination.name()));
                    Outcome::Retry(fault)
                }),
            };
            let (is_sent, will_retry) = (matches!(outcome, Outcome::Sent), matches!(outcome, Outcome::Retry(_)));
            quotas.add(pending.action, is_sent.into(), i64::from(will_retry) - i64::from(is_retry));
            if let Outcome::Failed(reason) = &outcome {
                *lock(&job.last_fetch_error) = Some(format!("an action of the rule {} failed: {reason}", pending.rule));
            }
            notices.extend((is_sent && pending.notify).then(|| Notice::of(pending)));
            outcomes.push((pending.id, pending.attempts, outcome));
            if !goes_on || started.elapsed() > SAVE_EVERY {
                break;
            }
        }
        store.write(Turn::InOrder, 0, move |db| pending::save_outcomes(db, &outcomes)).await?;
        self.notices.add(notices);
        Ok(goes_on)
    }

    /// With an `objection`, it only finds out whether an earlier try got through. An error is the destination's.
    async fn send(&self, to: &dyn Destination, pending: &Pending, objection: Option<String>) -> Result<Outcome, Fault> {
        let record = match AtUri::parse(&pending.subject) {
            Ok(AtUri { actor: Actor::Did(did), collection: Some(collection), rkey: Some(rkey) }) => {
                Some((did, collection, rkey))
            }
            _ if pending.subject.starts_with("did:") && Subject::parse(&pending.subject).is_ok() => None,
            _ => return Ok(Outcome::Skipped("its subject is neither an account nor a record".into())),
        };
        let history = to.history(pending).await?;
        if history.has_this_action {
            return Ok(Outcome::Sent);
        } else if let Some(reason) = safeguards::objection(pending.action, &history).map(str::to_owned).or(objection) {
            return Ok(Outcome::Skipped(reason));
        }
        let Some((did, collection, rkey)) = record else { return to.apply(pending, None).await };
        let cid = match (history.label, &pending.cid) {
            // Each version has its own labels, so a negation of the edited record would leave the label in force.
            (LabelState::Present { cid: Some(labeled) }, _) if pending.action == Action::Unlabel => labeled,
            (_, Some(cid)) => cid.clone(),
            // An action names a version. Where the event had none, the present one is taken.
            (_, None) => match self.context.net.pds.record(&did, collection, rkey, Urgency::Now).await {
                Ok(present) => present.cid,
                Err(fault) if !fault.is_transient() => return Ok(Outcome::Skipped(fault.to_string())),
                Err(fault) if pending.attempts + 1 < MOST_TRIES_FOR_A_RECORD => return Ok(Outcome::Retry(fault)),
                Err(fault) => return Ok(Outcome::Failed(fault.to_string())),
            },
        };
        to.apply(pending, Some(&cid)).await
    }
}
