//! Sends the pending actions to Ozone. Each carries an id by which a second try finds the first, so a crash
//! or a lost answer repeats none.

use super::definition::{Action, reason_type};
use super::notices::{Notice, Notices};
use super::pending::{Fate, PAGE, Pending, due, note, used_today};
use super::safeguards::{self, Verdict};
use crate::atproto::datetime::Time;
use crate::atproto::subject::Subject;
use crate::atproto::syntax::{Actor, AtUri};
use crate::config::{RuleSettings, table};
use crate::job::{Context, Prompt};
use crate::locks::lock;
use crate::net::ozone::Access;
use crate::net::{Fault, Urgency};
use crate::store::Turn;
use crate::store::sql::{has_rows, value};
use anyhow::Result;
use serde_json::json;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// What was sent is noted at least this often.
const LONGEST_UNNOTED: Duration = Duration::from_millis(500);
/// Finds what another job has left behind.
const SURVEY_EVERY: Duration = Duration::from_secs(30);
/// Ozone is waited for without end, but an author's PDS is not.
const MOST_TRIES_FOR_A_RECORD: u32 = 10;

/// One job at a time sends a database's actions.
#[derive(Clone, Default)]
pub struct OutboxTurn(Arc<tokio::sync::Mutex<()>>);

pub struct Outbox {
    context: Arc<Context>,
    settings: RuleSettings,
    turn: OutboxTurn,
    pub due: Prompt,
    actor: tokio::sync::OnceCell<String>,
    taken_up: AtomicUsize,
    pub notices: Arc<Notices>,
}

/// Of one quota.
#[derive(Default)]
struct Used {
    today: i64,
    /// Those that are being retried, and may have got through.
    in_doubt: i64,
}

impl Used {
    /// Whether there is room for another action only if a retry fails.
    fn hangs_on_retries(&self, most: i64) -> bool {
        self.today < most && self.today + self.in_doubt >= most
    }
}

/// The setting that bounds an action. Tags have none.
fn quota_of(action: Action, settings: &RuleSettings) -> Option<(&'static str, i64)> {
    match action {
        Action::Label | Action::Unlabel => Some((table::QUOTA_LABELS.variable, settings.labels_a_day)),
        Action::Report => Some((table::QUOTA_REPORTS.variable, settings.reports_a_day)),
        Action::Escalate | Action::Acknowledge => Some((table::QUOTA_REVIEWS.variable, settings.reviews_a_day)),
        Action::Takedown => Some((table::QUOTA_TAKEDOWNS.variable, settings.takedowns_a_day)),
        Action::Tag | Action::Flag => None,
    }
}

impl Outbox {
    pub fn start(context: &Arc<Context>, settings: RuleSettings, turn: OutboxTurn) -> Arc<Self> {
        let outbox = Arc::new(Self {
            context: Arc::clone(context),
            settings,
            turn,
            due: Prompt::default(),
            actor: Default::default(),
            taken_up: AtomicUsize::default(),
            notices: Notices::start(context),
        });
        outbox.due.raise();
        let (sender, stop) = (Arc::clone(&outbox), context.job.stop.clone());
        context.job.spawn(async move { stop.run_until_cancelled(sender.keep_sending()).await.unwrap_or(Ok(())) });
        outbox
    }

    async fn keep_sending(&self) -> Result<()> {
        let (mut wait, store) = (SURVEY_EVERY, &self.context.store);
        loop {
            let Ok(_serving) = tokio::time::timeout(wait, self.due.next()).await else {
                // A waiting call does not end in the middle of a retry.
                self.due.raise();
                continue;
            };
            let _turn = self.turn.0.lock().await;
            while self.send_page().await? {}
            let next: Option<Time> = store.read(|db| value(db, "SELECT min(retry_at) FROM rule_actions", [])).await?;
            wait =
                next.map_or(SURVEY_EVERY, |next| next.since(Time::now()).clamp(Duration::from_secs(1), SURVEY_EVERY));
        }
    }

