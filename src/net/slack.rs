//! Tells a Slack channel something.

use super::Urgency;
use super::hosts::Purpose;
use super::http::{Http, Request};
use super::{Fault, origin_of};
use crate::atproto::datetime::Time;
use serde_json::{Value, json};
use std::sync::Arc;
use std::time::Duration;
use url::Url;

/// Slack takes 50 blocks in a message, which leaves room for a last word.
pub const MOST_ITEMS: usize = 40;
pub const PAUSE_BETWEEN_MESSAGES: Duration = Duration::from_secs(1);
pub const REST_AFTER_FAULT: Duration = Duration::from_secs(30);
const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_BODY_BYTES: usize = 16_000;
const MAX_SECTION_CHARACTERS: usize = 3_000;
/// A body holds each item twice, and must have room for one.
const MAX_SECTION_BYTES: usize = 7_800;

/// A message that was not delivered, or may not have been.
pub struct Undelivered {
    pub reason: String,
    /// When to send it again. `None` if it may have been posted, or would be refused again.
    pub retry_at: Option<Time>,
}

/// How many of the first items fit into one message. That is at least one.
pub fn fitting(items: &[String]) -> usize {
    1 + (2..=items.len()).take_while(|count| body_of(&items[..*count]).len() <= MAX_BODY_BYTES).count()
}

/// No item can become a link, a mention or formatting.
fn body_of(items: &[String]) -> String {
    let texts: Vec<String> = items.iter().map(|item| section_of(item)).collect();
    let blocks: Vec<Value> = texts
        .iter()
        .map(|text| json!({ "type": "section", "text": { "type": "plain_text", "text": text, "emoji": false } }))
        .collect();
    let body = json!({
        "text": texts.join("\n"), "blocks": blocks, "mrkdwn": false, "unfurl_links": false, "unfurl_media": false,
    });
    body.to_string()
}

/// Escapes an item, and cuts it if it is too long for a section.
fn section_of(item: &str) -> String {
    let (mut section, mut characters, mut bytes) = (String::new(), 0, 0);
    for character in item.chars() {
        let mut buffer = [0; 4];
        let escaped = match character {
            '&' => "&amp;",
            '<' => "&lt;",
            '>' => "&gt;",
            _ => character.encode_utf8(&mut buffer),
        };
        characters += escaped.chars().count();
        bytes += match character {
            '\0'..' ' => r"\u0000".len(),
            '"' | '\\' => 2,
            _ => escaped.len(),
        };
        if characters >= MAX_SECTION_CHARACTERS || bytes > MAX_SECTION_BYTES {
            return section + "…";
        }
        section.push_str(escaped);
    }
    section
}

/// A channel's webhook.
#[derive(Clone)]
pub struct Slack {
    pub(super) http: Arc<Http>,
    pub(super) webhook: Url,
}

impl Slack {
    /// Sends one message.
    pub async fn tell(&self, items: &[String]) -> Result<(), Undelivered> {
        let url = self.webhook.clone();
        let origin = origin_of(&url);
        let request = Request { post: Some(body_of(items)), ..Request::get(url, Purpose::Directory, Urgency::Now) };
        // Any part of the URL may be the secret, and an answer may quote it.
        let (reason, retry_at) = match tokio::time::timeout(TIMEOUT, self.http.send(request)).await {
            Ok(Ok(_)) => return Ok(()),
            Ok(Err(Fault::Throttled { until, .. })) => ("the webhook limits requests".into(), Some(until)),
            Ok(Err(Fault::Answered { status: status @ (403 | 404 | 410), .. })) => {
                (format!("the webhook answered HTTP {status}; it may have been revoked, or its channel archived"), None)
            }
            Ok(Err(Fault::Answered { status, .. })) => {
                // These two come from Slack itself. A gateway's error may follow a message that was posted.
                let retry_at = matches!(status, 500 | 503).then(|| Time::now().plus(REST_AFTER_FAULT));
                (format!("the webhook answered HTTP {status}"), retry_at)
            }
            Ok(Err(fault)) => (fault.to_string().replace(&origin, "the webhook"), None),
            Err(_) => ("the webhook timed out".into(), None),
        };
        Err(Undelivered { reason, retry_at })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_one_item_fits_a_section_and_a_message() {
        for character in ["a", "&", "\"", "\u{1}", "é", "🦋"] {
            let item = character.repeat(20_000);
            let section = section_of(&item);
            assert!((1_000..=MAX_SECTION_CHARACTERS).contains(&section.chars().count()), "{character}");
            assert!(section.ends_with(&format!("{}…", section_of(character))), "{character}");
            assert!(body_of(&[item]).len() <= MAX_BODY_BYTES, "{character}");
        }
    }
}
