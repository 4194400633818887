//! The life of the serve job.

use super::http;
use super::limiter::Limiter;
use super::recent::{Recent, frames_of};
use super::server::Server;
use crate::config::Through;
use crate::config::{RateLimit, Signer};
use crate::engine::{Context, Ends, Following, Health, State};
use crate::host::descriptors;
use crate::hydrate::{Fetching, Scope};
use crate::locks::lock;
use crate::net::Urgency;
use crate::rules::{Automod, Kind};
use crate::store::Turn;
use crate::store::issued_labels::{self, Committed};
use anyhow::{Context as _, Result};
use hashlink::LruCache;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{Semaphore, watch};

/// Bounds what the kernel holds for a consumer that does not read.
const SEND_BUFFER_BYTES: u32 = 256 << 10;
const REMEMBERED_TOKENS: usize = 100_000;
/// How long consumers get to take their close frame.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(300);

fn listen(address: SocketAddr) -> Result<TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.set_send_buffer_size(SEND_BUFFER_BYTES)?;
        socket.bind(address)?;
        socket.listen(1024)
    };
    bind().with_context(|| format!("cannot listen on {address}"))
}

/// Returns when the call's time is up, or the job is stopped. New labels get a `seq` above `last_seq`.
pub async fn serve(
    context: Arc<Context>,
    signer: Signer,
    address: SocketAddr,
    ends: Ends,
    last_seq: Option<i64>,
) -> Result<()> {
    let (Context { job, store, settings, .. }, following) = (&*context, Following::new(&context, ends));
    let listener = listen(address)?;
    let health = Health::new(format!("http://{}", listener.local_addr()?), job);
    let Some(fetching) = Fetching::start(&context, &settings.media, Some(Scope::Urgent)).await? else { return Ok(()) };
    // The other half is for DuckDB and for fetching.
    let most =
        settings.labeler.most_connections.min(descriptors::limit().map_or(usize::MAX, |limit| limit as usize / 2));
    let most_streams = most - most.div_ceil(10);
    let did = signer.did.clone();
    let begin = move |db: &duckdb::Connection| {
        issued_labels::set_taking_over(db, false)?;
        last_seq.map_or(Ok(()), |seq| issued_labels::skip_to(db, seq))?;
        issued_labels::head(db)
    };
    store.read(move |db| issued_labels::check_source(db, &did)).await?;
    let head = store.write(Turn::InOrder, 0, begin).await?;
    if settings.labeler.through(context.net.ozone.is_some()) == Through::Ozone {
        job.note("actions go to Ozone, and not to this labeler; SKYWATCH_ACT_THROUGH=labeler changes that".into());
    }
    let server = Arc::new(Server {
        context: Arc::clone(&context),
        signer,
        health: Arc::clone(&health),
        closing: following.closing.clone(),
        recent: watch::Sender::new(Recent::new(head)),
        streams: Arc::new(Semaphore::new(most_streams)),
        streams_by_client: Mutex::default(),
        most_streams_of_client: most_streams.div_ceil(10),
        attempts: Limiter::new(
            settings
                .labeler
                .report_rate
                .iter()
                .map(|limit| RateLimit { requests: limit.requests.saturating_mul(2), ..*limit })
                .collect(),
        ),
        requests: Limiter::new(settings.labeler.request_rate.clone()),
        failed_logins: Limiter::new(settings.labeler.request_rate.clone()),
        used_tokens: Mutex::new(LruCache::new(REMEMBERED_TOKENS)),
        declaration: context.engine.shared(),
        fetching,
        automod: Automod::start(&context, settings.rules, Some(Kind::Report)).await?,
    });
    job.spawn(follow_commits(Arc::clone(&server)));
    job.spawn(warn_of_unpublished_key(Arc::clone(&server)));
    job.spawn_until(&server.closing, http::accept(Arc::clone(&server), listener, most));
    lock(&health.status).cursor = Some(head);
    tracing::info!("serving the labels of {} on {}", server.signer.did, lock(&health.status).source);
    health.connected();
    health.set_state(State::Live);

    following.run_until_end(std::slice::from_ref(&health), || false).await;
    let closed_at = Instant::now();
    while server.streams.available_permits() < most_streams && closed_at.elapsed() < CLOSE_TIMEOUT {
        tokio::time::sleep(crate::engine::POLL).await;
    }
    tokio::join!(server.fetching.end(), server.automod.end()).0
}

/// Consumers get only what is read back from the table, so a label is committed before anyone is sent it.
async fn follow_commits(server: Arc<Server>) -> Result<()> {
    let (store, committed) = (&server.context.store, server.context.engine.shared::<Committed>());
    loop {
        let (after, key) = (server.recent.borrow().head, server.signer.key.clone());
        let read = move |db: &duckdb::Connection| {
            let head = issued_labels::head(db)?.max(after);
            let (labels, reached) = issued_labels::page(db, &key, after, head, 1000)?;
            Ok((frames_of(&labels), reached, head))
        };
        let (frames, reached, head) = store.read(read).await?;
        if reached > after {
            server.recent.send_modify(|recent| recent.extend(frames, reached));
            lock(&server.health.status).cursor = Some(reached);
        }
        if reached == head {
            committed.0.notified().await;
        }
    }
}

async fn warn_of_unpublished_key(server: Arc<Server>) -> Result<()> {
    let Signer { did, key } = &server.signer;
    let document = server.context.net.directory.resolve(did, Urgency::Now).await;
    if document.is_ok_and(|document| document.label_key.as_ref() != Some(&key.public)) {
        server.context.job.note(format!(
            "the DID document of {did} does not name this signing key, so no label will verify; call skywatch_setup_labeler"
        ));
    }
    Ok(())
}
