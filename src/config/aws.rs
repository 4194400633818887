//! The settings that say where S3's keys come from when none are given.

use super::sources::Sources;
use super::table;
use super::values::{self, Secret};
use anyhow::Result;
use std::path::PathBuf;
use url::Url;

#[derive(Debug, Clone)]
pub struct AwsSettings {
    pub profile: Option<String>,
    pub credentials_file: PathBuf,
    pub config_file: PathBuf,
    pub use_role: bool,
    pub sts_endpoint: Option<Url>,
    pub role_arn: Option<String>,
    pub role_session_name: Option<String>,
    /// The paths of tokens come from the environment alone, as the tokens do.
    pub web_identity_token_file: Option<Secret>,
    pub container_relative_uri: Option<Secret>,
    pub container_full_uri: Option<Secret>,
    pub container_token: Option<Secret>,
    pub container_token_file: Option<Secret>,
    pub metadata_endpoint: Url,
}

impl AwsSettings {
    pub(super) fn read(sources: &Sources) -> Result<Self> {
        let text = |setting| sources.optional(setting, |text| Ok(text.to_owned()));
        let secret = |setting| sources.optional(setting, |text| values::secret(text.trim()));
        let path = |setting| sources.value(setting, |text| Ok(values::local_path(text)));
        Ok(Self {
            profile: text(&table::AWS_PROFILE)?,
            credentials_file: path(&table::AWS_CREDENTIALS_FILE)?,
            config_file: path(&table::AWS_CONFIG_FILE)?,
            use_role: sources.value(&table::S3_USE_ROLE, values::boolean)?,
            sts_endpoint: sources.optional(&table::AWS_STS_ENDPOINT, values::service_url)?,
            role_arn: text(&table::AWS_ROLE_ARN)?,
            role_session_name: text(&table::AWS_ROLE_SESSION_NAME)?,
            web_identity_token_file: secret(&table::AWS_WEB_TOKEN_FILE)?,
            container_relative_uri: secret(&table::AWS_CONTAINER_PATH)?,
            container_full_uri: secret(&table::AWS_CONTAINER_URL)?,
            container_token: secret(&table::AWS_CONTAINER_TOKEN)?,
            container_token_file: secret(&table::AWS_CONTAINER_TOKEN_FILE)?,
            metadata_endpoint: sources.value(&table::AWS_METADATA_ENDPOINT, values::service_url)?,
        })
    }
}
