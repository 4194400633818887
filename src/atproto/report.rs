//! A report or an appeal, as `createReport` takes it.

use super::Invalid;
use super::cid::Cid;
use super::syntax::{Actor, AtUri, Did, is_nsid};
use serde_json::{Value, json};
use unicode_segmentation::UnicodeSegmentation;

pub const CREATE_REPORT: &str = "com.atproto.moderation.createReport";
const REPO_REF: &str = "com.atproto.admin.defs#repoRef";
const STRONG_REF: &str = "com.atproto.repo.strongRef";
const APPEALS: [&str; 2] = ["com.atproto.moderation.defs#reasonAppeal", "tools.ozone.report.defs#reasonAppeal"];
const MAX_REASON_GRAPHEMES: usize = 2000;
const MAX_REASON_BYTES: usize = 20_000;

#[derive(Debug, Clone)]
pub struct Report {
    /// A DID, or a record's URI.
    pub subject: String,
    pub cid: Option<String>,
    pub reason_type: String,
    pub reason: Option<String>,
    pub reported_by: String,
}

/// The reference to the version `cid` of a record, or else to an account.
pub fn subject_reference(subject: &str, cid: Option<&str>) -> Value {
    match cid {
        Some(cid) => json!({ "$type": STRONG_REF, "uri": subject, "cid": cid }),
        None => json!({ "$type": REPO_REF, "did": subject }),
    }
}

impl Report {
    /// Reads the input of `createReport`. Its errors quote none of it.
    pub fn read(input: &Value, reported_by: &Did) -> Result<Self, Invalid> {
        let is_token = |text: &&str| {
            let is_name = |name: &str| name.len() <= 100 && name.bytes().all(|byte| byte.is_ascii_alphanumeric());
            text.split_once('#').is_some_and(|(nsid, name)| is_nsid(nsid) && is_name(name))
        };
        let reason_type = (input["reasonType"].as_str().filter(is_token))
            .ok_or_else(|| Invalid::new("reasonType must be a name such as com.atproto.moderation.defs#reasonSpam"))?;
        let reason = match &input["reason"] {
            Value::Null => None,
            Value::String(text)
                if text.len() <= MAX_REASON_BYTES && text.graphemes(true).count() <= MAX_REASON_GRAPHEMES =>
            {
                Some(text.clone())
            }
            _ => {
                return Err(Invalid(format!(
                    "reason must be text of up to {MAX_REASON_GRAPHEMES} graphemes and {MAX_REASON_BYTES} bytes"
                )));
            }
        };
        let (subject, cid) = read_subject(&input["subject"]).ok_or_else(|| {
            Invalid::new("subject must be a repoRef with a DID, or a strongRef with a record's URI by DID and its CID")
        })?;
        Ok(Self { subject, cid, reason_type: reason_type.to_owned(), reason, reported_by: reported_by.to_string() })
    }

    pub fn is_appeal(&self) -> bool {
        APPEALS.contains(&self.reason_type.as_str())
    }
}

fn read_subject(subject: &Value) -> Option<(String, Option<String>)> {
    match subject["$type"].as_str()?.trim_end_matches("#main") {
        REPO_REF => Some((Did::parse(subject["did"].as_str()?).ok()?.to_string(), None)),
        STRONG_REF => {
            let (uri, cid) = (subject["uri"].as_str()?, subject["cid"].as_str()?);
            let is_record = matches!(AtUri::parse(uri), Ok(AtUri { actor: Actor::Did(_), rkey: Some(_), .. }));
            (is_record && Cid::parse(cid).is_ok()).then(|| (uri.to_owned(), Some(cid.to_owned())))
        }
        _ => None,
    }
}

/// The reason of `com.atproto.moderation.defs` that one of `tools.ozone.report.defs` falls under.
pub fn older_reason(reason: &str) -> Option<String> {
    let name = reason.strip_prefix("tools.ozone.report.defs#reason")?;
    let older = match name {
        "MisleadingSpam" => "Spam",
        _ if name.starts_with("Harassment") => "Rude",
        _ => ["Appeal", "Other", "Sexual", "Misleading"]
            .into_iter()
            .find(|group| name.starts_with(group))
            .unwrap_or("Violation"),
    };
    Some(format!("com.atproto.moderation.defs#reason{older}"))
}
