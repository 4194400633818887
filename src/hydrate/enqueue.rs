//! Decides which subjects are fetched, and which are fetched again.

use super::context_posts;
use super::known_subjects::KnownSubjects;
use crate::atproto::datetime::Time;
use crate::atproto::subject::{Subject, author_of};
use crate::store::queue::{Priority, Queued};
use crate::store::sql::{column, key_of, texts};
use crate::store::subjects::{self, NAMES_OF_PROFILES, SubjectRow, Target};
use anyhow::Result;
use duckdb::Connection;
use foldhash::{HashMap, HashMapExt, HashSet};

/// A reason to fetch a subject: a label, an Ozone event, or a caller's asking.
pub struct Request<'a> {
    pub subject: &'a str,
    pub target: Target,
    pub at: Time,
    pub priority: Priority,
}

pub fn enqueue<'a>(
    db: &Connection,
    known: &mut KnownSubjects,
    requests: impl Iterator<Item = Request<'a>>,
    fetched_since: Time,
) -> Result<Queued> {
    let (most, mut queued) = (requests.size_hint().1.unwrap_or(0), Queued::default());
    let (mut wanted, mut indexes) = (Vec::<(SubjectRow, Time)>::with_capacity(most), HashMap::with_capacity(most));
    for request in requests {
        let index = *indexes.entry(request.target.subject_key).or_insert(wanted.len());
        if index == wanted.len() {
            wanted.push((SubjectRow::new(request.subject, request.target, request.priority), request.at));
        }
        let (row, at) = &mut wanted[index];
        row.position.priority = row.position.priority.min(request.priority);
        if request.at >= *at {
            (row.labeled_cid_key, *at) = (request.target.cid_key, request.at);
        }
    }
    if wanted.is_empty() {
        return Ok(queued);
    }
    let (mut is_needed, mut outdated) = (vec![true; wanted.len()], Vec::new());
    let mut old_rows = subjects::find_by_key(db, known.sift(db, indexes.keys().copied())?)?;
    let pairs = old_rows.iter().map(|old| (old, &wanted[indexes[&old.subject_key]].0));
    if context_posts::promote(db, pairs, &mut queued)? {
        old_rows = subjects::find_by_key(db, old_rows.iter().map(|old| old.subject_key).collect())?;
    }
    for old in old_rows {
        let index = indexes[&old.subject_key];
        let (row, at) = &mut wanted[index];
        is_needed[index] = needs_queueing(&old, row, *at, fetched_since);
        if is_needed[index] {
            carry_over(&old, row);
            outdated.push(old);
        } else if old.stored_cid_key.is_some() {
            queued.may_lack_context = true;
        }
    }
    subjects::delete(db, &outdated)?;
    let needed = wanted.iter().zip(is_needed).filter_map(|((row, _), is_needed)| is_needed.then_some(row));
    subjects::append(db, needed, &mut queued)?;
    Ok(queued)
}

pub fn enqueue_unstored(
    db: &Connection,
    known: &mut KnownSubjects,
    requests: Vec<Request>,
    fetched_since: Time,
) -> Result<Queued> {
    let rows = subjects::find_by_key(db, requests.iter().map(|request| request.target.subject_key).collect())?;
    let in_full = rows.iter().filter(|row| row.stored_cid_key.is_some() && !row.is_incidental());
    let mut stored: HashSet<i64> = in_full.map(|row| row.subject_key).collect();
    let authors = texts(requests.iter().map(|request| author_of(request.subject)));
    let profiles: Vec<String> = column(db, &format!("{NAMES_OF_PROFILES} AND did IN {authors}"), [])?;
    stored.extend(profiles.iter().map(|name| key_of(name)));
    enqueue(
        db,
        known,
        requests.into_iter().filter(|request| !stored.contains(&request.target.subject_key)),
        fetched_since,
    )
}

fn is_requested(row: &SubjectRow) -> bool {
    row.position.host.is_some() && row.position.priority == Priority::Requested && !row.awaits_only_handle()
}

