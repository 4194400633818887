//! Tells a Slack channel something.

use super::hosts::{Purpose, Urgency};
use super::http::{Request, origin_of};
use super::{Fault, Net};
use serde_json::{Value, json};
use std::time::Duration;
use url::Url;

/// Slack takes 50 blocks in a message, which leaves room for a last word.
pub const MOST_ITEMS: usize = 40;
pub const PAUSE_BETWEEN_MESSAGES: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(3);

impl Net {
    /// Sends one message, if a webhook is set. No item can become a link, a mention or formatting.
    pub async fn tell_slack(&self, items: &[String]) -> Result<(), Fault> {
        let Some(url) = self.settings.slack_webhook.as_ref().and_then(|url| Url::parse(url.expose()).ok()) else {
            return Ok(());
        };
        let escape = |text: &String| text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        let texts: Vec<String> = items.iter().map(escape).collect();
        let blocks: Vec<Value> = texts
            .iter()
            .map(|text| json!({ "type": "section", "text": { "type": "plain_text", "text": text, "emoji": false } }))
            .collect();
        let body = json!({
            "text": texts.join("\n"), "blocks": blocks, "mrkdwn": false, "unfurl_links": false, "unfurl_media": false,
        });
        let origin = origin_of(&url);
        let request = Request { post: Some(body.to_string()), ..Request::get(url, Purpose::Directory, Urgency::Now) };
        // Any part of the URL may be the secret, and an answer may quote it.
        Err(Fault::Failed(match tokio::time::timeout(PATIENCE, self.http.send(request)).await {
            Ok(Ok(_)) => return Ok(()),
            Ok(Err(Fault::Throttled { until, .. })) => {
                return Err(Fault::Throttled { host: "the webhook".into(), until });
            }
            Ok(Err(Fault::Answered { status: status @ (403 | 404 | 410), .. })) => {
                format!("the webhook answered HTTP {status}; it may have been revoked, or its channel archived")
            }
            Ok(Err(Fault::Answered { status, .. })) => format!("the webhook answered HTTP {status}"),
            Ok(Err(fault)) => fault.to_string().replace(&origin, "the webhook"),
            Err(_) => "the webhook timed out".into(),
        }))
    }
}
