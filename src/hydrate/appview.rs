//! Gathers posts into batches for the AppView, since requests are the scarce thing.

use crate::job::Context;
use crate::locks::lock;
use crate::net::{Fault, MAX_POSTS_PER_REQUEST, ShownPost, Urgency};
use anyhow::Result;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout, timeout_at};
use url::Url;

/// A live post does not wait longer for the AppView: its PDS is asked instead.
const URGENT_PATIENCE: Duration = Duration::from_secs(2);
/// How long an AppView that keeps failing is left alone.
const REST: Duration = Duration::from_secs(10);
const FAILURES_BEFORE_REST: u32 = 3;

type Question = (String, oneshot::Sender<ShownPost>);

/// The queues need no bound, since each question comes from a task with a seat.
pub struct AppView {
    /// By urgency. `None` if batching is turned off.
    questions: Option<[mpsc::UnboundedSender<Question>; 2]>,
}

struct Asker {
    context: Arc<Context>,
    url: Url,
    /// Failures in a row, and the time of the last.
    failures: Mutex<(u32, Instant)>,
}

impl AppView {
    pub fn start(context: &Arc<Context>) -> Self {
        let start = |url: Url| {
            let asker =
                Arc::new(Asker { context: Arc::clone(context), url, failures: Mutex::new((0, Instant::now())) });
            [Urgency::Now, Urgency::Backlog].map(|urgency| {
                let (sender, questions) = mpsc::unbounded_channel();
                context.job.spawn(Arc::clone(&asker).gather(questions, urgency));
                sender
            })
        };
        Self { questions: context.net.settings.appview.clone().map(start) }
    }

    /// The post, if the AppView shows it and it matches its CID.
    pub async fn post(&self, uri: &str, urgency: Urgency) -> Option<ShownPost> {
        let (reply, answer) = oneshot::channel();
        self.questions.as_ref()?[urgency as usize].send((uri.to_owned(), reply)).ok()?;
        answer.await.ok()
    }
}

impl Asker {
    async fn gather(self: Arc<Self>, mut questions: mpsc::UnboundedReceiver<Question>, urgency: Urgency) -> Result<()> {
        let linger = Duration::from_millis(if urgency == Urgency::Now { 10 } else { 100 });
        while let Some(first) = questions.recv().await {
            let (mut batch, deadline) = (vec![first], Instant::now() + linger);
            while batch.len() < MAX_POSTS_PER_REQUEST
                && let Ok(Some(question)) = timeout_at(deadline, questions.recv()).await
            {
                batch.push(question);
            }
            let (failures, failed_at) = *lock(&self.failures);
            if failures < FAILURES_BEFORE_REST || failed_at.elapsed() > REST {
                self.context.job.spawn(Arc::clone(&self).ask(batch, urgency));
            }
        }
        Ok(())
    }

    /// A question that is dropped unanswered sends its task on to the PDS.
    async fn ask(self: Arc<Self>, batch: Vec<Question>, urgency: Urgency) -> Result<()> {
        let uris: Vec<&str> = batch.iter().map(|(uri, _)| uri.as_str()).collect();
        let request = self.context.net.posts(&self.url, &uris, urgency);
        let Ok(answer) = timeout(if urgency == Urgency::Now { URGENT_PATIENCE } else { Duration::MAX }, request).await
        else {
            return Ok(());
        };
        match answer {
            Ok(mut posts) => {
                lock(&self.failures).0 = 0;
                for (uri, reply) in batch {
                    // The task may have been cut off by the job's end.
                    let _ = posts.remove(&uri).map(|post| reply.send(post));
                }
            }
            Err(Fault::Throttled { .. }) => {}
            Err(fault) => {
                let mut failures = lock(&self.failures);
                *failures = (failures.0.saturating_add(1), Instant::now());
                if failures.0 == FAILURES_BEFORE_REST {
                    self.context
                        .job
                        .log
                        .warn(format_args!("the AppView is failing ({fault}); asking each post's PDS meanwhile"));
                }
            }
        }
        Ok(())
    }
}
