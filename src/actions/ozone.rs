//! Ozone as a destination: an action is a moderation event, and a subject's history is its events and its status.

use super::action::{Action, reason_type};
use super::destination::{Destination, History, Review};
use super::ozone_history::{TOOL, TOOL_BY_HAND, age, is_restored, label_state, lists, objection_to_undo, version_of};
use super::pending::{Outcome, Pending, Undone, external_id};
use crate::atproto::datetime::Time;
use crate::atproto::items;
use crate::atproto::moderation::DEFS;
use crate::atproto::report::subject_reference;
use crate::net::Fault;
use crate::net::ozone::{self, MAX_EVENTS_PER_PAGE};
use futures_util::future::BoxFuture;
use serde_json::{Value, json};

const MOST_PAGES: usize = 50;

/// The Ozone that the settings name.
pub struct Ozone {
    client: ozone::Ozone,
    /// The DID that events are made in the name of.
    actor: tokio::sync::OnceCell<String>,
}

impl Ozone {
    pub fn new(client: ozone::Ozone) -> Self {
        Self { client, actor: Default::default() }
    }

    /// The subject's events that bear on the action, newest first. Its views leave negated labels out, so only these tell.
    async fn events(&self, pending: &Pending) -> Result<Vec<Value>, Fault> {
        let reversals = (pending.action == Action::Takedown).then_some(Action::ReverseTakedown);
        let actions = [pending.action].into_iter().chain(reversals).filter(|_| pending.undoes.is_none());
        let (types, limit) = (Vec::from_iter(actions.map(event_type)), MAX_EVENTS_PER_PAGE.to_string());
        let (mut events, mut cursor) = (Vec::new(), None::<String>);
        for _ in 0..MOST_PAGES {
            let mut parameters = vec![("subject", &*pending.subject), ("sortDirection", "desc"), ("limit", &limit)];
            parameters.extend(types.iter().map(|kind| ("types", kind.as_str())));
            parameters.extend(cursor.as_deref().map(|cursor| ("cursor", cursor)));
            let page = self.client.ask("queryEvents", &parameters, None).await?;
            events.extend(items(&page["events"]).cloned());
            match page["cursor"].as_str() {
                Some(next) if items(&page["events"]).count() == MAX_EVENTS_PER_PAGE => cursor = Some(next.to_owned()),
                _ => break,
            }
        }
        Ok(events)
    }
}

