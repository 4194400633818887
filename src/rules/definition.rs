//! Rules and counters as their users write them: in a call's arguments, a file or a table's row.

use crate::actions::Action;
use crate::atproto::excerpt;
use crate::atproto::subject::{POST, PROFILE};
use crate::config::Span;
use crate::engine::Name;
use crate::words::words;
use anyhow::{Context, Result, anyhow, ensure};
use serde_json::{Map, Value, json};

/// A definition by the names of its arguments.
pub type Fields = Map<String, Value>;

const MOST_ACTIONS: usize = 16;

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
    /// Whether a rule's actions are only written down, or carried out; or the rule does not run.
    Mode, "mode": Shadow "shadow", Live "live", Off "off"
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

    /// The job that brings such events.
    pub fn job(self) -> Name {
        match self {
            Self::Label => Name::Capture,
            Self::Ozone => Name::OzoneSync,
            Self::Report => Name::Serve,
            _ => Name::Watch,
        }
    }

    fn has_no_record(self) -> bool {
        matches!(self, Self::Identity | Self::Account)
    }

    fn usual_target(self) -> Target {
        if self.has_no_record() || self == Self::Profile { Target::Account } else { Target::Record }
    }
}

/// An error in one field, so that a file's error can name its line.
#[derive(Debug, thiserror::Error)]
#[error("{1:#}")]
pub struct InField(pub &'static str, pub anyhow::Error);

/// A field's value as text. A blank one counts as not given.
fn text_of(fields: &Fields, name: &'static str) -> Result<Option<String>> {
    Ok(match fields.get(name).unwrap_or(&Value::Null) {
        Value::Null => None,
        Value::String(text) => Some(text.clone()).filter(|text| !text.trim().is_empty()),
        Value::Array(_) | Value::Object(_) => Err(InField(name, anyhow!("{name} takes one value, not a list")))?,
        plain => Some(plain.to_string()),
    })
}

fn read<T>(fields: &Fields, name: &'static str, parse: impl FnOnce(Option<&str>) -> Result<T>) -> Result<T> {
    Ok(parse(text_of(fields, name)?.as_deref()).map_err(|why| InField(name, why))?)
}

fn span(fields: &Fields, name: &'static str) -> Result<Option<Span>> {
    read(fields, name, |text| text.map(|text| Span::parse(name, text)).transpose())
}

fn without_nulls(object: Value) -> Fields {
    let Value::Object(mut fields) = object else { return Fields::new() };
    fields.retain(|_, value| !value.is_null());
    fields
}

/// One of the things that a rule does on a match.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RuleAction {
    pub action: Action,
    pub value: Option<String>,
    pub target: Target,
    pub expires: Option<Span>,
}

impl RuleAction {
    pub const FIELDS: [&str; 4] = ["action", "value", "target", "expires"];

    fn read(fields: &Fields, kind: Kind) -> Result<Self> {
        let action = read(fields, "action", |text| Action::parse_given(text.unwrap_or_default()))?;
        let target = read(fields, "target", |text| {
            let target = text.map_or(Ok(kind.usual_target()), Target::parse)?;
            ensure!(
                !kind.has_no_record() || target == Target::Account,
                "an event of the kind {} has no record, so target must be account",
                kind.as_str()
            );
            Ok(target)
        })?;
        let (value, expires) = (read(fields, "value", |text| action.read_value(text))?, span(fields, "expires")?);
        action.check_expiry(expires.is_some()).map_err(|why| InField("expires", why))?;
        Ok(Self { action, value, target, expires })
    }

