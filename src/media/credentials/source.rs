//! Decides where S3's keys come from: given keys, then `AWS_PROFILE`, then a role if asked for, then the default profile.

use super::keys::Keys;
use super::metadata::Container;
use super::profiles::{Profile, Profiles};
use super::sts::Role;
use crate::atproto::excerpt;
use crate::config::{AwsSettings, S3Settings, Secret, local_path, service_url};
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::path::PathBuf;
use url::Url;

const NO_KEYS: &str = "S3 storage needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, in the environment or .env";
const EXPORT_KEYS: &str = "set the keys that `aws configure export-credentials --format env` prints instead";

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Source {
    Given(Keys),
    /// A role, and the keys that may assume it.
    Assumed(Role, Box<Source>),
    /// A role, and the file of the token that may assume it.
    WebIdentity(Role, PathBuf),
    Container(Container),
    Instance(Url),
}

pub struct Found {
    pub source: Source,
    pub region: String,
    pub endpoint: Option<Url>,
}

pub fn find(settings: &S3Settings) -> Result<Found> {
    let aws = &settings.aws;
    let source = match (&settings.access_key_id, &settings.secret_access_key) {
        (Some(id), Some(key)) => {
            let origin = "AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY or AWS_SESSION_TOKEN";
            let token = settings.session_token.as_ref().map(Secret::expose);
            Source::Given(Keys::new(id.expose(), key.expose(), token, origin)?)
        }
        (Some(_), None) | (None, Some(_)) => bail!("{NO_KEYS}, but only one of them is set"),
        (None, None) if aws.use_role && aws.profile.is_none() => role_of_platform(aws)?,
        (None, None) => return find_in_profile(settings),
    };
    Ok(Found { source, region: settings.region.clone(), endpoint: settings.endpoint.clone() })
}

fn role_of_platform(aws: &AwsSettings) -> Result<Source> {
    match (&aws.role_arn, &aws.web_identity_token_file) {
        (Some(arn), Some(file)) => {
            let role = Role::new(arn, aws.role_session_name.as_deref());
            Ok(Source::WebIdentity(role, local_path(file.expose())))
        }
        (Some(_), None) | (None, Some(_)) => bail!("set both AWS_ROLE_ARN and AWS_WEB_IDENTITY_TOKEN_FILE, or neither"),
        (None, None) => {
            Ok(Container::of(aws)?.map_or_else(|| Source::Instance(aws.metadata_endpoint.clone()), Source::Container))
        }
    }
}

fn find_in_profile(settings: &S3Settings) -> Result<Found> {
    let (aws, profiles) = (&settings.aws, Profiles::read(&settings.aws)?);
    let name = aws.profile.as_deref().unwrap_or("default");
    let read = || {
        let profile = profile_named(name, &profiles, aws)?;
        let region = profile.get("region").filter(|_| !settings.is_region_set).unwrap_or(&settings.region);
        let endpoint =
            if settings.endpoint.is_some() { settings.endpoint.clone() } else { endpoint_of(profile, &profiles)? };
        anyhow::Ok(Found { source: source_of(name, &profiles, aws, &[])?, region: region.to_owned(), endpoint })
    };
    read().with_context(|| match aws.profile {
        Some(_) => format!("cannot use AWS_PROFILE {}", excerpt(name)),
        None => format!("{NO_KEYS}; or AWS_PROFILE; or SKYWATCH_S3_USE_ROLE=true; or a default profile"),
    })
}

fn profile_named<'a>(name: &str, profiles: &'a Profiles, aws: &AwsSettings) -> Result<&'a Profile> {
    let (credentials, config) = (aws.credentials_file.display(), aws.config_file.display());
    profiles.get(name).with_context(|| format!("there is no profile {} in {credentials} or {config}", excerpt(name)))
}

/// Without it, the keys of another store would go to Amazon.
fn endpoint_of(profile: &Profile, profiles: &Profiles) -> Result<Option<Url>> {
    let services = profile.get("services").and_then(|name| profiles.get(&format!("services {name}")));
    let text = services.unwrap_or(profile).get("s3.endpoint_url").or(profile.get("endpoint_url"));
    text.map(service_url).transpose().map_err(|allowed| anyhow!("its endpoint_url must be {allowed}"))
}

/// `chain` names the profiles whose `source_profile` led here.
fn source_of(name: &str, profiles: &Profiles, aws: &AwsSettings, chain: &[&str]) -> Result<Source> {
    let (profile, title) = (profile_named(name, profiles, aws)?, format!("the profile {}", excerpt(name)));
    let keys = keys_in(profile, &title)?.map(Source::Given);
    // As in AWS's tools, a source profile's own keys come before its role.
    let Some(arn) = profile.get("role_arn").filter(|_| chain.is_empty() || keys.is_none()) else {
        return keys.ok_or_else(|| why_no_keys(profile, &title));
    };
    ensure!(!chain.contains(&name), "source_profile leads in a circle, back to {title}");
    ensure!(profile.get("mfa_serial").is_none(), "{title} has mfa_serial, but no code can be asked for; {EXPORT_KEYS}");
    let role = Role {
        external_id: profile.get("external_id").map(Into::into),
        duration_seconds: profile.get("duration_seconds").map(Into::into),
        ..Role::new(arn, profile.get("role_session_name"))
    };
    if let Some(file) = profile.get("web_identity_token_file") {
        return Ok(Source::WebIdentity(role, local_path(file)));
    }
    let base = match (profile.get("source_profile"), profile.get("credential_source")) {
        (Some(next), _) => source_of(next, profiles, aws, &[chain, &[name]].concat())?,
        (None, Some(kind)) => credential_source(kind, aws).with_context(|| format!("{title} has credential_source"))?,
        (None, None) => bail!("{title} has role_arn but no source_profile"),
    };
    Ok(Source::Assumed(role, Box::new(base)))
}

fn keys_in(profile: &Profile, title: &str) -> Result<Option<Keys>> {
    let token = profile.get("aws_session_token").or(profile.get("aws_security_token"));
    match (profile.get("aws_access_key_id"), profile.get("aws_secret_access_key")) {
        (Some(id), Some(key)) => Keys::new(id, key, token, &format!("a key of {title}")).map(Some),
        (Some(_), None) => bail!("{title} has no aws_secret_access_key"),
        (None, Some(_)) => bail!("{title} has no aws_access_key_id"),
        (None, None) => Ok(None),
    }
}

fn why_no_keys(profile: &Profile, title: &str) -> anyhow::Error {
    let unsupported = ["sso_session", "sso_start_url", "login_session", "credential_process"];
    match unsupported.iter().find(|name| profile.get(name).is_some()) {
        Some(name) => anyhow!("{title} has {name}, which is not supported; {EXPORT_KEYS}"),
        None => anyhow!("{title} has neither aws_access_key_id nor role_arn"),
    }
}

fn credential_source(kind: &str, aws: &AwsSettings) -> Result<Source> {
    let source = match kind.to_ascii_lowercase().as_str() {
        "ec2instancemetadata" => Source::Instance(aws.metadata_endpoint.clone()),
        "ecscontainer" => Source::Container(Container::of(aws)?.context("no AWS_CONTAINER_CREDENTIALS_… is set")?),
        _ => bail!("it must be Ec2InstanceMetadata or EcsContainer"),
    };
    ensure!(aws.use_role, "a metadata service is asked only with SKYWATCH_S3_USE_ROLE=true");
    Ok(source)
}
