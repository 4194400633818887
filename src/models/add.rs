//! Describes someone else's model, from a folder, the hub or a URL, once a trial has shown that it works.

use super::description::{Description, Input, IsStopped, Kind, Medium};
use super::hub::{Repository, SCHEME};
use super::onnx::layout::{self, Layout};
use super::onnx::{self, Choices, sample_image};
use super::service::{MOST_IN_BATCH, Parameters, Service};
use crate::net::{Hub, Net};
use crate::progress::Progress;
use anyhow::{Context, Result, bail, ensure};
use sha2::{Digest, Sha256};
use std::path::Path;
use std::time::Duration;
use url::Url;

const USUAL_TIMEOUT: Duration = Duration::from_secs(10);
const TEXTS_IN_BATCH: usize = 64;
const IMAGES_IN_BATCH: usize = 8;
/// Parts of the names that a URL's query has for a secret.
const SECRET_NAMES: [&str; 7] = ["key", "token", "secret", "auth", "pass", "sig", "code"];

pub enum Source {
    /// A folder, or an ONNX file in one.
    Local,
    Hub(Repository),
    Service(Url),
}

/// The arguments of `skywatch_add_model`.
pub struct Options<'a> {
    pub name: &'a str,
    pub label: Option<&'a str>,
    pub file: Option<&'a str>,
    pub medium: Option<Medium>,
    pub kind: Option<Kind>,
    pub timeout: Option<Duration>,
    pub batch_size: Option<usize>,
}

impl Source {
    /// Its errors do not quote a URL, which may hold a secret.
    pub fn parse(text: &str) -> Result<Self> {
        if let Some(rest) = text.strip_prefix(SCHEME) {
            return Repository::parse(rest).map(Self::Hub);
        }
        if !text.contains("://") {
            return Ok(Self::Local);
        }
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let mut url = url.context("the source must be a folder, hf://owner/name, or a service's http or https URL")?;
        ensure!(url.host_str() != Some("huggingface.co"), "name a model on the hub as {SCHEME}owner/name");
        let is_secret = |name: &str| SECRET_NAMES.iter().any(|part| name.to_ascii_lowercase().contains(*part));
        ensure!(
            url.username().is_empty() && url.password().is_none() && !url.query_pairs().any(|pair| is_secret(&pair.0)),
            "the URL is stored in the database, so it must hold no password or key; set SKYWATCH_SCORING_TOKEN instead"
        );
        url.set_fragment(None);
        Ok(Self::Service(url))
    }

    /// Refuses the options that are for another kind of source.
    pub fn check(&self, options: &Options) -> Result<()> {
        let Options { file, kind, timeout, batch_size, .. } = options;
        if matches!(self, Self::Service(_)) {
            ensure!(file.is_none() && kind.is_none(), "file and kind are for an ONNX model, not for a service");
            ensure!(batch_size.is_none_or(|size| size <= MOST_IN_BATCH), "batch_size must be {MOST_IN_BATCH} or less");
        } else {
            ensure!(timeout.is_none() && batch_size.is_none(), "timeout and batch_size are only for a service");
        }
        Ok(())
    }
}

/// Reads the argument `kind`.
pub fn parse_kind(text: &str) -> Result<Kind> {
    match Kind::parse(text) {
        Ok(kind @ (Kind::Classifier | Kind::Embedder)) => Ok(kind),
        _ => bail!("kind must be classifier or embedder"),
    }
}

pub fn from_path(path: &Path, options: &Options, is_stopped: IsStopped) -> Result<Description> {
    let path = std::path::absolute(path)?;
    ensure!(path.exists(), "there is no folder {}; a model on the hub is named {SCHEME}owner/name", path.display());
    let (mut folder, mut file) = (path.as_path(), options.file);
    if !path.is_dir() {
        ensure!(file.is_none(), "the source is a file already, so leave file := out");
        folder = path.parent().unwrap_or(folder);
        // The settings of such a file lie one folder up.
        if folder.ends_with("onnx") {
            folder = folder.parent().unwrap_or(folder);
        }
        file = path.strip_prefix(folder)?.to_str();
    }
    let source = path.display().to_string();
    let layout = layout::choose(&layout::list(folder)?, file, options.medium).with_context(|| refusal(&source))?;
    try_files(source, folder, &layout, options, is_stopped)
}

