//! Asks AWS's Security Token Service for the keys of a role.

use super::keys::{Issued, Keys, read_token};
use crate::atproto::excerpt;
use anyhow::{Context, Result, anyhow, bail, ensure};
use object_store::ClientOptions;
use object_store::aws::AwsAuthorizer;
use object_store::client::{HttpConnector, HttpRequest, ReqwestConnector};
use reqwest::header::{CONTENT_TYPE, HeaderValue};
use serde::Deserialize;
use std::path::Path;
use std::time::Duration;
use url::{Url, form_urlencoded};

/// Shorter than the wait for a storage's first write, so that the error names STS.
const TIMEOUT: Duration = Duration::from_secs(8);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Role {
    pub arn: String,
    pub session_name: String,
    pub external_id: Option<String>,
    pub duration_seconds: Option<String>,
}

impl Role {
    pub fn new(arn: &str, session_name: Option<&str>) -> Self {
        let session_name = session_name.unwrap_or("skywatch").to_owned();
        Self { arn: arn.to_owned(), session_name, external_id: None, duration_seconds: None }
    }
}

#[derive(Debug)]
pub struct Sts {
    pub endpoint: Url,
    region: String,
    options: ClientOptions,
}

#[derive(Deserialize)]
struct Answer {
    #[serde(rename = "AssumeRoleResult", alias = "AssumeRoleWithWebIdentityResult")]
    result: Option<Granted>,
    #[serde(rename = "Error")]
    error: Option<Refusal>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Granted {
    credentials: Issued,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Refusal {
    code: String,
    #[serde(default)]
    message: String,
}

impl Sts {
    pub fn new(endpoint: Option<&Url>, region: &str, options: ClientOptions) -> Result<Self> {
        ensure!(
            region.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte)),
            "S3_REGION, or the profile's region, may hold only letters, digits, dots, hyphens and underscores"
        );
        let endpoint = endpoint.cloned().map_or_else(|| format!("https://sts.{region}.amazonaws.com").parse(), Ok)?;
        Ok(Self { endpoint, region: region.to_owned(), options: options.with_timeout(TIMEOUT) })
    }

    pub async fn assume(&self, role: &Role, keys: &Keys) -> Result<Keys> {
        let ask = async {
            let mut request = self.request("AssumeRole", role, ("ExternalId", role.external_id.as_deref()))?;
            AwsAuthorizer::new(&keys.for_signing(), "sts", &self.region).try_authorize(&mut request, None)?;
            self.send(request).await
        };
        let outcome = ask.await.map_err(|why| anyhow!(keys.hide_in(format!("{why:#}"))));
        outcome.with_context(|| format!("cannot assume the role {}", excerpt(&role.arn)))
    }

    pub async fn assume_with_token(&self, role: &Role, token_file: &Path) -> Result<Keys> {
        let ask = async {
            let token = read_token(token_file).await?;
            let request = self.request("AssumeRoleWithWebIdentity", role, ("WebIdentityToken", Some(&token)))?;
            self.send(request).await.map_err(|why| anyhow!(format!("{why:#}").replace(&token, "<secret>")))
        };
        ask.await.with_context(|| format!("cannot assume the role {} with a web identity", excerpt(&role.arn)))
    }

    /// The parameters go in the body, since proxies and errors show a URL.
    fn request(&self, action: &str, role: &Role, proof: (&str, Option<&str>)) -> Result<HttpRequest> {
        let parameters = [
            ("Action", Some(action)),
            ("Version", Some("2011-06-15")),
            ("RoleArn", Some(&role.arn)),
            ("RoleSessionName", Some(&role.session_name)),
            ("DurationSeconds", role.duration_seconds.as_deref()),
            proof,
        ];
        let given = parameters.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let mut request =
            HttpRequest::new(form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish().into());
        *request.method_mut() = reqwest::Method::POST;
        *request.uri_mut() = self.endpoint.as_str().parse()?;
        request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
        Ok(request)
    }

    async fn send(&self, request: HttpRequest) -> Result<Keys> {
        let client = ReqwestConnector::default().connect(&self.options)?;
        let sts = format!("STS at {}", self.endpoint.origin().ascii_serialization());
        let response = client.execute(request).await.with_context(|| format!("cannot reach {sts}"))?;
        let status = response.status().as_u16();
        let body = response.into_body().bytes().await.with_context(|| format!("{sts} broke off"))?;
        // The parser's own errors may quote the keys.
        match quick_xml::de::from_reader(&body[..]) {
            Ok(Answer { result: Some(granted), .. }) => granted.credentials.check(),
            Ok(Answer { error: Some(Refusal { code, message }), .. }) => bail!("{sts} answered {code}: {message}"),
            _ => bail!("{sts} answered HTTP {status} with no keys; check AWS_ENDPOINT_URL_STS"),
        }
    }
}
