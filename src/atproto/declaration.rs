//! A labeler's `app.bsky.labeler.service` record. Many real ones break the schema, so whatever can be read is kept.

use super::items;
use super::label_fields::GLOBAL_VALUES;
use super::report::older_reason;
use serde_json::Value;
use std::collections::HashSet;

pub const COLLECTION: &str = "app.bsky.labeler.service";

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Declaration {
    /// JSON, as declared.
    pub label_values: Option<String>,
    pub definitions: Vec<Definition>,
    pub values: Vec<String>,
    /// The reasons for which it takes reports. `None` is any.
    reason_types: Option<Vec<String>>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Definition {
    pub val: String,
    pub severity: Option<String>,
    pub blurs: Option<String>,
    pub default_setting: Option<String>,
    pub adult_only: Option<bool>,
    /// In English if there is such a locale, and otherwise in the first.
    pub name: Option<String>,
    pub description: Option<String>,
    /// JSON, as declared.
    pub locales: Option<String>,
}

impl Declaration {
    pub fn read(record: &Value) -> Self {
        let policies = &record["policies"];
        let mut seen = HashSet::new();
        let definitions = items(&policies["labelValueDefinitions"]).filter_map(Definition::read);
        Self {
            label_values: json(&policies["labelValues"]),
            definitions: definitions.filter(|definition| seen.insert(definition.val.clone())).collect(),
            values: items(&policies["labelValues"]).filter_map(text).collect(),
            reason_types: record["reasonTypes"].as_array().map(|reasons| reasons.iter().filter_map(text).collect()),
        }
    }

    /// Whether apps show a label of this value.
    pub fn shows(&self, val: &str) -> bool {
        let is_defined = self.definitions.iter().any(|definition| definition.val == val);
        GLOBAL_VALUES.contains(&val) || (is_defined && val.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'-')))
    }

    /// One of Ozone's finer reasons also passes if its older equivalent is declared.
    pub fn takes_reason(&self, reason: &str) -> bool {
        let older = older_reason(reason);
        self.reason_types.as_ref().is_none_or(|all| all.iter().any(|one| one == reason || Some(one) == older.as_ref()))
    }
}

impl Definition {
    fn read(value: &Value) -> Option<Self> {
        let locales = &value["locales"];
        let is_english =
            |locale: &&Value| locale["lang"].as_str().is_some_and(|lang| lang.split('-').next() == Some("en"));
        let locale = items(locales).find(is_english).unwrap_or(&locales[0]);
        Some(Self {
            val: text(&value["identifier"])?,
            severity: text(&value["severity"]),
            blurs: text(&value["blurs"]),
            default_setting: text(&value["defaultSetting"]),
            adult_only: value["adultOnly"].as_bool(),
            name: text(&locale["name"]),
            description: text(&locale["description"]),
            locales: json(locales),
        })
    }
}

fn text(value: &Value) -> Option<String> {
    value.as_str().map(str::to_owned)
}

fn json(value: &Value) -> Option<String> {
    (!value.is_null()).then(|| value.to_string())
}
