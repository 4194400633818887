//! Our own labeler as a destination, for one page of actions. Its labels are committed with the actions' outcomes, so
//! none is issued twice.

use super::action::{Action, reason_type};
use super::declaration::OwnDeclaration;
use super::destination::{Destination, History, LabelState, Review};
use super::pending::{Outcome, Pending};
use crate::atproto::datetime::Time;
use crate::atproto::declaration::Declaration;
use crate::atproto::label::Label;
use crate::atproto::label_fields::{LabelFields, check_value};
use crate::atproto::report::Report;
use crate::config::Signer;
use crate::engine::Context;
use crate::hydrate::Hydrator;
use crate::locks::lock;
use crate::net::Fault;
use crate::store::issued_labels::{self, Committed, IssuedBy, Latest, NewLabel};
use crate::store::queue::Queued;
use crate::store::reports::{self, Filed};
use anyhow::Result;
use duckdb::Connection;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

pub struct OwnLabeler {
    signer: Signer,
    declaration: Option<Arc<Declaration>>,
    committed: Arc<Committed>,
    hydrator: Arc<Hydrator>,
    page: Mutex<Page>,
}

/// The subjects' history with the page's actions so far, and what those are to write.
#[derive(Default)]
struct Page {
    latest: HashMap<(String, String), Latest>,
    filed: Vec<Filed>,
    labels: Vec<NewLabel>,
    /// With the rule that files each, and whether a later action of the page has resolved it.
    reports: Vec<(Report, Option<String>, bool)>,
    resolved: Vec<i64>,
    queued: Queued,
}

/// Why our labeler can never take this action, if it cannot. An imported label may be negated whatever its value.
pub fn refusal(action: Action, value: Option<&str>) -> Option<String> {
    match action {
        Action::Label => check_value(value.unwrap_or_default()).err().map(|why| why.0),
        Action::Unlabel | Action::Report | Action::Acknowledge | Action::Flag | Action::Unflag => None,
        Action::Tag
        | Action::Untag
        | Action::Escalate
        | Action::Takedown
        | Action::ReverseTakedown
        | Action::Comment => Some(format!(
            "the action {} needs an Ozone; skywatch's own labeler takes label, unlabel, report and acknowledge",
            action.as_str()
        )),
    }
}

/// The next whole millisecond after `last` if the clock is not past it, since consumers go by `cts`.
fn next_cts(now: Time, last: Option<Time>) -> Time {
    Time(now.0.div_euclid(1000).max(last.map_or(0, |last| last.0.div_euclid(1000) + 1)) * 1000)
}

impl OwnLabeler {
    /// Reads the history of the page's subjects.
    pub async fn open(context: &Context, signer: Signer, page: &[Pending]) -> Result<Self> {
        let subjects = |of: [Action; 2]| {
            Vec::from_iter(
                page.iter().filter(|pending| of.contains(&pending.action)).map(|pending| pending.subject.clone()),
            )
        };
        let (labeled, reported) =
            (subjects([Action::Label, Action::Unlabel]), subjects([Action::Report, Action::Acknowledge]));
        let src = signer.did.clone();
        let read = move |db: &Connection| {
            Ok((issued_labels::latest(db, src.as_str(), &labeled)?, reports::about(db, &reported)?))
        };
        let (latest, filed) = context.store.read(read).await?;
        let declaration = match page.iter().any(|pending| pending.action == Action::Label) {
            true => context.engine.shared::<OwnDeclaration>().get(&context.net.pds, &signer.did).await,
            false => None,
        };
        let page = Mutex::new(Page { latest, filed, ..Page::default() });
        Ok(Self { signer, declaration, committed: context.engine.shared(), hydrator: context.engine.shared(), page })
    }

    /// An acknowledgement that had to wait is no answer to what has come since. Undoing closes only what it undoes.
    fn resolves(&self, pending: &Pending, report: &Filed) -> bool {
        let is_meant = match &pending.undoes {
            Some(undone) => report.rule == undone.rule && report.reported_by == self.signer.did.as_str(),
            None => report.created_at <= pending.created_at || report.reported_by == self.signer.did.as_str(),
        };
        report.is_open && report.subject == pending.subject && is_meant
    }

    fn issue(&self, pending: &Pending, cid: Option<&str>) -> Outcome {
        let (mut page, neg) = (lock(&self.page), pending.action == Action::Unlabel);
        let key = (pending.subject.clone(), pending.value.clone().unwrap_or_default());
        let fields = LabelFields {
            ver: Some(1),
            src: self.signer.did.to_string(),
            uri: key.0.clone(),
            cid: if neg { page.latest.get(&key).and_then(|last| last.cid.clone()) } else { cid.map(str::to_owned) },
            val: key.1.clone(),
            neg: neg.then_some(true),
            cts: next_cts(Time::now(), page.latest.get(&key).map(|last| last.cts)).to_string(),
            exp: pending.expires_at.map(|end| end.to_string()),
        };
        let label = match Label::decode(&fields.to_cbor(Some(&self.signer.key.sign(&fields.to_cbor(None))))) {
            Ok(label) => label,
            Err(why) => return Outcome::Failed(why.0),
        };
        let issued_by = match (&pending.rule, &pending.undoes) {
            (Some(_), _) => IssuedBy::Rule,
            (_, Some(_)) => IssuedBy::Undo,
            _ => IssuedBy::Person,
        };
        page.latest.insert(key, Latest { neg, cid: fields.cid, cts: label.cts, exp: label.exp, issued_by });
        page.labels.push(NewLabel { label, signing_key: Some(self.signer.key.public.to_did_key()), issued_by });
        Outcome::Sent(self.warning(pending))
    }
}

