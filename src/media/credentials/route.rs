//! How requests reach S3 and STS.

use crate::config::S3Settings;
use anyhow::{Error, Result};
use object_store::ClientOptions;
use url::Url;

/// `None` is one of Amazon's endpoints. Like other programs, this leaves plain HTTP out of `HTTPS_PROXY`.
pub fn client_options(settings: &S3Settings, endpoint: Option<&Url>) -> Result<ClientOptions> {
    let options = ClientOptions::new().with_allow_http(true);
    let proxy = if endpoint.is_none_or(|url| url.scheme() == "https") { settings.proxy.clone() } else { Ok(None) };
    Ok(match proxy.map_err(Error::msg)? {
        Some(proxy) => options.with_proxy_url(proxy.expose()).with_proxy_excludes(&settings.no_proxy),
        None => options,
    })
}