    /// Reads `actions`. The rule's own `target` and `expires` stand for those that an action leaves out.
    fn read_all(rule: &Fields, listed: &Value, kind: Kind) -> Result<Vec<Self>> {
        const FORM: &str =
            "actions must be a list of 1 to 16, such as [{action: 'label', value: 'spam'}, {action: 'report'}]";
        ensure!(
            text_of(rule, "action")?.or(text_of(rule, "value")?).is_none(),
            "give action and value, or a list of actions, but not both"
        );
        let parsed = listed.as_str().and_then(|json| serde_json::from_str::<Value>(json).ok());
        let listed = parsed.as_ref().unwrap_or(listed).as_array();
        let (mut all, expires) = (Vec::<Self>::new(), span(rule, "expires")?);
        for item in listed.filter(|items| (1..=MOST_ACTIONS).contains(&items.len())).context(FORM)? {
            let mut fields = without_nulls(item.is_object().then(|| item.clone()).context(FORM)?);
            if let Some(unknown) = fields.keys().find(|name| !Self::FIELDS.contains(&name.as_str())) {
                anyhow::bail!("an action has no {}; it takes {}", excerpt(unknown), Self::FIELDS.join(", "));
            }
            fields.entry("target").or_insert(json!(text_of(rule, "target")?));
            let mut one = Self::read(&fields, kind).map_err(|why| anyhow!("action {}: {why}", all.len() + 1))?;
            one.expires = one.expires.or(expires.filter(|_| one.action.check_expiry(true).is_ok()));
            let is_same =
                |other: &Self| (other.action, &other.value, other.target) == (one.action, &one.value, one.target);
            ensure!(!all.iter().any(is_same), "action {} repeats an earlier one", all.len() + 1);
            all.push(one);
        }
        all[0].action.check_expiry(expires.is_some() && all.iter().all(|one| one.expires.is_none()))?;
        Ok(all)
    }

    pub fn fields(&self, kind: Kind) -> Fields {
        without_nulls(json!({
            "action": self.action.as_str(),
            "value": self.value,
            "target": (self.target != kind.usual_target()).then(|| self.target.as_str()),
            "expires": self.expires.map(|span| span.to_string()),
        }))
    }
}

/// A row of `rules`, with its defaults filled in.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rule {
    pub name: String,
    pub kind: Kind,
    pub condition: String,
    /// Never empty.
    pub actions: Vec<RuleAction>,
    pub mode: Mode,
    pub comment: Option<String>,
    pub explanation: Option<String>,
    pub quota: Option<i64>,
    pub notify: bool,
}

impl Rule {
    /// The arguments that define one.
    pub const FIELDS: [&str; 12] = [
        "kind",
        "condition",
        "action",
        "value",
        "target",
        "expires",
        "actions",
        "mode",
        "comment",
        "explanation",
        "quota",
        "notify",
    ];

    /// Checks all but the SQL.
    pub fn read(name: &str, fields: &Fields) -> Result<Self> {
        ensure!(!name.trim().is_empty() && name.len() <= 200, "a rule needs a name, of up to 200 bytes");
        ensure!(
            !name.trim().starts_with("counters."),
            "a rule's name cannot start with counters., which marks a counter in rule_errors"
        );
        let kind = read(fields, "kind", |text| Kind::parse(text.unwrap_or_default()))?;
        let actions = match fields.get("actions").filter(|listed| !listed.is_null()) {
            Some(listed) => RuleAction::read_all(fields, listed, kind).map_err(|why| InField("actions", why))?,
            None => vec![RuleAction::read(fields, kind)?],
        };
        let quota = |text: &str| {
            let number = text.trim().parse().ok().filter(|number| *number >= 0);
            number.with_context(|| format!("quota must be a number of actions a day, not {}", excerpt(text)))
        };
        Ok(Self {
            name: name.trim().to_owned(),
            kind,
            condition: text_of(fields, "condition")?
                .context("a rule needs a condition, such as condition := $$ contains(text, 'free coins') $$")?,
            actions,
            mode: read(fields, "mode", |text| text.map_or(Ok(Mode::Shadow), Mode::parse))?,
            comment: text_of(fields, "comment")?,
            explanation: text_of(fields, "explanation")?,
            quota: read(fields, "quota", |text| text.map(quota).transpose())?,
            notify: read(fields, "notify", |text| {
                text.unwrap_or("true").parse().context("notify must be true or false")
            })?,
        })
    }

