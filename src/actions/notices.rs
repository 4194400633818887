//! Tells Slack of the actions that were sent and the reports that came, beside the sending and at a pace that Slack accepts.

use super::pending::Pending;
use crate::atproto::datetime::Time;
use crate::atproto::report::Report;
use crate::engine::Context;
use crate::locks::lock;
use crate::net::slack::{MOST_ITEMS, PAUSE_BETWEEN_MESSAGES, REST_AFTER_FAULT, Undelivered, fitting};
use crate::store::deletions::Erasures;
use anyhow::Result;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::Notify;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

const EXCERPT_CHARACTERS: usize = 300;
/// A job that is ending waits this long, this many times, for a webhook that limits requests.
const LONGEST_LAST_WAIT: Duration = Duration::from_secs(2);
const LAST_WAITS: usize = 3;
const TIMEOUT_AFTER_A_STOP: Duration = Duration::from_millis(400);

/// What Slack is told of one action or report.
pub struct Notice {
    action: String,
    excerpt: String,
    quoted_subject: String,
}

impl Notice {
    /// The notice of an action that has been sent.
    pub fn of(pending: &Pending) -> Self {
        let Pending { rule, subject, action, value, excerpt, event_subject, .. } = pending;
        let value = value.as_ref().map(|value| format!(" {value}")).unwrap_or_default();
        let by = rule.as_ref().map_or("By hand".into(), |rule| format!("Rule {rule}"));
        Self::new(format!("{by}: {}{value} on {subject}", action.as_str()), excerpt.as_deref(), event_subject)
    }

    /// The notice of a report that our labeler has received.
    pub fn of_report(report: &Report) -> Self {
        let Report { subject, reason_type, reason, reported_by, .. } = report;
        let kind = if report.is_appeal() { "Appeal" } else { "Report" };
        let name = reason_type.rsplit('#').next().unwrap_or_default();
        Self::new(format!("{kind} from {reported_by}: {name} on {subject}"), reason.as_deref(), reported_by)
    }

    fn new(action: String, text: Option<&str>, quoted_subject: &str) -> Self {
        let words: Vec<&str> = text.unwrap_or_default().split_whitespace().collect();
        Self {
            action,
            excerpt: words.join(" ").chars().take(EXCERPT_CHARACTERS).collect(),
            quoted_subject: quoted_subject.into(),
        }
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

    fn is_empty(&self) -> bool {
        self.listed.is_empty() && self.more == 0
    }

    /// Drops its first items. The count of the rest is the last item.
    fn skip(&mut self, items: usize) {
        if items > self.listed.len() {
            self.more = 0;
        }
        self.listed.drain(..items.min(self.listed.len()));
    }
}

/// The task that sends notices.
pub struct Notices {
    context: Arc<Context>,
    waiting: Mutex<Message>,
    wake: Notify,
    ending: CancellationToken,
    task: Mutex<Option<JoinHandle<()>>>,
}

impl Notices {
    /// Starts the task, which runs until `end`.
    pub fn start(context: &Arc<Context>) -> Arc<Self> {
        let notices = Arc::new(Self {
            context: Arc::clone(context),
            waiting: Mutex::default(),
            wake: Notify::new(),
            ending: CancellationToken::new(),
            task: Mutex::default(),
        });
        *lock(&notices.task) = Some(context.job.spawn(Arc::clone(&notices).keep_sending()));
        notices
    }

    /// Queues notices, if a webhook is set.
    pub fn add(&self, listed: Vec<Notice>) {
        if self.context.net.slack.is_some() {
            lock(&self.waiting).append(Message { listed, more: 0 });
            self.wake.notify_one();
        }
    }

    /// Sends what is waiting at once, unless the webhook has just failed.
    pub async fn end(&self) {
        self.ending.cancel();
        let task = lock(&self.task).take();
        if let Some(task) = task {
            self.context.job.with_grace(TIMEOUT_AFTER_A_STOP, task).await;
        }
    }

    async fn keep_sending(self: Arc<Self>) -> Result<()> {
        let mut last_waits = 0;
        loop {
            let is_last = self.ending.is_cancelled();
            let message = std::mem::take(&mut *lock(&self.waiting));
            if message.is_empty() {
                if is_last {
                    return Ok(());
                }
                self.ending.run_until_cancelled(self.wake.notified()).await;
                continue;
            }
            let texts = self.texts_of(&message).await?;
            let rest = self.send(message, &texts).await;
            let pause = tokio::time::sleep(rest.unwrap_or_default().max(PAUSE_BETWEEN_MESSAGES));
            if self.ending.run_until_cancelled(pause).await.is_none()
                && let Some(rest) = rest
            {
                if rest > LONGEST_LAST_WAIT || last_waits == LAST_WAITS {
                    return Ok(());
                }
                last_waits += 1;
                tokio::time::sleep(rest).await;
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

    /// Sends as much as fits into one message, and puts the rest back. After a fault, says how long to wait.
    async fn send(&self, mut message: Message, texts: &[String]) -> Option<Duration> {
        let count = fitting(texts);
        let failure = self.context.net.slack.as_ref()?.tell(&texts[..count]).await.err();
        if failure.as_ref().is_none_or(|failure| failure.retry_at.is_none()) {
            message.skip(count);
        }
        {
            let mut waiting = lock(&self.waiting);
            message.append(std::mem::take(&mut waiting));
            *waiting = message;
        }
        let Undelivered { reason, retry_at } = failure?;
        let when = if retry_at.is_some() { " at once" } else { "" };
        self.context.job.note(format!("Slack could not be told of some actions{when}: {reason}"));
        Some(retry_at.map_or(REST_AFTER_FAULT, |time| time.since(Time::now())))
    }
}
