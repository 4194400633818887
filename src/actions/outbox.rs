//! Sends the pending actions to their destination. Each carries an id by which a second try finds the first, so a crash
//! or a lost answer repeats none.

use super::action::Action;
use super::delivery::clear;
use super::destination::Destination;
use super::labeler::OwnLabeler;
use super::notices::{Notice, Notices};
use super::ozone::Ozone;
use super::pace::Pace;
use super::pending::{self, Outcome, PAGE, Pending, Selection};
use super::quotas::{Quotas, Room};
use crate::atproto::datetime::Time;
use crate::atproto::report::Report;
use crate::config::Through;
use crate::engine::{Context, Wakeup};
use crate::locks::lock;
use crate::net::Fault;
use crate::net::ozone::NOT_CONFIGURED;
use crate::store::Turn;
use crate::store::issued_labels::{OtherLabeler, check_source, is_taking_over};
use crate::store::sql::value;
use anyhow::{Context as _, Result};
use duckdb::Connection;
use std::mem::take;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::sync::{OwnedMutexGuard, watch};

/// Outcomes are stored at least this often.
const SAVE_EVERY: Duration = Duration::from_millis(500);
/// After this long, what the safeguards have found may no longer hold.
const CLEARED_FOR: Duration = Duration::from_secs(5);
/// Polling finds what another job has left behind.
const POLL_EVERY: Duration = Duration::from_secs(30);
/// A call waits for labels that the pace holds back by up to this long.
pub const LONGEST_PACED_WAIT: Duration = Duration::from_secs(30);

/// What a database's outboxes share.
#[derive(Default)]
struct Shared {
    /// Lets one at a time work on a page.
    turn: Arc<tokio::sync::Mutex<()>>,
    /// Tells the jobs that a person's call has left actions to them.
    left_behind: watch::Sender<()>,
}

/// Sends a database's pending actions.
pub struct Outbox {
    context: Arc<Context>,
    shared: Arc<Shared>,
    ozone: Option<Arc<Ozone>>,
    /// Where actions go that name no destination.
    pub(super) usual: Through,
    due: Wakeup,
    /// How many actions for Ozone it has looked at since it started.
    examined: AtomicUsize,
    notices: Arc<Notices>,
}

/// What is left after a page.
pub(super) enum Next {
    More,
    /// So many actions are pending and not due, of which the second number are a person's labels.
    Waiting((usize, usize), Pace),
}

impl Outbox {
    /// One that sends only when it is asked to.
    pub(super) fn new(context: &Arc<Context>) -> Self {
        Self {
            context: Arc::clone(context),
            shared: context.engine.shared(),
            ozone: context.net.ozone.clone().map(Ozone::new).map(Arc::new),
            usual: context.settings.labeler.through(context.net.ozone.is_some()),
            due: Wakeup::default(),
            examined: AtomicUsize::default(),
            notices: Notices::start(context),
        }
    }

    /// Starts sending, until the job stops.
    pub fn start(context: &Arc<Context>) -> Arc<Self> {
        let outbox = Arc::new(Self::new(context));
        outbox.wake();
        context.job.spawn_until(&context.job.stop, Arc::clone(&outbox).keep_sending());
        outbox
    }

    /// Tells it that new actions have been committed.
    pub fn wake(&self) {
        self.due.raise();
    }

    /// Tells those of the running jobs the same.
    pub(super) fn wake_all(&self) {
        self.shared.left_behind.send_replace(());
    }

    /// Whether all that is due has been tried.
    pub fn is_idle(&self) -> bool {
        self.due.is_served()
    }

    /// Has Slack told of a report that our labeler has received.
    pub fn tell_of_report(&self, report: &Report) {
        self.notices.add(vec![Notice::of_report(report)]);
    }

    /// Sends the notices that still wait.
    pub async fn end(&self) {
        self.notices.end().await;
    }

    /// While this is held, no action is on its way.
    pub(super) async fn turn(&self) -> OwnedMutexGuard<()> {
        Arc::clone(&self.shared.turn).lock_owned().await
    }