    /// Says whether to go on at once.
    async fn send_page(&self) -> Result<bool> {
        let Context { job, store, net } = &*self.context;
        if !store.read(|db| has_rows(db, "rule_actions WHERE state = 'pending'")).await? {
            return Ok(false);
        }
        let access = match Access::of(&net.settings) {
            Ok(access) => access,
            Err(why) => {
                job.note(format!("the actions of live rules stay pending, since {why}"));
                return Ok(false);
            }
        };
        let mut used = HashMap::<&str, Used>::new();
        for (action, today, in_doubt) in store.read(used_today).await? {
            let quota = Action::parse(&action).ok().and_then(|action| quota_of(action, &self.settings));
            let used = used.entry(quota.map_or("", |(name, _)| name)).or_default();
            used.today += today;
            used.in_doubt += in_doubt;
        }
        let is_held = |word: &&str| {
            let quota = Action::parse(word).ok().and_then(|action| quota_of(action, &self.settings));
            quota.is_some_and(|(name, most)| used.get(name).is_some_and(|used| used.hangs_on_retries(most)))
        };
        let held: Vec<&str> = Action::WORDS.iter().copied().filter(is_held).collect();
        let page = store.read(move |db| due(db, &held)).await?;
        if page.is_empty() {
            return Ok(false);
        }
        let (mut fates, mut news, mut goes_on, started) = (Vec::new(), Vec::new(), true, Instant::now());
        for pending in &page {
            let (name, most) = quota_of(pending.action, &self.settings).unwrap_or(("", i64::MAX));
            let (used, is_retry) = (used.entry(name).or_default(), pending.attempts > 0);
            let objection = if !pending.is_still_live {
                Some("its rule is no longer live, or has changed".to_owned())
            } else if used.today >= most {
                job.note(format!("today's quota of {most} ({name}) is used up, so further such actions are skipped"));
                Some(format!("today's quota of {most} ({name}) is used up"))
            } else if !is_retry && used.hangs_on_retries(most) {
                // The next page leaves it out.
                break;
            } else {
                None
            };
            // The last job may have ended between sending a part of its page and noting that.
            let may_be_sent = self.taken_up.fetch_add(1, Relaxed) < PAGE || is_retry;
            let fate = match objection {
                Some(reason) if !may_be_sent => Fate::Skipped(reason),
                objection => self.send(&access, pending, objection).await.unwrap_or_else(|fault| {
                    // An answer may be about this action alone, which must not hold up the others.
                    // A PDS passes Ozone's 500 on as a 502, under its name.
                    goes_on = matches!(fault.status(), Some(400 | 500)) || fault.name() == "InternalServerError";
                    *lock(&job.last_fetch_error) = Some(format!("cannot send an action to Ozone: {fault}"));
                    Fate::Retry(fault)
                }),
            };
            used.today += i64::from(matches!(fate, Fate::Sent));
            used.in_doubt += i64::from(matches!(fate, Fate::Retry(_))) - i64::from(is_retry);
            if let Fate::Failed(reason) = &fate {
                *lock(&job.last_fetch_error) = Some(format!("an action of the rule {} failed: {reason}", pending.rule));
            }
            news.extend((matches!(fate, Fate::Sent) && pending.notify).then(|| Notice::of(pending)));
            fates.push((pending.id, pending.attempts, fate));
            if !goes_on || started.elapsed() > LONGEST_UNNOTED {
                break;
            }
        }
        store.write(Turn::InOrder, 0, move |db| note(db, &fates)).await?;
        self.notices.add(news);
        Ok(goes_on)
    }

    /// With an `objection`, it only finds out whether an earlier try got through.
    /// An error is a fault of Ozone or of the way to it.
    async fn send(&self, access: &Access, pending: &Pending, objection: Option<String>) -> Result<Fate, Fault> {
        let (net, id) = (&self.context.net, format!("skywatch-{:016x}", pending.key));
        let Pending { rule, action, value, comment, .. } = pending;
        let record = match AtUri::parse(&pending.subject) {
            Ok(AtUri { actor: Actor::Did(did), collection: Some(collection), rkey: Some(rkey) }) => {
                Some((did, collection, rkey))
            }
            _ if pending.subject.starts_with("did:") && Subject::parse(&pending.subject).is_ok() => None,
            _ => return Ok(Fate::Skipped("its subject is neither an account nor a record".into())),
        };
        let verdict = safeguards::judge(net, access, &pending.subject, (*action, value.as_deref()), &id).await?;
        let cid = match (verdict, objection) {
            (Verdict::WasSent, _) => return Ok(Fate::Sent),
            (Verdict::Skip(reason), _) => return Ok(Fate::Skipped(reason.into())),
            (_, Some(reason)) => return Ok(Fate::Skipped(reason)),
            (Verdict::Send { cid }, None) => cid.or_else(|| pending.cid.clone()),
        };
        // Ozone names a record by one of its versions. Where the event had none, the present one is taken.
        let version =
            |cid: String| json!({ "$type": "com.atproto.repo.strongRef", "uri": pending.subject, "cid": cid });
        let subject = match (record, cid) {
            (None, _) => json!({ "$type": "com.atproto.admin.defs#repoRef", "did": pending.subject }),
            (_, Some(cid)) => version(cid),
            (Some((did, collection, rkey)), None) => match net.record(&did, collection, rkey, Urgency::Now).await {
                Ok(present) => version(present.cid),
                Err(fault) if !fault.is_transient() => return Ok(Fate::Skipped(fault.to_string())),
                Err(fault) if pending.attempts + 1 < MOST_TRIES_FOR_A_RECORD => return Ok(Fate::Retry(fault)),
                Err(fault) => return Ok(Fate::Failed(fault.to_string())),
            },
        };
        let mut event = match action {
            Action::Label => json!({ "createLabelVals": [value], "negateLabelVals": [] }),
            Action::Unlabel => json!({ "createLabelVals": [], "negateLabelVals": [value] }),
            Action::Tag | Action::Flag => json!({ "add": [value], "remove": [] }),
            Action::Report => json!({ "reportType": reason_type(value.as_deref()) }),
            Action::Escalate | Action::Acknowledge | Action::Takedown => json!({}),
        };
        event["$type"] = safeguards::event_type(*action).into();
        event["comment"] =
            format!("[skywatch rule {rule}] {}", comment.as_deref().unwrap_or_default()).trim_end().into();
        let body = json!({
            "event": event,
            "subject": subject,
            "createdBy": self.actor.get_or_try_init(|| net.ozone_actor(access)).await?,
            "externalId": id,
            "modTool": { "name": "skywatch", "meta": { "rule": rule, "action": id } },
        });
        match net.ask_ozone(access, "emitEvent", &[], Some(&body)).await {
            Ok(_) => Ok(Fate::Sent),
            Err(fault) if fault.name() == "DuplicateExternalId" => Ok(Fate::Sent),
            // The login has just served for a query, so what is refused is this action.
            Err(fault) if fault.name() == "InvalidRequest" || matches!(fault, Fault::Refused(_)) => {
                Ok(Fate::Failed(fault.to_string()))
            }
            Err(fault) => Err(fault),
        }
    }
}