fn needs_queueing(old: &SubjectRow, new: &SubjectRow, labeled_at: Time, fetched_since: Time) -> bool {
    let priority = new.position.priority;
    let names_another = |version: Option<i64>| new.labeled_cid_key.is_some() && new.labeled_cid_key != version;
    if new.position.host.is_none() {
        false
    } else if old.is_incidental() {
        true
    } else if priority == Priority::Requested {
        // Two callers share one row. A new one would make the first caller's fetch count for nothing.
        !is_requested(old)
    } else if old.position.host.is_some() && !old.awaits_only_handle() {
        priority < old.position.priority || (priority.is_urgent() && names_another(old.labeled_cid_key))
    } else if !priority.is_urgent() && old.attempted_at.is_some_and(|at| at >= fetched_since && at > labeled_at) {
        false
    } else {
        // An account's label names no version, and its profile is what people change when they are caught.
        let is_account =
            || new.labeled_cid_key.is_none() && matches!(Subject::parse(&new.subject), Ok(Subject::Account(_)));
        old.state != "ok" || names_another(old.stored_cid_key) || is_account()
    }
}

fn carry_over(old: &SubjectRow, new: &mut SubjectRow) {
    (new.stored_cid_key, new.attempted_at) = (old.stored_cid_key, old.attempted_at);
    if new.position.priority == Priority::Requested {
        new.labeled_cid_key = old.labeled_cid_key;
    }
    if is_requested(old) {
        new.position.priority = Priority::Requested;
    }
    // The wait before a retry grows with the attempts, so only a run of failures carries over.
    new.position.attempts = if old.state == "failed" { old.position.attempts } else { 0 };
}

#[cfg(test)]
mod tests {
    use super::*;
    use Priority::{Backlog, Live, Requested};

    const POST: &str = "at://did:plc:abc/app.bsky.feed.post/1";
    const STARTED: Time = Time(100);

    fn wanted(subject: &str, cid: Option<&str>, priority: Priority) -> SubjectRow {
        SubjectRow::new(subject, Target::new(subject, cid), priority)
    }

    fn fetched(subject: &str, state: &'static str, at: i64) -> SubjectRow {
        let mut row = wanted(subject, None, Backlog);
        (row.position.host, row.state, row.attempted_at) = (None, state.into(), Some(Time(at)));
        SubjectRow { stored_cid_key: (state == "ok").then(|| key_of("first")), ..row }
    }

    #[test]
    fn a_stored_post_is_fetched_again_only_for_another_version_or_a_caller() {
        let old = fetched(POST, "ok", 0);
        let is_queued = |cid, priority| needs_queueing(&old, &wanted(POST, cid, priority), Time(50), STARTED);
        assert!(!is_queued(Some("first"), Live) && !is_queued(None, Live));
        assert!(is_queued(Some("second"), Backlog) && is_queued(None, Requested));
    }

    #[test]
    fn an_old_label_does_not_repeat_a_fetch_of_this_job() {
        for (subject, state) in [(POST, "not_found"), ("did:plc:abc", "ok")] {
            let is_queued = |at, priority| {
                needs_queueing(&fetched(subject, state, at), &wanted(subject, None, priority), Time(50), STARTED)
            };
            assert_eq!([is_queued(150, Backlog), is_queued(150, Live), is_queued(60, Backlog)], [false, true, true]);
        }
    }

    #[test]
    fn a_row_in_line_moves_only_ahead_and_a_request_stays_one() {
        let is_queued = |old, new| needs_queueing(&wanted(POST, None, old), &wanted(POST, None, new), Time(0), STARTED);
        assert_eq!(
            [is_queued(Backlog, Live), is_queued(Live, Backlog), is_queued(Requested, Requested)],
            [true, false, false]
        );
        let mut edited = wanted(POST, Some("second"), Live);
        carry_over(&wanted(POST, None, Requested), &mut edited);
        assert_eq!(edited.position.priority, Requested);
    }
}
