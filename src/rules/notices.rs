//! Tells Slack of the actions that were sent, beside the sending and at a pace that Slack accepts.

use super::pending::Pending;
use crate::atproto::datetime::Time;
use crate::job::Context;
use crate::locks::lock;
use crate::net::Fault;
use crate::net::slack::{MOST_ITEMS, PAUSE_BETWEEN_MESSAGES};
use crate::store::deletions::Erasures;
use anyhow::Result;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::Notify;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

const REST_AFTER_FAULT: Duration = Duration::from_secs(30);
const PATIENCE_WHEN_STOPPED: Duration = Duration::from_millis(400);

pub struct Notice {
    action: String,
    excerpt: String,
    quoted_subject: String,
}

impl Notice {
    pub fn of(pending: &Pending) -> Self {
        let Pending { rule, subject, action, value, excerpt, event_subject, .. } = pending;
        let value = value.as_ref().map(|value| format!(" {value}")).unwrap_or_default();
        let words: Vec<&str> = excerpt.as_deref().unwrap_or_default().split_whitespace().collect();
        let action = format!("Rule {rule}: {}{value} on {subject}", action.as_str());
        Self { action, excerpt: words.join(" "), quoted_subject: event_subject.clone() }
    }

    /// Captured text is kept to one line and marked, so that it cannot pass for another action.
    fn text(&self, erasures: &Erasures) -> String {
        match self.excerpt.is_empty() || erasures.cover(&self.quoted_subject) {
            true => self.action.clone(),
            false => format!("{}\nText: {}", self.action, self.excerpt),
        }
    }
}

/// Lists the first notices, and counts the rest.
#[derive(Default)]
struct Message {
    listed: Vec<Notice>,
    more: usize,
}

impl Message {
    fn append(&mut self, later: Self) {
        self.listed.extend(later.listed);
        self.more += later.more + self.listed.len().saturating_sub(MOST_ITEMS);
        self.listed.truncate(MOST_ITEMS);
    }
}

pub struct Notices {
    context: Arc<Context>,
    waiting: Mutex<Message>,
    wake: Notify,
    ending: CancellationToken,
    teller: Mutex<Option<JoinHandle<()>>>,
}

impl Notices {
    pub fn start(context: &Arc<Context>) -> Arc<Self> {
        let notices = Arc::new(Self {
            context: Arc::clone(context),
            waiting: Mutex::default(),
            wake: Notify::new(),
            ending: CancellationToken::new(),
            teller: Mutex::default(),
        });
        *lock(&notices.teller) = Some(context.job.spawn(Arc::clone(&notices).keep_telling()));
        notices
    }

    pub fn add(&self, listed: Vec<Notice>) {
        if self.context.net.settings.slack_webhook.is_some() {
            lock(&self.waiting).append(Message { listed, more: 0 });
            self.wake.notify_one();
        }
    }

    /// Sends what is waiting at once, unless the webhook has just failed.
    pub async fn end(&self) {
        self.ending.cancel();
        let teller = lock(&self.teller).take();
        if let Some(teller) = teller {
            self.context.job.with_grace(PATIENCE_WHEN_STOPPED, teller).await;
        }
    }

    async fn keep_telling(self: Arc<Self>) -> Result<()> {
        loop {
            let is_last = self.ending.is_cancelled();
            let message = std::mem::take(&mut *lock(&self.waiting));
            if message.listed.is_empty() {
                if is_last {
                    return Ok(());
                }
                self.ending.run_until_cancelled(self.wake.notified()).await;
                continue;
            }
            let texts = self.texts_of(&message).await?;
            let rest = self.tell(message, &texts).await;
            let pause = tokio::time::sleep(rest.unwrap_or_default().max(PAUSE_BETWEEN_MESSAGES));
            if self.ending.run_until_cancelled(pause).await.is_none() && (is_last || rest.is_some()) {
                return Ok(());
            }
        }
    }

    /// Something may have been forgotten while the message waited.
    async fn texts_of(&self, message: &Message) -> Result<Vec<String>> {
        let quoted: Vec<String> = message.listed.iter().map(|notice| notice.quoted_subject.clone()).collect();
        let erasures = self.context.store.read(move |db| Erasures::of(db, quoted.iter().map(String::as_str))).await?;
        let rest = (message.more > 0).then(|| format!("And {} more.", message.more));
        Ok(message.listed.iter().map(|notice| notice.text(&erasures)).chain(rest).collect())
    }

    /// After a fault, says how long to leave the webhook alone.
    async fn tell(&self, mut message: Message, texts: &[String]) -> Option<Duration> {
        let fault = self.context.net.tell_slack(texts).await.err()?;
        let Fault::Throttled { until, .. } = fault else {
            // It may have come after the message was posted, so a second try could repeat that.
            self.context.job.note(format!("Slack could not be told of some actions: {fault}"));
            return Some(REST_AFTER_FAULT);
        };
        self.context.job.note("Slack could not be told of some actions at once: the webhook limits requests".into());
        let mut waiting = lock(&self.waiting);
        message.append(std::mem::take(&mut waiting));
        *waiting = message;
        Some(until.since(Time::now()))
    }
}