impl Destination for OwnLabeler {
    fn name(&self) -> &'static str {
        "the labeler"
    }

    fn refusal(&self, pending: &Pending) -> Option<String> {
        refusal(pending.action, pending.value.as_deref())
    }

    fn warning(&self, pending: &Pending) -> Option<String> {
        let (declaration, val) = (self.declaration.as_ref()?, pending.value.as_deref()?);
        (pending.action == Action::Label && !declaration.shows(val)).then(|| {
            let remedy = if val.contains(char::is_numeric) {
                "one with a digit cannot be"
            } else {
                "add it with skywatch_declare_labels"
            };
            format!("the value {val} is not declared, so apps do not show it; {remedy}")
        })
    }

    fn needs_version(&self, action: Action) -> bool {
        matches!(action, Action::Label | Action::Report)
    }

    fn history<'a>(&'a self, pending: &'a Pending) -> BoxFuture<'a, Result<History, Fault>> {
        let (page, now, reason) = (lock(&self.page), Time::now(), reason_type(pending.value.as_deref()));
        let label = match page.latest.get(&(pending.subject.clone(), pending.value.clone().unwrap_or_default())) {
            Some(last) if last.neg && !matches!(last.issued_by, IssuedBy::Rule | IssuedBy::Undo) => {
                LabelState::NegatedByModerator
            }
            Some(last) if !last.neg && last.exp.is_none_or(|exp| exp > now) => {
                LabelState::Present { cid: last.cid.clone() }
            }
            _ => LabelState::Absent,
        };
        let filed = || page.filed.iter().filter(|report| report.subject == pending.subject);
        let own =
            filed().filter(|report| report.reported_by == self.signer.did.as_str() && report.reason_type == reason);
        let last_report_age = own.map(|report| now.since(report.created_at)).min();
        let review = if filed().any(|report| self.resolves(pending, report)) { Review::Open } else { Review::Closed };
        ready(Ok(History { label, last_report_age, review, ..History::default() })).boxed()
    }

    fn apply<'a>(&'a self, pending: &'a Pending, cid: Option<&'a str>) -> BoxFuture<'a, Result<Outcome, Fault>> {
        if matches!(pending.action, Action::Label | Action::Unlabel) {
            return ready(Ok(self.issue(pending, cid))).boxed();
        }
        let (page, subject) = (&mut *lock(&self.page), pending.subject.clone());
        if pending.action == Action::Report {
            let (reason_type, reported_by) = (reason_type(pending.value.as_deref()), self.signer.did.to_string());
            let report = Report {
                subject: subject.clone(),
                cid: cid.map(str::to_owned),
                reason_type: reason_type.clone(),
                reason: pending.comment.clone(),
                reported_by: reported_by.clone(),
            };
            page.filed.push(Filed {
                id: 0,
                subject,
                reason_type,
                reported_by,
                is_appeal: report.is_appeal(),
                is_open: true,
                created_at: Time::now(),
                rule: pending.rule.clone(),
            });
            page.reports.push((report, pending.rule.clone(), false));
        } else {
            for filed in page.filed.iter_mut().filter(|filed| self.resolves(pending, filed)) {
                filed.is_open = false;
                page.resolved.push(filed.id);
            }
            page.reports.iter_mut().for_each(|(report, _, is_resolved)| {
                *is_resolved |= report.subject == subject && pending.undoes.is_none()
            });
        }
        ready(Ok(Outcome::Sent(None))).boxed()
    }

    fn store(&self, db: &Connection) -> Result<()> {
        let mut page = lock(&self.page);
        let mut resolved = page.resolved.clone();
        for (report, rule, is_resolved) in &page.reports {
            resolved.extend(is_resolved.then_some(reports::append(db, report, rule.as_deref(), Time::now())?));
        }
        reports::resolve(db, &resolved)?;
        if !page.labels.is_empty() {
            let new = issued_labels::append(db, &Vec::from_iter((issued_labels::head(db)? + 1..).zip(&page.labels)))?;
            page.queued = self.hydrator.enqueue_issued(db, &new)?;
        }
        Ok(())
    }
}

/// The writer holds it until the commit is over, even if the job is stopped meanwhile.
impl Drop for OwnLabeler {
    fn drop(&mut self) {
        self.committed.0.notify_one();
        self.hydrator.add(std::mem::take(&mut lock(&self.page).queued));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_is_dated_after_the_last_whatever_the_clock_says() {
        let after = |last| next_cts(Time(5_400), last).0;
        assert_eq!(
            [None, Some(Time(1_000)), Some(Time(5_000)), Some(Time(9_999))].map(after),
            [5_000, 5_000, 6_000, 10_000]
        );
    }
}
