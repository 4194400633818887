//! Rules and counters as their users write them.

use crate::atproto::excerpt;
use crate::atproto::subject::{POST, PROFILE};
use anyhow::{Context, Result, bail, ensure};

macro_rules! words {
    ($name:ident, $what:literal: $($variant:ident $word:literal),*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum $name { $($variant),* }

        impl $name {
            pub const WORDS: &[&str] = &[$($word),*];

            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word),* }
            }

            pub fn parse(text: &str) -> Result<Self> {
                match text.trim().to_ascii_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)*
                    "" => bail!("{0} is missing; give {0} := one of {1}", $what, Self::WORDS.join(", ")),
                    _ => bail!("{} must be one of {}, not {}", $what, Self::WORDS.join(", "), excerpt(text)),
                }
            }
        }
    };
}

words!(Kind, "kind": Post "post", Profile "profile", Record "record", Identity "identity", Account "account", Label "label", Ozone "ozone");
words!(Action, "action": Flag "flag", Label "label", Unlabel "unlabel", Tag "tag", Report "report", Escalate "escalate", Acknowledge "acknowledge", Takedown "takedown");
words!(Target, "target": Record "record", Account "account");
words!(Mode, "mode": Shadow "shadow", Live "live");

const REASONS: [&str; 6] = ["spam", "violation", "misleading", "sexual", "rude", "other"];

impl Kind {
    /// An event has the narrowest kind that fits, and a record rule takes posts and profiles too.
    pub fn of_record(collection: &str, is_deleted: bool) -> Self {
        match collection {
            POST if !is_deleted => Self::Post,
            PROFILE if !is_deleted => Self::Profile,
            _ => Self::Record,
        }
    }

    pub fn covered(self) -> Vec<Self> {
        if self == Self::Record { vec![Self::Post, Self::Profile, Self::Record] } else { vec![self] }
    }

    /// The kinds that these cover, as a list for `IN`.
    pub fn list(kinds: impl IntoIterator<Item = Self>) -> String {
        let words: Vec<&str> = kinds.into_iter().flat_map(Self::covered).map(Self::as_str).collect();
        format!("('{}')", words.join("', '"))
    }
}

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
    pub const FIELDS: [&str; 8] = ["kind", "condition", "action", "value", "target", "mode", "comment", "notify"];

    /// `fields` are those that `FIELDS` names.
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
        let value = value.map(|value| {
            let reason = REASONS
                .into_iter()
                .find(|reason| action == Action::Report && reason.eq_ignore_ascii_case(value.trim()));
            reason.unwrap_or(value.trim()).to_owned()
        });
        match (action, &value) {
            (Action::Flag | Action::Label | Action::Unlabel | Action::Tag, None) => {
                bail!("the action {} needs a value, such as value := 'spam'", action.as_str())
            }
            (Action::Label, Some(value)) if matches!(value.as_str(), "!takedown" | "!suspend") => {
                bail!("the label {value} hides its subject, so use action := 'takedown', which has a quota of its own")
            }
            (Action::Label | Action::Unlabel, Some(value)) => ensure!(
                value.len() <= 128 && !value.contains([' ', ',', ';', '\'', '"']),
                "Ozone refuses the label {}: it may have 128 bytes, and no space, comma, semicolon or quote",
                excerpt(value)
            ),
            (Action::Report, Some(value)) => ensure!(
                value.contains('#') || REASONS.contains(&value.as_str()),
                "a report's value is its reason: {}, or a full name such as tools.ozone.report.defs#reasonMisleadingScam. Put words in comment",
                REASONS.join(", ")
            ),
            _ => {}
        }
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

/// Ozone's name for a report's reason.
pub fn reason_type(value: Option<&str>) -> String {
    match value.unwrap_or("other") {
        full if full.contains('#') => full.to_owned(),
        word => format!(
            "com.atproto.moderation.defs#reason{}",
            word.chars().take(1).flat_map(char::to_uppercase).chain(word.chars().skip(1)).collect::<String>()
        ),
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Counter {
    pub name: String,
    pub kind: Kind,
    pub key: String,
    pub condition: String,
    pub count_distinct: Option<String>,
}

impl Counter {
    pub const FIELDS: [&str; 4] = ["kind", "key", "condition", "count_distinct"];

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
}
