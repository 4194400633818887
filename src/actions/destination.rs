//! What the outbox needs of a place that actions go to. Safeguards, quotas and retries are no concern of a destination.

use super::action::Action;
use super::pending::{Outcome, Pending};
use crate::net::Fault;
use futures_util::future::BoxFuture;
use std::time::Duration;

/// Applies actions. An error means that the destination could not be asked, and the action is then tried again.
pub trait Destination: Send + Sync {
    /// What messages call it.
    fn name(&self) -> &'static str;

    /// Why it can never take this action, if it cannot.
    fn refusal(&self, _: &Pending) -> Option<String> {
        None
    }

    /// What the user should know, although the action is applied.
    fn warning(&self, _: &Pending) -> Option<String> {
        None
    }

    /// Whether it must be told which version of a record this action is about.
    fn needs_version(&self, _: Action) -> bool {
        true
    }

    /// What has been done to the action's subject so far. Only the parts that bear on this action need be filled in.
    fn history<'a>(&'a self, pending: &'a Pending) -> BoxFuture<'a, Result<History, Fault>>;

    /// Applies the action to the record's version `cid`, or else to the account, and keeps its `external_id`.
    fn apply<'a>(&'a self, pending: &'a Pending, cid: Option<&'a str>) -> BoxFuture<'a, Result<Outcome, Fault>>;

    /// For a destination inside the database: writes what was applied, in the transaction that stores the outcomes.
    fn store(&self, _: &duckdb::Connection) -> anyhow::Result<()> {
        Ok(())
    }
}

/// What the safeguards weigh. "The value" is that of the action in question.
#[derive(Default)]
pub struct History {
    /// Whether an earlier try of this very action got through.
    pub has_this_action: bool,
    /// The last decision on the value as a label.
    pub label: LabelState,
    /// How long ago skywatch last reported the subject with the value as the reason.
    pub last_report_age: Option<Duration>,
    /// Whether the subject has the value as a tag.
    pub has_tag: bool,
    pub is_taken_down: bool,
    /// Whether a moderator has reversed its last takedown.
    pub is_restored: bool,
    pub review: Review,
    /// For an action that undoes another: the version that that one named.
    pub undone_cid: Option<String>,
    /// For an action that undoes another: why that one is to be left alone.
    pub objection_to_undo: Option<&'static str>,
}

/// Whether a subject has a label.
#[derive(Default)]
pub enum LabelState {
    /// It was never applied, has expired, or was negated by a rule.
    #[default]
    Absent,
    /// It is in force, on this version if the subject is a record.
    Present {
        cid: Option<String>,
    },
    NegatedByModerator,
}

/// Whether a subject awaits a moderator.
#[derive(Default, PartialEq, Eq)]
pub enum Review {
    #[default]
    Closed,
    Open,
    Escalated,
}
