//! The keys that sign S3 requests: given ones, those of an AWS profile, or the temporary ones of a role.

mod keys;
mod metadata;
mod profiles;
mod route;
mod source;
mod sts;

pub use route::client_options;

use crate::atproto::datetime::Time;
use crate::config::S3Settings;
use crate::locks::{cached, lock};
use anyhow::Result;
use hashlink::LruCache;
use keys::Keys;
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use source::Source;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;
use sts::Sts;
use url::Url;

const RENEW_BEFORE_EXPIRY: Duration = Duration::from_secs(300);
/// Older keys than these are in no request that is still under way.
const KEYS_TO_HIDE: usize = 8;

/// A role's keys, and when to ask for new ones.
type Lease = tokio::sync::Mutex<Option<(Keys, Time)>>;
/// A source, and the STS that it is presented to.
type LeaseName = (Source, Url);

/// Shared, since each removal of a blob opens its storage anew.
static LEASES: LazyLock<Mutex<LruCache<LeaseName, Arc<Lease>>>> = LazyLock::new(|| Mutex::new(LruCache::new(16)));

#[derive(Debug)]
pub struct Credentials {
    pub region: String,
    /// `None` for Amazon's.
    pub endpoint: Option<Url>,
    settings: S3Settings,
    source: Mutex<Source>,
    sts: Sts,
    used: Mutex<Vec<Keys>>,
}

impl Credentials {
    /// Finds where the keys come from, but asks no server yet.
    pub fn find(settings: &S3Settings) -> Result<Self> {
        let found = source::find(settings)?;
        let sts_endpoint = settings.aws.sts_endpoint.as_ref().or(found.endpoint.as_ref());
        Ok(Self {
            sts: Sts::new(sts_endpoint, &found.region, client_options(settings, sts_endpoint)?)?,
            region: found.region,
            endpoint: found.endpoint,
            settings: settings.clone(),
            source: Mutex::new(found.source),
            used: Mutex::default(),
        })
    }

    /// S3's error pages quote the key's id and the token.
    pub fn hide_in(&self, text: String) -> String {
        lock(&self.used).iter().fold(text, |text, keys| keys.hide_in(text))
    }

    /// Login tools rewrite a profile's keys while a job runs. A file that is half written changes nothing.
    fn current_source(&self) -> Source {
        let mut source = lock(&self.source);
        if let Some(found) = source::find(&self.settings).ok().filter(|found| found.endpoint == self.endpoint) {
            *source = found.source;
        }
        source.clone()
    }

    async fn keys_of(&self, source: &Source) -> Result<Keys> {
        if let Source::Given(keys) = source {
            return Ok(keys.clone());
        }
        let lease = cached(&LEASES, (source.clone(), self.sts.endpoint.clone()), Lease::default);
        let mut lease = lease.lock().await;
        if let Some((keys, _)) = lease.as_ref().filter(|(_, renew_at)| Time::now() < *renew_at) {
            return Ok(keys.clone());
        }
        let keys = match (self.fetch(source).await, lease.as_ref()) {
            (Err(_), Some((old, _))) if !old.time_left().is_zero() => old.clone(),
            (fetched, _) => fetched?,
        };
        let left = keys.time_left();
        *lease = Some((keys.clone(), Time::now().plus(left - RENEW_BEFORE_EXPIRY.min(left / 2))));
        Ok(keys)
    }

    async fn fetch(&self, source: &Source) -> Result<Keys> {
        match source {
            Source::Given(keys) => Ok(keys.clone()),
            Source::Assumed(role, base) => self.sts.assume(role, &Box::pin(self.keys_of(base)).await?).await,
            Source::WebIdentity(role, token_file) => self.sts.assume_with_token(role, token_file).await,
            Source::Container(container) => metadata::container_keys(container).await,
            Source::Instance(endpoint) => metadata::instance_keys(endpoint).await,
        }
    }
}

#[async_trait::async_trait]
impl CredentialProvider for Credentials {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let keys = (self.keys_of(&self.current_source()).await)
            .map_err(|why| object_store::Error::Generic { store: "S3", source: format!("{why:#}").into() })?;
        let mut used = lock(&self.used);
        if !used.contains(&keys) {
            used.insert(0, keys.clone());
            used.truncate(KEYS_TO_HIDE);
        }
        Ok(Arc::new(keys.for_signing()))
    }
}
