//! Fetches records and blobs, and works out what a PDS's refusals mean.

use super::Urgency;
use super::directory::pds_in;
use super::hosts::Purpose;
use super::urls::{origin_of, xrpc_url};
use super::xrpc::Xrpc;
use super::{Directory, Download, Fault};
use crate::atproto::cid::Cid;
use crate::atproto::frame::describe_notice;
use crate::atproto::record::{MAX_RECORD_BYTES, Record, RecordFault};
use crate::atproto::syntax::Did;
use serde::Deserialize;
use serde_json::value::RawValue;
use std::time::{Duration, Instant};
use url::Url;

/// An account whose PDS fails may have moved; a document older than this is fetched again to see.
const MOVED_CHECK_AGE: Duration = Duration::from_millis(900);
/// Much of a backlog has been deleted, and a lookup for each such record would spend the directory's budget.
const BACKLOG_MOVED_CHECK_AGE: Duration = Duration::from_secs(60);

#[derive(Deserialize)]
struct RecordAnswer {
    cid: Option<String>,
    value: Box<RawValue>,
}

#[derive(Deserialize)]
struct RepoStatus {
    active: bool,
    status: Option<String>,
}

/// Asks the PDS of whichever account a request is about.
#[derive(Clone)]
pub struct Pds {
    pub(super) xrpc: Xrpc,
    pub directory: Directory,
}

impl Pds {
    /// The current version of a record, from its author's PDS.
    pub async fn record(&self, did: &Did, collection: &str, rkey: &str, urgency: Urgency) -> Result<Record, Fault> {
        let parameters = [("repo", did.as_str()), ("collection", collection), ("rkey", rkey)];
        let answer = self.ask(did, "com.atproto.repo.getRecord", &parameters, Purpose::Query, urgency).await?;
        let RecordAnswer { cid, value } = answer.json(MAX_RECORD_BYTES + 4096).await?;
        Record::checked(cid.as_deref(), value.get()).map_err(|fault| match fault {
            RecordFault::OverLimit(why) => Fault::Refused(why.0),
            RecordFault::Corrupt(why) => Fault::Failed(why.0),
        })
    }

    /// An account's one record in a collection such as its profile's, if it has one.
    pub async fn self_record(&self, did: &Did, collection: &str, urgency: Urgency) -> Result<Option<Record>, Fault> {
        match self.record(did, collection, "self", urgency).await {
            Err(Fault::NotFound(_)) => Ok(None),
            found => found.map(Some),
        }
    }

    pub async fn blob(&self, did: &Did, cid: &Cid, urgency: Urgency) -> Result<Download, Fault> {
        let cid = cid.to_string();
        self.ask(did, "com.atproto.sync.getBlob", &[("did", did.as_str()), ("cid", &cid)], Purpose::Download, urgency)
            .await
    }

    pub(super) async fn ask(
        &self,
        did: &Did,
        method: &str,
        parameters: &[(&str, &str)],
        purpose: Purpose,
        urgency: Urgency,
    ) -> Result<Download, Fault> {
        let ask = async |pds: &Url| match self
            .xrpc
            .get(xrpc_url(pds, method, parameters.iter().copied()), purpose, urgency)
            .await
        {
            Ok(answer) => Ok(answer),
            Err(fault) => Err(self.explain(pds, did, parameters, fault, urgency).await),
        };
        let (started, pds) = (Instant::now(), self.directory.pds_of(did, urgency).await?);
        match ask(&pds).await {
            Err(
                fault @ (Fault::AccountInactive(_) | Fault::NotFound(_) | Fault::Failed(_) | Fault::Answered { .. }),
            ) => {
                let max_age = match fault {
                    // That an account is inactive is final, so it takes a document from after the question.
                    Fault::AccountInactive(_) => started.elapsed(),
                    // A former PDS passes on the AppView's answer, and that lacks what is hidden or very new.
                    Fault::NotFound(_) if urgency == Urgency::Backlog => started.elapsed() + BACKLOG_MOVED_CHECK_AGE,
                    Fault::NotFound(_) => started.elapsed() + MOVED_CHECK_AGE,
                    _ => MOVED_CHECK_AGE,
                };
                match self.directory.resolve_within(did, max_age, urgency).await.and_then(|document| pds_in(&document))
                {
                    Ok(moved) if moved != pds => ask(&moved).await,
                    Err(unresolved) if unresolved.is_transient() && !fault.is_transient() => Err(unresolved),
                    _ => Err(fault),
                }
            }
            outcome => outcome,
        }
    }

