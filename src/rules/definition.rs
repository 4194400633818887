//! Rules and counters as their users write them.

use crate::actions::Action;
use crate::atproto::excerpt;
use crate::atproto::subject::{POST, PROFILE};
use crate::words::words;
use anyhow::{Context, Result, ensure};

words!(
    /// The events that a rule or counter runs on.
    Kind, "kind": Post "post", Profile "profile", Record "record", Identity "identity", Account "account",
    Label "label", Ozone "ozone", Report "report"
);
words!(
    /// Whether an action is about the event's record, or its author.
    Target, "target": Record "record", Account "account"
);
words!(
    /// Whether a rule's actions are only written down, or carried out.
    Mode, "mode": Shadow "shadow", Live "live"
);

impl Kind {
    /// An event has the narrowest kind that fits, and a record rule takes posts and profiles too.
    pub fn of_record(collection: &str, is_deleted: bool) -> Self {
        match collection {
            POST if !is_deleted => Self::Post,
            PROFILE if !is_deleted => Self::Profile,
            _ => Self::Record,
        }
    }

    /// Whether a rule of this kind runs on an event of the kind `event`.
    pub fn covers(self, event: Self) -> bool {
        self == event || (self == Self::Record && matches!(event, Self::Post | Self::Profile))
    }

    /// The kinds that these cover, as a list for `IN`.
    pub fn list(kinds: impl IntoIterator<Item = Self>) -> String {
        let covered = |kind: Self| if kind == Self::Record { "post', 'profile', 'record" } else { kind.as_str() };
        format!("('{}')", kinds.into_iter().map(covered).collect::<Vec<_>>().join("', '"))
    }
}

/// A row of `rules`, with its defaults filled in.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rule {
    pub name: String,
    pub kind: Kind,
    pub condition: String,
    pub action: Action,
    pub value: Option<String>,
    pub target: Target,
    pub mode: Mode,
    pub comment: Option<String>,
    pub notify: bool,
}

impl Rule {
    /// The columns beside `name`, which are also the arguments that define one.
    pub const FIELDS: [&str; 8] = ["kind", "condition", "action", "value", "target", "mode", "comment", "notify"];

    /// Checks all but the SQL. `fields` are those that `FIELDS` names.
    pub fn read(name: &str, fields: [Option<String>; 8]) -> Result<Self> {
        let [kind, condition, action, value, target, mode, comment, notify] =
            fields.map(|field| field.filter(|text| !text.trim().is_empty()));
        ensure!(!name.trim().is_empty() && name.len() <= 200, "a rule needs a name, of up to 200 bytes");
        ensure!(
            !name.trim().starts_with("counters."),
            "a rule's name cannot start with counters., which marks a counter in rule_errors"
        );
        let (kind, action) = (Kind::parse(&kind.unwrap_or_default())?, Action::parse(&action.unwrap_or_default())?);
        let is_about_accounts = matches!(kind, Kind::Identity | Kind::Account);
        let usual_target = if is_about_accounts || kind == Kind::Profile { Target::Account } else { Target::Record };
        let target = target.as_deref().map_or(Ok(usual_target), Target::parse)?;
        ensure!(
            !is_about_accounts || target == Target::Account,
            "an event of the kind {} has no record, so target must be account",
            kind.as_str()
        );
        let value = action.read_value(value.as_deref())?;
        Ok(Self {
            name: name.trim().to_owned(),
            kind,
            condition: condition
                .context("a rule needs a condition, such as condition := $$ contains(text, 'free coins') $$")?,
            action,
            value,
            target,
            mode: mode.as_deref().map_or(Ok(Mode::Shadow), Mode::parse)?,
            comment,
            notify: notify.is_none_or(|text| text == "true"),
        })
    }
}

/// A row of `rule_counters`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Counter {
    pub name: String,
    pub kind: Kind,
    pub key: String,
    pub condition: String,
    pub count_distinct: Option<String>,
}

impl Counter {
    /// The columns beside `name`, which are also the arguments that define one.
    pub const FIELDS: [&str; 4] = ["kind", "key", "condition", "count_distinct"];

    /// Checks all but the SQL.
    pub fn read(name: &str, [kind, key, condition, count_distinct]: [Option<String>; 4]) -> Result<Self> {
        ensure!(
            name.starts_with(|first: char| first.is_ascii_lowercase())
                && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_')),
            "a counter's name is written in conditions, so it may hold only lower-case letters, digits and underscores, and starts with a letter; not {}",
            excerpt(name)
        );
        Ok(Self {
            name: name.to_owned(),
            kind: Kind::parse(&kind.unwrap_or_default())?,
            key: key.unwrap_or("did".into()),
            condition: condition.unwrap_or("true".into()),
            count_distinct,
        })
    }

    /// Its name in `rule_errors`.
    pub fn error_name(&self) -> String {
        format!("counters.{}", self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rule(name: &str, kind: &str, target: Option<&str>) -> Result<Rule> {
        let fields = [Some(kind), Some("true"), Some("flag"), Some(" seen "), target, Some(" "), None, None];
        Rule::read(name, fields.map(|field| field.map(str::to_owned)))
    }

    #[test]
    fn a_rule_is_in_shadow_mode_and_notifies_unless_it_says_otherwise() {
        let rule = rule(" name ", " Post", None).unwrap();
        assert_eq!((&*rule.name, rule.value.as_deref()), ("name", Some("seen")));
        assert_eq!((rule.kind, rule.mode, rule.notify), (Kind::Post, Mode::Shadow, true));
    }

    #[test]
    fn the_usual_target_follows_the_kind() {
        let is_on_accounts = |kind: &&&str| rule("name", kind, None).unwrap().target == Target::Account;
        assert_eq!(Vec::from_iter(Kind::WORDS.iter().filter(is_on_accounts)), [&"profile", &"identity", &"account"]);
        assert!(rule("name", "profile", Some("record")).is_ok() && rule("name", "identity", Some("record")).is_err());
    }

    #[test]
    fn a_rule_cannot_be_named_like_a_counter() {
        assert!(rule("counters.posts", "post", None).is_err());
    }

    #[test]
    fn a_record_rule_covers_posts_and_profiles_but_a_post_rule_no_delete() {
        assert!(Kind::Record.covers(Kind::Profile) && !Kind::Record.covers(Kind::Label));
        assert!(Kind::Post.covers(Kind::of_record(POST, false)) && !Kind::Post.covers(Kind::of_record(POST, true)));
        assert_eq!(Kind::list([Kind::Record, Kind::Label]), "('post', 'profile', 'record', 'label')");
    }

    #[test]
    fn a_counter_counts_each_authors_events_by_default_and_is_named_as_in_sql() {
        let read = |name| Counter::read(name, [Some("post".into()), None, None, None]);
        let counter = read("posts_2").unwrap();
        assert_eq!((&*counter.key, &*counter.condition), ("did", "true"));
        assert!(["", "2posts", "Posts", "a b", "a'"].into_iter().all(|name| read(name).is_err()));
    }
}
