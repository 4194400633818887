//! Tells Slack of the actions that were sent, beside the sending and at a pace that Slack accepts.

use crate::atproto::datetime::Time;
use crate::job::Context;
use crate::locks::lock;
use crate::net::Fault;
use crate::net::slack::{Message, PAUSE_BETWEEN_MESSAGES};
use anyhow::Result;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::Notify;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

const REST_AFTER_FAULT: Duration = Duration::from_secs(30);
const PATIENCE_WHEN_STOPPED: Duration = Duration::from_millis(400);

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

    pub fn add(&self, notices: Vec<String>) {
        lock(&self.waiting).extend(notices);
        self.wake.notify_one();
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
            if message.is_empty() {
                if is_last {
                    return Ok(());
                }
                self.ending.run_until_cancelled(self.wake.notified()).await;
                continue;
            }
            let rest = self.tell(message).await;
            let pause = tokio::time::sleep(rest.unwrap_or_default().max(PAUSE_BETWEEN_MESSAGES));
            if self.ending.run_until_cancelled(pause).await.is_none() && (is_last || rest.is_some()) {
                return Ok(());
            }
        }
    }

    /// After a fault, says how long to leave the webhook alone.
    async fn tell(&self, mut message: Message) -> Option<Duration> {
        let fault = self.context.net.tell_slack(&message).await.err()?;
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
