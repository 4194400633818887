//! Decides from a subject's history whether an action is still called for.

use super::action::Action;
use super::destination::{History, LabelState, Review};
use std::time::Duration;

const DAY: Duration = Duration::from_secs(86_400);

/// Why the action must be skipped, if it must.
pub fn objection(action: Action, history: &History) -> Option<&'static str> {
    Some(match (action, &history.label) {
        (Action::Label, LabelState::Present { .. }) => "it has that label already",
        (Action::Label, LabelState::NegatedByModerator) => "a moderator has negated that label",
        (Action::Unlabel, LabelState::Absent | LabelState::NegatedByModerator) => "it does not have that label",
        (Action::Report, _) if history.last_report_age.is_some_and(|age| age < DAY) => {
            "it was reported for that reason within the last day"
        }
        (Action::Tag, _) if history.has_tag => "it has that tag already",
        (Action::Takedown | Action::Escalate, _) if history.is_taken_down => "it is taken down already",
        (Action::Takedown, _) if history.is_restored => "a moderator has restored it",
        (Action::Untag, _) if !history.has_tag => "it does not have that tag",
        (Action::ReverseTakedown, _) if !history.is_taken_down => "it is not taken down",
        (Action::Escalate, _) if history.review == Review::Escalated => "it is escalated already",
        (Action::Acknowledge, _) if history.review == Review::Closed => "it is not awaiting review",
        _ => return history.objection_to_undo,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn skipped(history: History) -> Vec<&'static str> {
        let is_skipped =
            |word: &&str| Action::parse_given(word).is_ok_and(|action| objection(action, &history).is_some());
        Action::WORDS.iter().copied().filter(is_skipped).collect()
    }

    fn open() -> History {
        History { review: Review::Open, ..History::default() }
    }

    #[test]
    fn there_is_nothing_to_undo_on_an_untouched_subject() {
        assert_eq!(skipped(History::default()), ["unlabel", "acknowledge"]);
    }

    #[test]
    fn a_label_is_not_repeated_nor_applied_against_a_moderator() {
        assert_eq!(skipped(History { label: LabelState::Present { cid: None }, ..open() }), ["label"]);
        assert_eq!(skipped(History { label: LabelState::NegatedByModerator, ..open() }), ["label", "unlabel"]);
    }

    #[test]
    fn what_a_moderator_has_restored_is_not_taken_down_again() {
        assert_eq!(skipped(History { is_restored: true, ..open() }), ["unlabel", "takedown"]);
    }

    #[test]
    fn a_report_is_repeated_only_after_a_day() {
        assert_eq!(skipped(History { last_report_age: Some(DAY / 2), ..open() }), ["unlabel", "report"]);
        assert_eq!(skipped(History { last_report_age: Some(DAY), ..open() }), ["unlabel"]);
    }

    #[test]
    fn what_is_in_effect_is_not_done_again() {
        assert_eq!(skipped(History { has_tag: true, ..open() }), ["unlabel", "tag"]);
        assert_eq!(skipped(History { review: Review::Escalated, ..open() }), ["unlabel", "escalate"]);
        assert_eq!(skipped(History { is_taken_down: true, ..open() }), ["unlabel", "escalate", "takedown"]);
    }
}
