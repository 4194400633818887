//! `com.atproto.moderation.createReport`

use super::refusal::Refusal;
use super::server::Server;
use crate::atproto::datetime::Time;
use crate::atproto::fingerprint;
use crate::atproto::report::{CREATE_REPORT, Report, subject_reference};
use crate::atproto::service_token::ServiceToken;
use crate::atproto::subject::author_of;
use crate::atproto::syntax::Did;
use crate::config::RateLimit;
use crate::hydrate::Request as FetchRequest;
use crate::locks::lock;
use crate::net::Urgency;
use crate::store::queue::Priority;
use crate::store::subjects::Target;
use crate::store::{Turn, reports};
use axum::Json;
use axum::extract::Request;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use duckdb::Connection;
use serde_json::{Value, json};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The longest reason, with every character escaped, and room for the rest.
const MAX_BODY_BYTES: usize = 128 << 10;

pub async fn answer(server: &Arc<Server>, request: Request, client: IpAddr) -> Result<Response, Refusal> {
    let (head, body) = request.into_parts();
    let too_large = |_| {
        Refusal::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "PayloadTooLarge",
            format!("a report may have {MAX_BODY_BYTES} bytes"),
        )
    };
    let body = axum::body::to_bytes(body, MAX_BODY_BYTES).await.map_err(too_large)?;
    let reporter = authenticate(server, &head.headers, client).await?;
    let input: Value = serde_json::from_slice(&body).map_err(|_| Refusal::invalid("the body is not JSON"))?;
    let report = Report::read(&input, &reporter).map_err(Refusal::invalid)?;
    if report.is_appeal() && author_of(&report.subject) != reporter.as_str() {
        return Err(Refusal::new(StatusCode::FORBIDDEN, "Forbidden", "only a subject's owner can appeal"));
    }
    let declaration = server.declaration.get(&server.context.net.pds, &server.signer.did).await;
    if !report.is_appeal() && declaration.is_some_and(|declared| !declared.takes_reason(&report.reason_type)) {
        return Err(Refusal::invalid("this labeler takes no reports of that reasonType"));
    }
    // A task of the job's, so that a client that hangs up cannot cut off what follows the commit.
    let (done, stored) = tokio::sync::oneshot::channel();
    let (server, created_at, filed) = (Arc::clone(server), Time::now(), report.clone());
    Arc::clone(&server.context.job).spawn(async move { done.send(store(&server, filed, created_at).await).or(Ok(())) });
    let mut answer = json!({
        "id": stored.await.map_err(anyhow::Error::from)??,
        "reasonType": report.reason_type,
        "subject": subject_reference(&report.subject, report.cid.as_deref()),
        "reportedBy": report.reported_by,
        "createdAt": created_at.to_string(),
    });
    report.reason.inspect(|reason| answer["reason"] = reason.as_str().into());
    Ok(Json(answer).into_response())
}

/// Returns the account that the request speaks for.
async fn authenticate(server: &Server, headers: &HeaderMap, client: IpAddr) -> Result<Did, Refusal> {
    let refuse = |name, why: &dyn ToString| Refusal::new(StatusCode::UNAUTHORIZED, name, why.to_string());
    let given = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let (_, text) = (given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")))
        .ok_or_else(|| refuse("AuthMissing", &"a report needs a service token from the account's PDS"))?;
    let token = ServiceToken::parse(text.trim(), &server.signer.did, CREATE_REPORT, Time::now())
        .map_err(|why| refuse("BadJwt", &why))?;

    // These bound the lookups. One account reaches its own limit long before it could use up its PDS's.
    let (now, sender) = (Instant::now(), (client, fingerprint(&[token.issuer.as_str().as_bytes()])));
    server
        .failed_logins
        .admit(client, 0, now)
        .map_err(|wait| Refusal::too_many("too many bad tokens from this address", wait))?;
    server
        .attempts
        .admit(sender, 1, now)
        .map_err(|wait| Refusal::too_many("this account has sent too many reports", wait))?;
    // Never from the cache: a key that has been replaced may be a thief's.
    let document = server.context.net.directory.resolve_within(&token.issuer, Duration::ZERO, Urgency::Now).await;
    if !document.as_ref().is_ok_and(|document| document.repo_key().is_ok_and(|key| token.is_signed_by(&key))) {
        let _ = server.failed_logins.admit(client, 1, now);
        return Err(match document {
            Err(fault) if fault.is_transient() => Refusal::unavailable("the issuer's DID cannot be looked up now"),
            _ => refuse("BadJwtSignature", &"the token is not signed by its issuer's present key"),
        });
    }
    let id = token.id.as_ref().map(|id| fingerprint(&[token.issuer.as_str().as_bytes(), id.as_bytes()]));
    if id.is_some_and(|id| lock(&server.used_tokens).insert(id, ()).is_some()) {
        return Err(refuse("BadJwt", &"the token has been used before"));
    }
    Ok(token.issuer)
}

fn check_rate(db: &Connection, did: &str, limits: &[RateLimit]) -> anyhow::Result<Result<(), Refusal>> {
    let now = Time::now();
    for limit in limits {
        if let (count, Some(first)) = reports::count_by(db, did, now.minus(limit.window))?
            && count >= limit.requests
        {
            return Ok(Err(Refusal::too_many(
                "this account has sent too many reports",
                first.plus(limit.window).since(now),
            )));
        }
    }
    Ok(Ok(()))
}

/// Returns the report's id.
async fn store(server: &Arc<Server>, report: Report, at: Time) -> Result<i64, Refusal> {
    let (writing, filed) = (Arc::clone(server), report.clone());
    let write = move |db: &Connection| {
        let Report { subject, cid, reported_by, .. } = &filed;
        if let Err(refusal) = check_rate(db, reported_by, &writing.context.settings.labeler.report_rate)? {
            return Ok(Err(refusal));
        }
        let is_waiting = |earlier: reports::Filed| earlier.is_appeal && earlier.is_open;
        if filed.is_appeal()
            && cid.is_none()
            && reports::about(db, std::slice::from_ref(subject))?.into_iter().any(is_waiting)
        {
            return Ok(Err(Refusal::new(
                StatusCode::FORBIDDEN,
                "AlreadyAppealed",
                "this account's appeal is awaiting review",
            )));
        }
        let request =
            FetchRequest { subject, target: Target::new(subject, cid.as_deref()), at, priority: Priority::Live };
        Ok(Ok((
            reports::append(db, &filed, None, at)?,
            writing.fetching.hydrator.enqueue_unstored(db, vec![request], at)?,
        )))
    };
    let (id, queued) = server.context.store.try_write(Turn::Next, 0, write).await??;
    server.fetching.add(queued);
    server.automod.notice_rows();
    if server.context.settings.labeler.notifies_of_reports {
        server.automod.outbox.tell_of_report(&report);
    }
    let mut status = lock(&server.health.status);
    status.count_received(1);
    status.stored += 1;
    Ok(id)
}