    /// What `read` makes this rule from. Its `mode` is always there, as a reader of a file looks for it.
    pub fn fields(&self) -> Fields {
        let mut fields = without_nulls(json!({
            "kind": self.kind.as_str(),
            "mode": self.mode.as_str(),
            "comment": self.comment,
            "condition": self.condition,
            "explanation": self.explanation,
            "quota": self.quota,
            "notify": (!self.notify).then_some(false),
        }));
        match &self.actions[..] {
            [only] => fields.extend(only.fields(self.kind)),
            all => fields.extend([("actions".into(), all.iter().map(|one| one.fields(self.kind)).collect())]),
        }
        fields
    }

    /// The fields of a rule after `changes`, in which a NULL goes back to the default.
    pub fn altered(mut fields: Fields, changes: &Fields) -> Result<Fields> {
        // Another kind has another usual target, and must not move an action from a record to its author.
        if let (true, Ok(kind)) =
            (changes.contains_key("kind"), read(&fields, "kind", |text| Kind::parse(text.unwrap_or_default())))
        {
            fields.entry("target").or_insert(kind.usual_target().as_str().into());
        }
        if changes.contains_key("actions") {
            fields.retain(|name, _| !RuleAction::FIELDS.contains(&name.as_str()));
        } else if let Some(Value::Array(actions)) = fields.get_mut("actions") {
            ensure!(
                !changes.contains_key("action") && !changes.contains_key("value"),
                "the rule has several actions, so give them all anew with actions := […]"
            );
            for own in actions.iter_mut().filter_map(Value::as_object_mut) {
                own.retain(|name, _| !changes.contains_key(name));
            }
        }
        fields.extend(changes.clone());
        Ok(fields)
    }

    /// The action that a backtest scores: the first label or takedown, or else the first of all.
    pub fn main_action(&self) -> &RuleAction {
        let is_verdict = |one: &&RuleAction| matches!(one.action, Action::Label | Action::Takedown);
        self.actions.iter().find(is_verdict).unwrap_or(&self.actions[0])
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
    pub over_last: Option<Span>,
}

impl Counter {
    /// The arguments that define one.
    pub const FIELDS: [&str; 5] = ["kind", "key", "condition", "count_distinct", "over_last"];

    /// Checks all but the SQL.
    pub fn read(name: &str, fields: &Fields) -> Result<Self> {
        ensure!(
            name.starts_with(|first: char| first.is_ascii_lowercase())
                && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_')),
            "a counter's name is written in conditions, so it may hold only lower-case letters, digits and underscores, and starts with a letter; not {}",
            excerpt(name)
        );
        Ok(Self {
            name: name.to_owned(),
            kind: read(fields, "kind", |text| Kind::parse(text.unwrap_or_default()))?,
            key: text_of(fields, "key")?.unwrap_or("did".into()),
            condition: text_of(fields, "condition")?.unwrap_or("true".into()),
            count_distinct: text_of(fields, "count_distinct")?,
            over_last: span(fields, "over_last")?,
        })
    }

    /// What `read` makes this counter from.
    pub fn fields(&self) -> Fields {
        without_nulls(json!({
            "kind": self.kind.as_str(),
            "key": self.key,
            "condition": self.condition,
            "count_distinct": self.count_distinct,
            "over_last": self.over_last.map(|span| span.to_string()),
        }))
    }