    /// The inner error says what is wrong with the destination's settings.
    pub(super) async fn check(&self, through: Through) -> Result<Result<()>> {
        match (through, self.context.settings.labeler.signer()) {
            (Through::Ozone, _) => Ok(self.ozone.as_ref().map(drop).context(NOT_CONFIGURED)),
            (Through::Labeler, Err(why)) => Ok(Err(why)),
            (Through::Labeler, Ok(signer)) => {
                match self.context.store.read(move |db| check_source(db, &signer.did)).await {
                    Err(error) => Ok(Err(error.downcast::<OtherLabeler>()?.into())),
                    Ok(()) => Ok(Ok(())),
                }
            }
        }
    }

    pub(super) async fn destination(&self, through: Through, page: &[Pending]) -> Result<Arc<dyn Destination>> {
        Ok(match through {
            Through::Ozone => self.ozone.clone().context(NOT_CONFIGURED)?,
            Through::Labeler => {
                Arc::new(OwnLabeler::open(&self.context, self.context.settings.labeler.signer()?, page).await?)
            }
        })
    }

    async fn keep_sending(self: Arc<Self>) -> Result<()> {
        let (mut wait, mut left_behind) = (POLL_EVERY, self.shared.left_behind.subscribe());
        loop {
            let _serving = tokio::select! {
                serving = self.due.next() => serving,
                _ = tokio::time::timeout(wait, left_behind.changed()) => {
                    // A waiting call does not end in the middle of a retry.
                    self.wake();
                    continue;
                }
            };
            while let Some(pause) = self.send_round().await? {
                tokio::time::sleep(pause).await;
            }
            let next_retry = |db: &Connection| value::<Option<Time>>(db, "SELECT min(retry_at) FROM rule_actions", []);
            let next = self.context.store.read(next_retry).await?;
            wait = next.map_or(POLL_EVERY, |next| next.since(Time::now()).clamp(Duration::from_secs(1), POLL_EVERY));
        }
    }

    /// Sends a page to each destination. Returns how soon to go on, if that is soon.
    async fn send_round(&self) -> Result<Option<Duration>> {
        let (mut pauses, mut backlog) = (Vec::new(), 0);
        for through in [Through::Labeler, Through::Ozone] {
            match self.send_page(Selection { through, usual: self.usual, is_by_hand_only: false }).await? {
                Next::More => pauses.push(Duration::ZERO),
                Next::Waiting((0, _), _) => {}
                Next::Waiting((pending, _), pace) => {
                    backlog += pending as u64;
                    let is_soon = |pause: &Duration| !pause.is_zero() && *pause <= LONGEST_PACED_WAIT;
                    pauses
                        .extend([true, false].map(|is_urgent| pace.time_for(1, is_urgent)).into_iter().filter(is_soon));
                }
            }
        }
        if !pauses.contains(&Duration::ZERO) {
            self.context.job.pending_actions.store(backlog, Relaxed);
        }
        Ok(pauses.into_iter().min())
    }

