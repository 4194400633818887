//! Puts the signing key and the endpoint into the login's DID document, by an operation that its PDS signs.

use crate::atproto::syntax::Did;
use crate::config::Settings;
use crate::net::{Fault, Net, origin_of};
use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::{Value, json};
use url::Url;

/// One of the two entries, as it is and as it is to be.
pub struct Entry {
    pub name: &'static str,
    pub before: Option<String>,
    pub after: String,
}

/// Logs in, and returns the account, which must be the labeler that the settings name, if they name one.
pub async fn own_account(net: &Net, settings: &Settings) -> Result<Did> {
    let did = net.xrpc.require_login().await?;
    if let Some(labeler) = settings.labeler.did.as_ref().filter(|labeler| **labeler != did) {
        bail!(
            "BSKY_HANDLE logs in as {did}, but SKYWATCH_LABELER_DID is {labeler}; log in as the labeler's own account"
        );
    }
    Ok(did)
}

/// Returns the entries, and what has happened or comes next. Without a `token`, it has one sent by email.
pub async fn set_up(
    net: &Net,
    settings: &Settings,
    endpoint: &Url,
    token: Option<&str>,
    is_dry_run: bool,
) -> Result<([Entry; 2], String)> {
    let key = settings.labeler.signing_key()?.public.to_did_key();
    ensure!(
        endpoint.path() == "/" && endpoint.query().is_none(),
        "the endpoint must have no path; give {}",
        origin_of(endpoint)
    );
    ensure!(
        settings.net.allow_private_hosts || (endpoint.scheme() == "https" && endpoint.port().is_none()),
        "the endpoint must be HTTPS on port 443, such as https://labeler.example.com, or the AppView will not connect to it"
    );
    let (did, endpoint) = (own_account(net, settings).await?, origin_of(endpoint));
    ensure!(
        did.as_str().starts_with("did:plc:"),
        "{did} is not in the PLC directory, so edit its did.json: add the verification method #atproto_label with the key \
         {key}, and the service #atproto_labeler of the type AtprotoLabeler at {endpoint}"
    );
    let mut data =
        net.directory.plc_data(&did).await.with_context(|| format!("cannot get the DID document of {did}"))?;
    ensure!(
        data["verificationMethods"].is_object() && data["services"].is_object(),
        "the PLC's answer for {did} has no entries"
    );
    let entry = |name, before: &Value, after: &str| Entry {
        name,
        before: before.as_str().map(str::to_owned),
        after: after.to_owned(),
    };
    let entries = [
        entry("#atproto_label", &data["verificationMethods"]["atproto_label"], &key),
        entry("#atproto_labeler", &data["services"]["atproto_labeler"]["endpoint"], &endpoint),
    ];
    let set_did =
        if settings.labeler.did.is_none() { format!("set SKYWATCH_LABELER_DID={did}, ") } else { String::new() };
    let next = format!("next, {set_did}start skywatch_serve, and call skywatch_declare_labels");
    let message = match token {
        _ if entries.iter().all(|entry| entry.before.as_ref() == Some(&entry.after)) => {
            format!("the document has these already; {next}")
        }
        _ if is_dry_run => "this is a dry run: nothing is changed, and no email is sent".into(),
        None => {
            call(net, "requestPlcOperationSignature", None).await?;
            "nothing is changed yet. The PDS has emailed a token, which lasts 15 minutes; to make this change, call again with token := '…'".into()
        }
        Some(token) => {
            // A map that is sent replaces the old one whole.
            data["verificationMethods"]["atproto_label"] = key.into();
            data["services"]["atproto_labeler"] = json!({ "type": "AtprotoLabeler", "endpoint": endpoint });
            let change = json!({ "token": token, "verificationMethods": data["verificationMethods"], "services": data["services"] });
            let signed = call(net, "signPlcOperation", Some(&change))
                .await
                .map_err(|error| anyhow!("{}", error.to_string().replace(token, "<token>")))?;
            call(net, "submitPlcOperation", Some(&json!({ "operation": signed["operation"] }))).await?;
            net.directory.forget(&did);
            format!("the document is changed; {next}")
        }
    };
    Ok((entries, message))
}

async fn call(net: &Net, method: &str, input: Option<&Value>) -> Result<Value> {
    let explain = |fault: Fault| {
        let hint = match fault.to_string().to_ascii_lowercase() {
            text if text.contains("scope") || text.contains("app password") => {
                "; this step needs the account's own password in BSKY_PASSWORD, not an app password"
            }
            text if text.contains("token") => "; call again without token to have a new one sent",
            _ => "",
        };
        anyhow!("the PDS refused {method}: {fault}{hint}")
    };
    net.xrpc.procedure(&format!("com.atproto.identity.{method}"), input).await.map_err(explain)
}