    async fn explain(
        &self,
        pds: &Url,
        did: &Did,
        parameters: &[(&str, &str)],
        fault: Fault,
        urgency: Urgency,
    ) -> Fault {
        let Fault::Answered { status: status @ (400 | 404 | 410), host, name, detail } = &fault else { return fault };
        let parameter = |wanted| parameters.iter().find(|(name, _)| *name == wanted).map(|(_, value)| *value);
        let says = |words: &str| detail.to_lowercase().contains(&words.to_lowercase());
        let no_record = Fault::NotFound("the PDS has no such record: it was deleted or taken down".into());
        // A bridge keeps no blobs, and redirects to the site that they came from.
        let is_gone_from_site = *status != 400 && *host != origin_of(pds);
        let lacks_blob = name == "BlobNotFound" || says("Blob not found") || says("No blob found") || is_gone_from_site;
        let lacks_record = parameter("collection").zip(parameter("rkey")).is_some_and(|(collection, rkey)| {
            says("Could not locate record")
                || says("Record not found")
                || says(&format!("{collection} {rkey} not found"))
        });
        match name.as_str() {
            "RecordNotFound" => no_record,
            _ if lacks_blob && parameter("cid").is_some() => {
                Fault::NotFound("the PDS has no such blob: it was deleted or taken down".into())
            }
            // Some servers say the same of every record of an inactive account.
            "InvalidRequest" | "NotFound" => match self.inactivity(pds, did, urgency).await {
                Ok(Some(inactive)) => inactive,
                Ok(None) if lacks_record => no_record,
                Err(unknown) if lacks_record && matches!(unknown.status(), Some(400 | 404 | 501)) => no_record,
                Err(shortage @ Fault::Shortage(_)) => shortage,
                _ => fault,
            },
            name => inactive_by_error(name).unwrap_or(fault),
        }
    }

    /// A PDS passes `getRecord` for an inactive account on to the AppView, whose `RecordNotFound` proves nothing.
    pub async fn confirm_missing(&self, did: &Did, missing: Fault, urgency: Urgency) -> Fault {
        let inactivity = async { self.inactivity(&self.directory.pds_of(did, urgency).await?, did, urgency).await };
        match inactivity.await {
            Ok(inactive) => inactive.unwrap_or(missing),
            // A server without that method has no inactive accounts to tell of.
            Err(fault)
                if fault.status() == Some(501)
                    || matches!(fault.name(), "MethodNotImplemented" | "XRPCNotSupported") =>
            {
                missing
            }
            Err(fault) => fault,
        }
    }

    /// Why the account is not active; `None` if the PDS says that it is.
    async fn inactivity(&self, pds: &Url, did: &Did, urgency: Urgency) -> Result<Option<Fault>, Fault> {
        let url = xrpc_url(pds, "com.atproto.sync.getRepoStatus", [("did", did.as_str())]);
        match self.xrpc.get(url, Purpose::Query, urgency).await {
            Ok(answer) => {
                let RepoStatus { active, status } = answer.json(16 << 10).await?;
                let word = describe_notice(status.as_deref().unwrap_or("inactive"), None);
                Ok((!active).then_some(Fault::AccountInactive(word)))
            }
            Err(fault) => inactive_by_error(fault.name()).map(Some).ok_or(fault),
        }
    }
}

fn inactive_by_error(name: &str) -> Option<Fault> {
    let status = match name {
        "RepoDeactivated" => "deactivated",
        "RepoTakendown" => "takendown",
        "RepoSuspended" => "suspended",
        "RepoNotFound" => "deleted",
        _ => return None,
    };
    Some(Fault::AccountInactive(status.into()))
}