    pub(super) async fn send_page(&self, selection: Selection) -> Result<Next> {
        let (Context { job, store, net, settings, .. }, through) = (&*self.context, selection.through);
        let count = store.read(move |db| pending::count(db, selection)).await?;
        if count.0 == 0 {
            return Ok(Next::Waiting(count, Pace::default()));
        } else if let Err(why) = self.check(through).await? {
            job.note(format!("the actions of live rules stay pending, since {why}"));
            return Ok(Next::Waiting(count, Pace::default()));
        }
        if through == Through::Labeler && !selection.is_by_hand_only && store.read(is_taking_over).await? {
            job.note(
                "the actions of live rules stay pending until skywatch_serve ends the takeover of the earlier labeler"
                    .into(),
            );
            return Ok(Next::Waiting(count, Pace::default()));
        }
        let turn = Arc::new(self.turn().await);
        let (rules, rates) = (
            settings.rules,
            if through == Through::Labeler { settings.labeler.label_rate.clone() } else { Vec::new() },
        );
        let read = move |db: &Connection| {
            let (quotas, pace) = (Quotas::read(db, rules)?, Pace::read(db, &rates)?);
            let is_held =
                |word: &&str| Action::parse(word).is_ok_and(|action| quotas.room(action, false) == Room::Reserved);
            let held: Vec<&str> = Action::WORDS.iter().copied().filter(is_held).collect();
            Ok((pending::due(db, selection, &held, &pace)?, quotas, pace))
        };
        let (page, mut quotas, mut pace) = store.read(read).await?;
        if page.is_empty() {
            return Ok(Next::Waiting(count, pace));
        }
        let destination = self.destination(through, &page).await?;
        let (mut outcomes, mut notices, mut goes_on, started) = (Vec::new(), Vec::new(), true, Instant::now());
        for pending in &page {
            let is_retry = pending.attempts > 0;
            let objection = match quotas.room_for(pending) {
                _ if pending.objection.is_some() => pending.objection.clone(),
                Room::UsedUp(reason) => {
                    job.note(format!("{reason}, so further such actions are skipped"));
                    Some(reason)
                }
                // The next page leaves these out.
                Room::Reserved if !is_retry => break,
                _ if pending.is_label() && pace.room(pending.is_urgent) == 0 => break,
                _ => None,
            };
            // A job of schema 1 may have ended between sending a part of its page and storing the outcomes.
            let may_be_sent = through == Through::Labeler || self.examined.fetch_add(1, Relaxed) < PAGE || is_retry;
            let cleared = match objection {
                Some(reason) if !may_be_sent => Ok(Break(Outcome::Skipped(reason))),
                objection => clear(&*destination, &net.pds, pending, objection).await,
            };
            let tried = match cleared {
                // Ozone cannot share our commit, so a first try is stored before it is made. After a stop or a kill,
                // the action could otherwise be withdrawn or sent elsewhere although Ozone has it.
                Ok(Continue(cid)) if through == Through::Ozone && !is_retry => {
                    let cleared_at = Instant::now();
                    outcomes.push((pending.id, pending.attempts, Outcome::OnItsWay));
                    self.save(&turn, Turn::Next, &destination, through, take(&mut outcomes)).await?;
                    self.notices.add(take(&mut notices));
                    if cleared_at.elapsed() < CLEARED_FOR {
                        destination.apply(pending, cid.as_deref()).await
                    } else {
                        Ok(Outcome::Retry(Fault::Failed("the database was held up, so it is checked again".into())))
                    }
                }
                Ok(Continue(cid)) => destination.apply(pending, cid.as_deref()).await,
                Ok(Break(outcome)) => Ok(outcome),
                Err(fault) => Err(fault),
            };
            let outcome = tried.unwrap_or_else(|fault| {
                // An answer may be about this action alone, which must not hold up the others.
                // A PDS passes a 500 on as a 502, under its name.
                goes_on = matches!(fault.status(), Some(400 | 500)) || fault.name() == "InternalServerError";
                *lock(&job.last_fetch_error) =
                    Some(format!("cannot send an action to {}: {fault}", destination.name()));
                Outcome::Retry(fault)
            });
            let (is_sent, will_retry) = (matches!(outcome, Outcome::Sent(_)), matches!(outcome, Outcome::Retry(_)));
            quotas.count(pending, is_sent.into(), i64::from(will_retry) - i64::from(is_retry));
            (is_sent && pending.is_label()).then(|| pace.count_one());
            match (&outcome, &pending.rule) {
                (Outcome::Failed(reason), Some(rule)) => {
                    *lock(&job.last_fetch_error) = Some(format!("an action of the rule {rule} failed: {reason}"))
                }
                (Outcome::Sent(Some(warning)), _) => job.note(warning.clone()),
                _ => {}
            }
            notices.extend((is_sent && pending.notify).then(|| Notice::of(pending)));
            outcomes.push((pending.id, pending.attempts, outcome));
            if !goes_on || started.elapsed() > SAVE_EVERY {
                break;
            }
        }
        let order = if page[0].is_urgent { Turn::Next } else { Turn::InOrder };
        self.save(&turn, order, &destination, through, outcomes).await?;
        self.notices.add(notices);
        Ok(if goes_on { Next::More } else { Next::Waiting(count, pace) })
    }

    async fn save(
        &self,
        turn: &Arc<OwnedMutexGuard<()>>,
        order: Turn,
        destination: &Arc<dyn Destination>,
        through: Through,
        outcomes: Vec<(i64, u32, Outcome)>,
    ) -> Result<()> {
        let (turn, destination, bytes) = (Arc::clone(turn), Arc::clone(destination), 1000 * outcomes.len());
        let save = move |db: &Connection| {
            // The writer keeps the turn, so that a job that is stopped now cannot pass it on before the commit.
            let _turn = &turn;
            destination.store(db).and_then(|()| pending::save_outcomes(db, through, &outcomes))
        };
        self.context.store.write(order, bytes, save).await
    }
}
