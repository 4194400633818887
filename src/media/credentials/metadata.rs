//! Asks the metadata service of a container or an EC2 instance for the keys of its role.

use super::keys::{Issued, Keys, read_token};
use crate::config::{AwsSettings, Secret, local_path};
use anyhow::{Context, Result, bail, ensure};
use reqwest::{Client, RequestBuilder, Response};
use std::path::PathBuf;
use std::time::Duration;
use url::Url;

/// Where ECS serves `AWS_CONTAINER_CREDENTIALS_RELATIVE_URI`.
const ECS_ORIGIN: &str = "http://169.254.170.2";
/// The service is on the machine itself, so a longer wait means that there is none.
const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Container {
    url: Url,
    token: Option<String>,
    token_file: Option<PathBuf>,
}

impl Container {
    /// `None` if the settings name no container service.
    pub fn of(aws: &AwsSettings) -> Result<Option<Self>> {
        let url = match (&aws.container_relative_uri, &aws.container_full_uri) {
            (Some(path), _) => {
                ensure!(path.expose().starts_with('/'), "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI must start with /");
                Url::parse(&format!("{ECS_ORIGIN}{}", path.expose()))?
            }
            (None, Some(url)) => Url::parse(url.expose()).context("AWS_CONTAINER_CREDENTIALS_FULL_URI is not a URL")?,
            (None, None) => return Ok(None),
        };
        let token = aws.container_token.as_ref().map(|token| token.expose().to_owned());
        Ok(Some(Self { url, token, token_file: aws.container_token_file.as_ref().map(Secret::expose).map(local_path) }))
    }
}

impl std::fmt::Debug for Container {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("<secret>")
    }
}

pub async fn container_keys(container: &Container) -> Result<Keys> {
    let ask = async {
        let token = match &container.token_file {
            Some(file) => Some(read_token(file).await?),
            None => container.token.clone(),
        };
        let request = client()?.get(container.url.clone());
        keys_in(&text_of(send(with_header(request, "authorization", token.as_deref())).await?).await?)
    };
    ask.await.context("cannot get the container's role from the service that AWS_CONTAINER_CREDENTIALS_… names")
}

pub async fn instance_keys(endpoint: &Url) -> Result<Keys> {
    let base = endpoint.as_str().trim_end_matches('/');
    let ask = async {
        let client = client()?;
        let request = client.put(format!("{base}/latest/api/token"));
        let answer =
            send(request.header("x-aws-ec2-metadata-token-ttl-seconds", 60).header("content-length", 0)).await?;
        // The service's first version, which stand-ins still speak, has no tokens.
        let has_tokens = !matches!(answer.status().as_u16(), 403..=405);
        let token = if has_tokens { Some(text_of(answer).await?) } else { None };
        let get = |role: &str| {
            let request = client.get(format!("{base}/latest/meta-data/iam/security-credentials/{role}"));
            send(with_header(request, "x-aws-ec2-metadata-token", token.as_deref()))
        };
        let roles = get("").await?;
        ensure!(roles.status() != 404, "the instance has no role");
        let roles = text_of(roles).await?;
        let role = roles.split_whitespace().next().context("the instance has no role")?;
        keys_in(&text_of(get(role).await?).await?)
    };
    ask.await.with_context(|| format!("cannot get the instance's role from {base}, as SKYWATCH_S3_USE_ROLE asks"))
}

/// A proxy would see the keys, or answer with its own machine's.
fn client() -> Result<Client> {
    Ok(Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none()).timeout(TIMEOUT).build()?)
}

fn with_header(request: RequestBuilder, name: &str, value: Option<&str>) -> RequestBuilder {
    value.into_iter().fold(request, |request, value| request.header(name, value))
}

/// A container's URL is all that it takes to get its keys, so errors leave it out.
async fn send(request: RequestBuilder) -> Result<Response> {
    Ok(request.send().await.map_err(reqwest::Error::without_url)?)
}

async fn text_of(response: Response) -> Result<String> {
    ensure!(response.status().is_success(), "it answered HTTP {}", response.status().as_u16());
    Ok(response.text().await.map_err(reqwest::Error::without_url)?.trim().to_owned())
}

fn keys_in(json: &str) -> Result<Keys> {
    // The parser's own errors may quote the keys.
    let Ok(issued) = serde_json::from_str::<Issued>(json) else { bail!("its answer holds no keys") };
    issued.check()
}
