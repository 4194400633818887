//! Fetches one subject: from what is remembered, the AppView or its PDS.

use super::content::{SubjectOutcome, remembered_content};
use super::handle;
use super::scheduler::Permit;
use super::worker::{TaskError, Worker, urgency_of};
use crate::atproto::datetime::Time;
use crate::atproto::record::Record;
use crate::atproto::subject::{PROFILE, Subject};
use crate::atproto::syntax::{Actor, Did};
use crate::net::Fault;
use crate::store::deletions::{ERASED, Erasures};
use crate::store::queue::{APPVIEW, HostQueue, Priority};
use crate::store::shortage::Wait;
use crate::store::sql::key_of;
use crate::store::subjects::{self, SubjectRow};
use crate::store::{Content, Origin, remembered};
use anyhow::Result;
use duckdb::Connection;

/// A subject to fetch, with what the tables said when it was claimed.
pub struct SubjectTask {
    pub row: SubjectRow,
    is_erased: bool,
    remembered: Option<Record>,
}

pub fn next_tasks(db: &Connection, queue: &HostQueue, after: i64, most: usize) -> Result<Vec<SubjectTask>> {
    let rows = subjects::next_in(db, queue, after, most)?;
    if rows.is_empty() {
        return Ok(Vec::new());
    }
    let erasures = Erasures::of(db, rows.iter().map(|row| row.subject.as_str()))?;
    let remembered =
        remembered::find(db, &Vec::from_iter(rows.iter().map(|row| (row.subject.as_str(), row.labeled_cid_key))))?;
    let task =
        |(row, remembered): (SubjectRow, _)| SubjectTask { is_erased: erasures.cover(&row.subject), row, remembered };
    Ok(rows.into_iter().zip(remembered).map(task).collect())
}

pub async fn fetch(worker: &Worker, task: SubjectTask, mut permit: Permit) -> SubjectOutcome {
    let SubjectTask { mut row, is_erased, remembered } = task;
    if is_erased {
        worker.move_on(&mut row.position, &row.subject, None);
        (row.state, row.reason) = ("refused".into(), Some(ERASED.into()));
        return SubjectOutcome { row, content: None, handle: None };
    }
    if row.awaits_only_handle() {
        return Box::pin(handle::check_alone(worker, row, &mut permit)).await;
    }
    let started = Some(Time::now());
    let mut wait = Wait::default();
    let outcome = loop {
        let outcome = content_of(worker, &row, remembered.as_ref(), &mut permit).await;
        if !worker.wait_out(&mut wait, outcome.as_ref().err()).await {
            break outcome;
        }
    };
    worker.move_on(&mut row.position, &row.subject, outcome.as_ref().err());
    match &outcome {
        Ok(_) => (row.state, row.reason, row.attempted_at) = ("ok".into(), None, started),
        Err(TaskError::Fault(fault)) => {
            (row.state, row.reason, row.attempted_at) = (fault.state().into(), Some(fault.to_string()), started)
        }
        Err(TaskError::HostIsFull(_) | TaskError::Shortage(_)) => {}
    }
    if outcome.as_ref().is_ok_and(Content::has_unchecked_handle) {
        handle::queue_check(&mut row.position);
    }
    let content = outcome.ok().map(|it| if row.is_incidental() { it.with_origin(Origin::Context) } else { it });
    SubjectOutcome { row, content, handle: None }
}

async fn content_of(
    worker: &Worker,
    row: &SubjectRow,
    remembered: Option<&Record>,
    permit: &mut Permit,
) -> Result<Content, TaskError> {
    let subject = Subject::parse(&row.subject).map_err(|why| Fault::Unsupported(why.0))?;
    // The AppView may lag behind, and whoever asks again for a stored post wants to know how it stands now.
    let is_refresh = row.position.priority == Priority::Requested && row.stored_cid_key.is_some();
    // What is remembered may have been deleted since, and only a label is a reason to store it all the same.
    if let Some(record) = remembered.filter(|_| !is_refresh && !row.is_incidental()) {
        match (&subject, remembered_content(&row.subject, record)) {
            // A first try stores it at once, with no handle, unless that would replace a row that has one.
            (Subject::Account(Actor::Did(did)), _) if row.position.attempts > 0 || row.stored_cid_key.is_some() => {
                return Ok(Box::pin(account(worker, did, Some(record), permit)).await?.with_origin(Origin::Remembered));
            }
            (_, Some(content)) => return Ok(content),
            _ => {}
        }
    }
    if let Subject::Record { actor: Actor::Did(did), collection, .. } = &subject
        && permit.queue().host == APPVIEW
        && subject.is_post_by_did()
        && !is_refresh
        && let Some(post) = worker.appview.post(&row.subject, urgency_of(permit)).await
        && row.labeled_cid_key.is_none_or(|labeled| labeled == key_of(&post.record.cid))
    {
        let mut content = Content::of_record(&row.subject, did, collection, &post.record);
        content.hides_from_logged_out = post.shows_opt_out.then_some(true);
        return Ok(content);
    }
    // Boxed, so that the thousands of tasks that the AppView answers stay small.
    Box::pin(ask_pds(worker, &row.subject, &subject, permit)).await
}

async fn ask_pds(worker: &Worker, uri: &str, subject: &Subject<'_>, permit: &mut Permit) -> Result<Content, TaskError> {
    let (net, urgency) = (&worker.context.net, urgency_of(permit));
    let did = net.directory.did_of_actor(subject.actor(), urgency).await?;
    worker.route(&did, permit).await?;
    if let Subject::Record { collection, rkey, .. } = subject {
        return Ok(Content::of_record(uri, &did, collection, &net.pds.record(&did, collection, rkey, urgency).await?));
    }
    let profile = net.pds.self_record(&did, PROFILE, urgency).await?;
    Ok(account(worker, &did, profile.as_ref(), permit).await?)
}

async fn account(worker: &Worker, did: &Did, profile: Option<&Record>, permit: &Permit) -> Result<Content, Fault> {
    let document = worker.context.net.directory.resolve(did, urgency_of(permit)).await?;
    let verified = handle::check_quickly(worker, did, &document, permit).await;
    Ok(Content::of_account(did, document.handle.as_ref(), verified, profile))
}