impl Destination for Ozone {
    fn name(&self) -> &'static str {
        "Ozone"
    }

    fn history<'a>(&'a self, pending: &'a Pending) -> BoxFuture<'a, Result<History, Fault>> {
        Box::pin(async move {
            let (events, value) = (self.events(pending).await?, pending.value.as_deref());
            let (id, reason) = (external_id(pending.key), reason_type(value));
            let is_our_report = |event: &&Value| {
                event["event"]["reportType"] == reason
                    && [TOOL, TOOL_BY_HAND].iter().any(|tool| event["modTool"]["name"] == *tool)
            };
            let mut history = History {
                has_this_action: events.iter().any(|event| event["modTool"]["meta"]["action"] == id),
                label: label_state(&events, value),
                last_report_age: events.iter().filter(is_our_report).map(age).min(),
                is_restored: is_restored(&events),
                undone_cid: pending.undoes.as_ref().and_then(|undone| version_of(&events, undone)),
                objection_to_undo: pending
                    .undoes
                    .as_ref()
                    .and_then(|undone| objection_to_undo(&events, pending.action, value, undone)),
                ..History::default()
            };
            if !history.has_this_action
                && !matches!(pending.action, Action::Label | Action::Unlabel | Action::Report | Action::Comment)
            {
                let parameters = [("subject", &*pending.subject), ("includeMuted", "true")];
                let answer = self.client.ask("queryStatuses", &parameters, None).await?;
                let status = &answer["subjectStatuses"][0];
                (history.has_tag, history.is_taken_down) = (lists(&status["tags"], value), status["takendown"] == true);
                history.review = match status["reviewState"].as_str().unwrap_or_default().trim_start_matches(DEFS) {
                    "reviewOpen" => Review::Open,
                    "reviewEscalated" => Review::Escalated,
                    _ => Review::Closed,
                };
            }
            Ok(history)
        })
    }

    fn apply<'a>(&'a self, pending: &'a Pending, cid: Option<&'a str>) -> BoxFuture<'a, Result<Outcome, Fault>> {
        Box::pin(async move {
            let (Pending { rule, subject, action, value, .. }, id) = (pending, external_id(pending.key));
            let mut event = match action {
                Action::Label => json!({ "createLabelVals": [value], "negateLabelVals": [] }),
                Action::Unlabel => json!({ "createLabelVals": [], "negateLabelVals": [value] }),
                Action::Tag | Action::Flag => json!({ "add": [value], "remove": [] }),
                Action::Untag | Action::Unflag => json!({ "add": [], "remove": [value] }),
                Action::Report => json!({ "reportType": reason_type(value.as_deref()) }),
                Action::Escalate
                | Action::Acknowledge
                | Action::Takedown
                | Action::ReverseTakedown
                | Action::Comment => json!({}),
            };
            event["$type"] = event_type(*action).into();
            event["comment"] = comment_of(pending).into();
            if let Some(end) = pending.expires_at {
                event["durationInHours"] = end.since(Time::now()).as_secs().div_ceil(3600).max(1).into();
            }
            let body = json!({
                "event": event,
                "subject": subject_reference(subject, cid),
                "createdBy": self.actor.get_or_try_init(|| self.client.actor()).await?,
                "externalId": id,
                "modTool": { "name": if pending.is_by_hand() { TOOL_BY_HAND } else { TOOL }, "meta": { "rule": rule, "action": id } },
            });
            match self.client.ask("emitEvent", &[], Some(&body)).await {
                Ok(_) => Ok(Outcome::Sent(None)),
                Err(fault) if fault.name() == "DuplicateExternalId" => Ok(Outcome::Sent(None)),
                // The login has just served for a query, so what is refused is this action.
                Err(fault) if fault.name() == "InvalidRequest" || matches!(fault, Fault::Refused(_)) => {
                    Ok(Outcome::Failed(fault.to_string()))
                }
                Err(fault) => Err(fault),
            }
        })
    }
}

fn event_type(action: Action) -> String {
    let name = match action {
        Action::Label | Action::Unlabel => "Label",
        Action::Tag | Action::Flag | Action::Untag | Action::Unflag => "Tag",
        Action::Report => "Report",
        Action::Escalate => "Escalate",
        Action::Acknowledge => "Acknowledge",
        Action::Takedown => "Takedown",
        Action::ReverseTakedown => "ReverseTakedown",
        Action::Comment => "Comment",
    };
    format!("{DEFS}modEvent{name}")
}

/// Captured text is kept to one line and marked, so that it cannot pass for a moderator's words.
fn comment_of(pending: &Pending) -> String {
    let by = match (&pending.rule, &pending.undoes) {
        (Some(rule), _) => format!("skywatch rule {rule}"),
        (_, Some(Undone { rule: Some(rule), .. })) => format!("skywatch_undo of the rule {rule}"),
        (_, Some(_)) => "skywatch_undo".into(),
        _ => TOOL_BY_HAND.into(),
    };
    let words = [pending.value.as_deref().filter(|_| pending.action == Action::Comment), pending.comment.as_deref()];
    let mut comment = Vec::from_iter([&*format!("[{by}]")].into_iter().chain(words.into_iter().flatten())).join(" ");
    for (heading, text) in [("Why", &pending.explanation), ("Text", &pending.excerpt)] {
        let words = Vec::from_iter(text.iter().flat_map(|text| text.split_whitespace()));
        comment.extend(
            (!words.is_empty()).then(|| format!("\n{heading}: {}", words.join(" ").replace(char::is_control, ""))),
        );
    }
    comment
}
