//! What a job works with.

use super::{Engine, Job};
use crate::config::Settings;
use crate::net::Net;
use crate::store::Store;
use anyhow::Result;
use std::sync::Arc;
use url::Url;

/// One job's view of its engine.
pub struct Context {
    pub job: Arc<Job>,
    pub store: Store,
    pub net: Net,
    pub engine: Arc<Engine>,
    pub settings: Settings,
}

impl Context {
    /// `named` are the URLs among the call's arguments, which the address guard lets through.
    pub fn new(engine: Arc<Engine>, job: Arc<Job>, settings: &Settings, named: &[Url]) -> Result<Self> {
        let (store, net) = (
            Store::new(Arc::clone(&engine.writer), Arc::clone(&job.retries)),
            engine.network.clients(&settings.net, named)?,
        );
        job.report_on(&engine.writer, net.hosts());
        Ok(Self { job, store, net, engine, settings: settings.clone() })
    }

    /// Logs in, if that is configured. It gives up if the job is stopped.
    pub async fn log_in(&self) -> Result<()> {
        self.job.stop.run_until_cancelled(self.net.xrpc.log_in()).await.unwrap_or(Ok(()))
    }
}
