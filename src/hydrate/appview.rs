//! Gathers posts into batches for the AppView, since requests are the scarce thing.

use crate::engine::Context;
use crate::engine::batch::{self, Limits};
use crate::locks::lock;
use crate::net::{AppView, Fault, MAX_POSTS_PER_REQUEST, ShownPost, Urgency};
use anyhow::Result;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::{mpsc, oneshot};

/// A live post does not wait longer for the AppView: its PDS is asked instead.
const URGENT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long an AppView that keeps failing is left alone.
const REST: Duration = Duration::from_secs(10);
const FAILURES_BEFORE_REST: u32 = 3;

struct Question(String, oneshot::Sender<ShownPost>);

impl batch::Item for Question {}

/// The queues need no bound, since each question comes from a task with a permit.
pub struct PostBatches {
    /// By urgency. `None` if there is no AppView.
    questions: Option<[mpsc::UnboundedSender<Question>; 3]>,
}

struct Asker {
    appview: AppView,
    /// Failures in a row, and the time of the last.
    failures: Mutex<(u32, Instant)>,
}

impl PostBatches {
    pub fn start(context: &Context) -> Self {
        let start = |appview| {
            let asker = Arc::new(Asker { appview, failures: Mutex::new((0, Instant::now())) });
            [(Urgency::Now, 10), (Urgency::Backlog, 100), (Urgency::Last, 100)].map(|(urgency, millis)| {
                let (sender, mut questions) = mpsc::unbounded_channel();
                let (asker, job, wait) = (Arc::clone(&asker), Arc::clone(&context.job), Duration::from_millis(millis));
                let limits =
                    move || Limits { most: MAX_POSTS_PER_REQUEST, longest: wait, pause: wait, urgent_spacing: wait };
                let questions =
                    futures_util::stream::poll_fn(move |context| questions.poll_recv(context).map(|next| next.map(Ok)));
                context.job.spawn(batch::gather(questions, limits, move |batch| {
                    job.spawn(Arc::clone(&asker).ask(batch, urgency));
                    std::future::ready(Ok(()))
                }));
                sender
            })
        };
        Self { questions: context.net.appview.clone().map(start) }
    }

    /// The post, if the AppView shows it and it matches its CID.
    pub async fn post(&self, uri: &str, urgency: Urgency) -> Option<ShownPost> {
        let (reply, answer) = oneshot::channel();
        self.questions.as_ref()?[urgency as usize].send(Question(uri.to_owned(), reply)).ok()?;
        answer.await.ok()
    }
}

impl Asker {
    /// A question that is dropped unanswered sends its task on to the PDS.
    async fn ask(self: Arc<Self>, batch: Vec<Question>, urgency: Urgency) -> Result<()> {
        let (failures, failed_at) = *lock(&self.failures);
        if failures >= FAILURES_BEFORE_REST && failed_at.elapsed() < REST {
            return Ok(());
        }
        let uris: Vec<&str> = batch.iter().map(|question| question.0.as_str()).collect();
        let limit = if urgency == Urgency::Now { URGENT_TIMEOUT } else { Duration::MAX };
        match tokio::time::timeout(limit, self.appview.posts(&uris, urgency)).await {
            Ok(Ok(mut posts)) => {
                lock(&self.failures).0 = 0;
                for Question(uri, reply) in batch {
                    // The task may have been cut off by the job's end.
                    let _ = posts.remove(&uri).map(|post| reply.send(post));
                }
            }
            Err(_) | Ok(Err(Fault::Throttled { .. })) => {}
            Ok(Err(fault)) => {
                let mut failures = lock(&self.failures);
                *failures = (failures.0.saturating_add(1), Instant::now());
                if failures.0 == FAILURES_BEFORE_REST {
                    tracing::warn!("the AppView is failing ({fault}); asking each post's PDS meanwhile");
                }
            }
        }
        Ok(())
    }
}
