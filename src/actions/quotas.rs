//! The daily limits on what is sent. An action that is being retried may have got through, so it holds a place too.

use super::action::Action;
use super::pending::{Pending, used_today};
use crate::atproto::datetime::Time;
use crate::config::{RuleSettings, table};
use crate::store::sql::{rows, timestamp};
use std::collections::HashMap;

/// People may go over a quota by one part in this many, so that the rules cannot lock them out.
const EXTRA_PART_FOR_PEOPLE: i64 = 20;

/// How much of each quota is used today.
pub struct Quotas {
    settings: RuleSettings,
    /// By the quota's setting: the actions that were sent, and those that are being retried.
    used: HashMap<&'static str, (i64, i64)>,
    used_by_rules: HashMap<String, i64>,
}

/// By rule, how many of its actions have taken effect today, or may have.
pub fn used_by_rules_today(db: &duckdb::Connection) -> anyhow::Result<HashMap<String, i64>> {
    let sql = format!(
        "SELECT rule, count(*) FROM rule_actions
         WHERE (settled_at >= date_trunc('day', {}) AND state IN ('sent', 'applied') OR state = 'pending' AND attempts > 0)
            AND rule IS NOT NULL GROUP BY rule",
        timestamp(Time::now())
    );
    Ok(rows(db, &sql, [], |row| row.try_into())?.into_iter().collect())
}

/// Why a rule may not act again today, if its own quota is the reason.
pub fn rule_quota_reason(rule: &str, quota: Option<i64>, used: i64) -> Option<String> {
    let quota = quota.filter(|quota| used >= *quota)?;
    Some(format!("the rule {rule} is paused for the rest of the UTC day, since its quota of {quota} is used up"))
}

/// Whether a quota allows another action.
#[derive(Debug, PartialEq, Eq)]
pub enum Room {
    Free,
    /// There is room only if a retry fails.
    Reserved,
    /// Holds the reason, in words.
    UsedUp(String),
}

impl Quotas {
    /// With what `rule_actions` shows to be used.
    pub fn read(db: &duckdb::Connection, settings: RuleSettings) -> anyhow::Result<Self> {
        let mut quotas = Self { used_by_rules: used_by_rules_today(db)?, ..Self::new(settings) };
        used_today(db)?.into_iter().for_each(|(action, sent, retried)| quotas.add(action, sent, retried));
        Ok(quotas)
    }

    fn new(settings: RuleSettings) -> Self {
        Self { settings, used: HashMap::new(), used_by_rules: HashMap::new() }
    }

    fn limit(&self, action: Action) -> (&'static str, i64) {
        match action {
            Action::Label | Action::Unlabel => (table::QUOTA_LABELS.variable, self.settings.labels_a_day),
            Action::Report => (table::QUOTA_REPORTS.variable, self.settings.reports_a_day),
            Action::Escalate | Action::Acknowledge | Action::Comment => {
                (table::QUOTA_REVIEWS.variable, self.settings.reviews_a_day)
            }
            Action::Takedown => (table::QUOTA_TAKEDOWNS.variable, self.settings.takedowns_a_day),
            Action::Tag | Action::Flag | Action::Untag | Action::Unflag | Action::ReverseTakedown => ("", i64::MAX),
        }
    }

    /// Counts whether an action was sent, and a change in the number that are being retried.
    pub fn count(&mut self, pending: &Pending, sent: i64, retried: i64) {
        pending.has_quota().then(|| self.add(pending.action, sent, retried));
        pending.rule.iter().for_each(|rule| *self.used_by_rules.entry(rule.clone()).or_default() += sent + retried);
    }

    fn add(&mut self, action: Action, sent: i64, retried: i64) {
        let used = self.used.entry(self.limit(action).0).or_default();
        *used = (used.0 + sent, used.1 + retried);
    }

    /// Whether this action may be sent.
    pub fn room_for(&self, pending: &Pending) -> Room {
        // A retry holds a place already.
        let used = |rule: &String| self.used_by_rules.get(rule).copied().unwrap_or(0) - i64::from(pending.attempts > 0);
        match pending.rule.as_ref().and_then(|rule| rule_quota_reason(rule, pending.rule_quota, used(rule))) {
            Some(reason) => Room::UsedUp(reason),
            None if pending.has_quota() => self.room(pending.action, pending.rule.is_none()),
            None => Room::Free,
        }
    }

    /// Whether one more of this kind may be sent.
    pub fn room(&self, action: Action, is_by_hand: bool) -> Room {
        let (setting, quota) = self.limit(action);
        let most = quota.saturating_add(if is_by_hand { quota / EXTRA_PART_FOR_PEOPLE } else { 0 });
        match self.used.get(setting).copied().unwrap_or_default() {
            (sent, _) if sent >= most => Room::UsedUp(format!("today's quota of {quota} ({setting}) is used up")),
            (sent, retried) if sent + retried >= most => Room::Reserved,
            _ => Room::Free,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn quotas(most: i64) -> Quotas {
        Quotas::new(RuleSettings {
            timeout: Default::default(),
            may_download_images: false,
            ocr: None,
            labels_a_day: most,
            reports_a_day: most,
            reviews_a_day: most,
            takedowns_a_day: most,
        })
    }

    #[test]
    fn labels_and_negations_share_a_quota_and_reports_have_their_own() {
        let mut quotas = quotas(2);
        quotas.add(Action::Label, 1, 0);
        quotas.add(Action::Unlabel, 1, 0);
        assert!(matches!(quotas.room(Action::Label, false), Room::UsedUp(why) if why.contains("quota of 2")));
        assert_eq!(quotas.room(Action::Report, false), Room::Free);
    }

    #[test]
    fn people_have_room_after_the_rules_have_none() {
        let mut quotas = quotas(40);
        quotas.add(Action::Label, 41, 0);
        assert_eq!([true, false].map(|is_by_hand| quotas.room(Action::Label, is_by_hand) == Room::Free), [true, false]);
    }

    #[test]
    fn a_retry_holds_its_place_until_it_fails() {
        let mut quotas = quotas(1);
        quotas.add(Action::Takedown, 0, 1);
        assert_eq!(quotas.room(Action::Takedown, false), Room::Reserved);
        quotas.add(Action::Takedown, 0, -1);
        assert_eq!(quotas.room(Action::Takedown, false), Room::Free);
    }

    #[test]
    fn zero_allows_none_but_tags_have_no_quota() {
        assert!(matches!(quotas(0).room(Action::Escalate, false), Room::UsedUp(_)));
        assert_eq!(quotas(0).room(Action::Tag, false), Room::Free);
    }
}