pub async fn from_hub(
    hub: &Hub,
    repository: &Repository,
    cache: &Path,
    options: &Options<'_>,
    progress: &Progress,
    is_stopped: IsStopped<'_>,
) -> Result<Description> {
    let mut snapshot = repository.snapshot(hub, cache).await?;
    let source = snapshot.source();
    let layout = layout::choose(&snapshot.names(), options.file, options.medium).with_context(|| refusal(&source))?;
    snapshot.fetch(hub, &layout.names, progress).await?;
    progress.set("trying the model");
    try_files(source, &snapshot.folder(), &layout, options, is_stopped)
}

/// The pinned source, and the files that `from_hub` would need. It writes nothing.
pub async fn preview_hub(
    hub: &Hub,
    repository: &Repository,
    cache: &Path,
    options: &Options<'_>,
) -> Result<(String, Vec<String>)> {
    let snapshot = repository.snapshot(hub, cache).await?;
    let source = snapshot.source();
    let layout = layout::choose(&snapshot.names(), options.file, options.medium).with_context(|| refusal(&source))?;
    Ok((source, layout.names))
}

pub async fn from_service(net: &Net, url: &Url, options: &Options<'_>) -> Result<Description> {
    let medium = options.medium.unwrap_or(Medium::Text);
    let usual_size = if medium == Medium::Text { TEXTS_IN_BATCH } else { IMAGES_IN_BATCH };
    let parameters = Parameters {
        url: url.to_string(),
        timeout_ms: (options.timeout.unwrap_or(USUAL_TIMEOUT).as_millis() as u64).max(1),
        batch_size: options.batch_size.unwrap_or(usual_size),
    };
    let digest = Sha256::digest(serde_json::json!([url.as_str(), medium.as_str(), options.label]).to_string());
    let description = Description {
        name: options.name.to_owned(),
        kind: Kind::Service,
        medium,
        label: options.label.map(str::to_owned),
        features: None,
        source: url.as_str().split('?').next().map(str::to_owned),
        parameters: serde_json::to_value(parameters)?,
        version: i64::from_be_bytes(std::array::from_fn(|index| digest[index])),
    };
    let image = sample_image(0)?;
    let sample = if medium == Medium::Text { Input::Text("A short trial.") } else { Input::Image(&image) };
    Service::new(&description)?.score(net, &[sample]).await.context("the service failed a trial request")?;
    Ok(description)
}

fn refusal(source: &str) -> String {
    format!("{source} cannot be used")
}

fn try_files(
    source: String,
    folder: &Path,
    layout: &Layout,
    options: &Options,
    is_stopped: IsStopped,
) -> Result<Description> {
    let choices = Choices { name: options.name, label: options.label, kind: options.kind, medium: options.medium };
    let description = onnx::describe(folder, layout, &choices, is_stopped).with_context(|| refusal(&source))?;
    Ok(Description { source: Some(source), ..description })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_with_a_secret_is_refused_and_not_quoted() {
        for url in ["http://me:hunter2@a.test/", "http://a.test/?api_key=hunter2", "ftp://me:hunter2@a.test/"] {
            assert!(Source::parse(url).is_err_and(|error| !format!("{error:#}").contains("hunter2")), "{url}");
        }
        assert!(matches!(Source::parse("http://a.test/score?model=spam"), Ok(Source::Service(_))));
        assert!(matches!(Source::parse("models/spam"), Ok(Source::Local)));
    }
}
