//! Ozone as a destination: an action is a moderation event, and a subject's history is its events and its status.

use super::action::{Action, reason_type};
use super::destination::{Destination, History, LabelState, Review};
use super::pending::{Outcome, Pending};
use crate::atproto::datetime::Time;
use crate::atproto::items;
use crate::atproto::moderation::DEFS;
use crate::atproto::report::subject_reference;
use crate::net::Fault;
use crate::net::ozone::{self, MAX_EVENTS_PER_PAGE};
use futures_util::future::BoxFuture;
use serde_json::{Value, json};
use std::time::Duration;

const MOST_PAGES: usize = 50;
const TOOL: &str = "skywatch";
/// Under this name a negation counts as a moderator's, which no rule overrules.
const TOOL_BY_HAND: &str = "skywatch_act";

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

    /// The subject's events of the action's type, newest first. Its views leave negated labels out, so only these tell.
    async fn events(&self, pending: &Pending) -> Result<Vec<Value>, Fault> {
        let (kind, limit) = (event_type(pending.action), MAX_EVENTS_PER_PAGE.to_string());
        let (mut events, mut cursor) = (Vec::new(), None::<String>);
        for _ in 0..MOST_PAGES {
            let mut parameters =
                vec![("subject", &*pending.subject), ("types", &kind), ("sortDirection", "desc"), ("limit", &limit)];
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
            let (id, reason) = (pending.external_id(), reason_type(value));
            let is_our_report = |event: &&Value| {
                event["event"]["reportType"] == reason
                    && [TOOL, TOOL_BY_HAND].iter().any(|tool| event["modTool"]["name"] == *tool)
            };
            let mut history = History {
                has_this_action: events.iter().any(|event| event["modTool"]["meta"]["action"] == id),
                label: label_state(&events, value),
                last_report_age: events.iter().filter(is_our_report).map(age).min(),
                ..History::default()
            };
            if !history.has_this_action && !matches!(pending.action, Action::Label | Action::Unlabel | Action::Report) {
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
            let (Pending { rule, subject, action, value, comment, .. }, id) = (pending, pending.external_id());
            let mut event = match action {
                Action::Label => json!({ "createLabelVals": [value], "negateLabelVals": [] }),
                Action::Unlabel => json!({ "createLabelVals": [], "negateLabelVals": [value] }),
                Action::Tag | Action::Flag => json!({ "add": [value], "remove": [] }),
                Action::Report => json!({ "reportType": reason_type(value.as_deref()) }),
                Action::Escalate | Action::Acknowledge | Action::Takedown => json!({}),
            };
            event["$type"] = event_type(*action).into();
            let by = rule.as_ref().map_or(TOOL_BY_HAND.into(), |rule| format!("skywatch rule {rule}"));
            event["comment"] = format!("[{by}] {}", comment.as_deref().unwrap_or_default()).trim_end().into();
            if let Some(end) = pending.expires_at {
                event["durationInHours"] = end.since(Time::now()).as_secs().div_ceil(3600).max(1).into();
            }
            let body = json!({
                "event": event,
                "subject": subject_reference(subject, cid),
                "createdBy": self.actor.get_or_try_init(|| self.client.actor()).await?,
                "externalId": id,
                "modTool": { "name": if rule.is_some() { TOOL } else { TOOL_BY_HAND }, "meta": { "rule": rule, "action": id } },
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
        Action::Tag | Action::Flag => "Tag",
        Action::Report => "Report",
        Action::Escalate => "Escalate",
        Action::Acknowledge => "Acknowledge",
        Action::Takedown => "Takedown",
    };
    format!("{DEFS}modEvent{name}")
}

fn lists(list: &Value, value: Option<&str>) -> bool {
    items(list).any(|item| item.as_str() == value)
}

fn age(event: &Value) -> Duration {
    Time::parse(event["createdAt"].as_str().unwrap_or_default()).map_or(Duration::ZERO, |at| Time::now().since(at))
}

fn label_state(events: &[Value], value: Option<&str>) -> LabelState {
    let negates = |event: &Value| lists(&event["event"]["negateLabelVals"], value);
    let has_expired = |event: &Value| {
        event["event"]["durationInHours"]
            .as_u64()
            .is_some_and(|hours| (1..=age(event).as_secs() / 3600).contains(&hours))
    };
    match events.iter().find(|event| negates(event) || lists(&event["event"]["createLabelVals"], value)) {
        Some(last) if negates(last) && last["modTool"]["name"] != TOOL => LabelState::NegatedByModerator,
        Some(last) if !negates(last) && !has_expired(last) => {
            LabelState::Present { cid: last["subject"]["cid"].as_str().map(str::to_owned) }
        }
        _ => LabelState::Absent,
    }
}
