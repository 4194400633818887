//! The optional listener for `/healthz` and `/metrics`.

mod health;
mod metrics;

pub use health::{Watched, troubles};

use crate::engine::Job;
use anyhow::{Context, Result};
use axum::http::{StatusCode, header};
use axum::routing::get;
use std::collections::HashMap;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;
use tokio_util::sync::CancellationToken;

/// A scrape must be answered even when the database is not.
const READ_TIMEOUT: Duration = Duration::from_secs(2);

/// Listens until it is dropped.
pub struct Listener {
    pub address: SocketAddr,
    pub stuck_after: Duration,
    stop: CancellationToken,
    thread: Option<JoinHandle<()>>,
}

impl Listener {
    pub fn start(address: SocketAddr, stuck_after: Duration, watched: Arc<dyn Watched>) -> Result<Self> {
        let socket = TcpListener::bind(address)
            .with_context(|| format!("cannot listen on {address}, which SKYWATCH_METRICS_ADDRESS names"))?;
        socket.set_nonblocking(true)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(2).build()?;
        let socket = runtime.block_on(async { tokio::net::TcpListener::from_std(socket) })?;
        let measured = Arc::clone(&watched);
        let routes = axum::Router::new()
            .route("/healthz", get(async move || health(&watched, stuck_after).await))
            .route("/metrics", get(async move || scrape(measured, stuck_after).await));
        let stop = CancellationToken::new();
        let stopped = stop.clone();
        let thread = std::thread::Builder::new().name("skywatch-listen".into()).spawn(move || {
            runtime.block_on(stopped.run_until_cancelled(axum::serve(socket, routes).into_future()));
            runtime.shutdown_background();
        })?;
        Ok(Self { address, stuck_after, stop, thread: Some(thread) })
    }
}

impl Drop for Listener {
    /// Waits for the port to be free, since the next listener may want it.
    fn drop(&mut self) {
        self.stop.cancel();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

async fn troubles_in_time(watched: &Arc<dyn Watched>, stuck_after: Duration) -> Vec<String> {
    let of_rules = read_in_time(watched, &health::services(watched.jobs()), health::of_rules).await;
    [health::of_jobs(watched.jobs(), stuck_after), of_rules.concat()].concat()
}

async fn health(watched: &Arc<dyn Watched>, stuck_after: Duration) -> (StatusCode, String) {
    match &troubles_in_time(watched, stuck_after).await[..] {
        [] => (StatusCode::OK, "ok\n".into()),
        troubles => (StatusCode::SERVICE_UNAVAILABLE, troubles.join("\n") + "\n"),
    }
}

async fn scrape(watched: Arc<dyn Watched>, stuck_after: Duration) -> impl axum::response::IntoResponse {
    let jobs = watched.jobs().all();
    let queues = read_in_time(&watched, &jobs, |watched, job| watched.queue_length(job)).await;
    let by_database = Vec::from_iter(
        HashMap::<_, _>::from_iter(jobs.iter().map(|job| (job.database.id, Arc::clone(job)))).into_values(),
    );
    let rules =
        read_in_time(&watched, &by_database, |watched, job| (job.database.name.clone(), watched.rule_stats(job))).await;
    let text = metrics::render(&jobs, &queues, &rules, troubles_in_time(&watched, stuck_after).await.is_empty());
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

/// Gives nothing if the database takes too long.
async fn read_in_time<T: Send + 'static>(
    watched: &Arc<dyn Watched>,
    jobs: &[Arc<Job>],
    read: fn(&dyn Watched, &Job) -> T,
) -> Vec<T> {
    let (watched, jobs) = (Arc::clone(watched), jobs.to_vec());
    let reading = tokio::task::spawn_blocking(move || jobs.iter().map(|job| read(&*watched, job)).collect());
    tokio::time::timeout(READ_TIMEOUT, reading).await.ok().and_then(Result::ok).unwrap_or_default()
}