    /// Its name in `rule_errors`.
    pub fn error_name(&self) -> String {
        format!("counters.{}", self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rule(name: &str, more: Value) -> Result<Rule> {
        let mut fields =
            without_nulls(json!({ "kind": "post", "condition": "true", "action": "flag", "value": " seen " }));
        fields.extend(more.as_object().unwrap().clone());
        Rule::read(name, &fields)
    }

    fn with_actions(actions: Value, expires: Option<&str>) -> Result<Rule> {
        rule("name", json!({ "action": null, "value": null, "actions": actions, "expires": expires }))
    }

    #[test]
    fn a_rule_is_in_shadow_mode_and_notifies_unless_it_says_otherwise() {
        let rule = rule(" name ", json!({ "kind": " Post", "mode": " " })).unwrap();
        assert_eq!((&*rule.name, rule.actions[0].value.as_deref()), ("name", Some("seen")));
        assert_eq!((rule.kind, rule.mode, rule.notify), (Kind::Post, Mode::Shadow, true));
    }

    #[test]
    fn the_usual_target_follows_the_kind() {
        let is_on_accounts =
            |kind: &&&str| rule("name", json!({ "kind": kind })).unwrap().actions[0].target == Target::Account;
        assert_eq!(Vec::from_iter(Kind::WORDS.iter().filter(is_on_accounts)), [&"profile", &"identity", &"account"]);
        let on_record = |kind| rule("name", json!({ "kind": kind, "target": "record" }));
        assert!(on_record("profile").is_ok() && on_record("identity").is_err());
    }

    #[test]
    fn a_rule_cannot_be_named_like_a_counter() {
        assert!(rule("counters.posts", json!({})).is_err());
    }

    #[test]
    fn a_rules_expiry_goes_to_those_of_its_actions_that_can_expire() {
        let actions = json!([{ "action": "report" }, { "action": "label", "value": "a" }, { "action": "takedown", "expires": "1h" }]);
        let rule = with_actions(actions, Some("2 days")).unwrap();
        let expiries = Vec::from_iter(rule.actions.iter().map(|one| one.expires.map(|span| span.to_string())));
        assert_eq!(expiries, [None, Some("2 days".into()), Some("1 hour".into())]);
        assert_eq!(
            (Rule::read("name", &rule.fields()).unwrap(), rule.main_action().action),
            (rule.clone(), Action::Label)
        );
    }

    #[test]
    fn a_slip_in_a_list_of_actions_is_named() {
        for (actions, expires, words) in [
            (json!([]), None, "must be a list"),
            (json!([{ "action": "label", "valu": "a" }]), None, "has no \"valu\""),
            (json!([{ "action": "report" }, { "action": "label" }]), None, "action 2: the action label needs a value"),
            (json!([{ "action": "report" }, { "action": "report" }]), None, "repeats"),
            (json!([{ "action": "report" }]), Some("1 day"), "can expire"),
        ] {
            assert!(with_actions(actions, expires).unwrap_err().to_string().contains(words), "{words}");
        }
    }

    #[test]
    fn altering_changes_only_what_is_named() {
        let before =
            with_actions(json!([{ "action": "label", "value": "a", "expires": "1h" }, { "action": "report" }]), None);
        let alter = |changes: Value| {
            Rule::read("name", &Rule::altered(before.as_ref().unwrap().fields(), changes.as_object().unwrap())?)
        };
        assert_eq!(alter(json!({ "mode": "live" })).unwrap(), Rule { mode: Mode::Live, ..alter(json!({})).unwrap() });
        assert_eq!(alter(json!({ "expires": null })).unwrap().actions[0].expires, None);
        assert!(alter(json!({ "value": "b" })).is_err());
    }

    #[test]
    fn a_record_rule_covers_posts_and_profiles_but_a_post_rule_no_delete() {
        assert!(Kind::Record.covers(Kind::Profile) && !Kind::Record.covers(Kind::Label));
        assert!(Kind::Post.covers(Kind::of_record(POST, false)) && !Kind::Post.covers(Kind::of_record(POST, true)));
        assert_eq!(Kind::list([Kind::Record, Kind::Label]), "('post', 'profile', 'record', 'label')");
    }

    #[test]
    fn a_counter_counts_each_authors_events_by_default_and_is_named_as_in_sql() {
        let read = |name| Counter::read(name, &without_nulls(json!({ "kind": "post" })));
        let counter = read("posts_2").unwrap();
        assert_eq!((&*counter.key, &*counter.condition), ("did", "true"));
        assert!(["", "2posts", "Posts", "a b", "a'"].into_iter().all(|name| read(name).is_err()));
    }
}
