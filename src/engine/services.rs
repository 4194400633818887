//! The engine of one database. It lives for as long as a job or a call uses it.

use crate::locks::lock;
use crate::net::Network;
use crate::store::Writer;
use anyhow::Result;
use std::any::Any;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::runtime::{Builder, Handle, Runtime};

/// A DNS lookup cannot be cancelled, and is not worth waiting for.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(200);

/// Owns the writer, the runtime and the connections, and whatever a feature keeps once for each database.
pub struct Engine {
    pub writer: Arc<Writer>,
    pub network: Network,
    pub runtime: Handle,
    owned_runtime: Option<Runtime>,
    shared: Mutex<Vec<Arc<dyn Any + Send + Sync>>>,
}

impl Engine {
    /// Starts the runtime's threads.
    pub fn new(writer: Writer, network: Network) -> Result<Self> {
        let runtime = Builder::new_multi_thread().worker_threads(2).thread_name("skywatch-net").enable_all().build()?;
        Ok(Self {
            writer: Arc::new(writer),
            network,
            runtime: runtime.handle().clone(),
            owned_runtime: Some(runtime),
            shared: Mutex::default(),
        })
    }

    /// The database's one `T`, which is made when it is first asked for. It must not hold the engine.
    pub fn shared<T: Default + Send + Sync + 'static>(&self) -> Arc<T> {
        let mut all = lock(&self.shared);
        all.iter().find_map(|one| Arc::clone(one).downcast().ok()).unwrap_or_else(|| {
            let new = Arc::<T>::default();
            all.push(Arc::clone(&new) as _);
            new
        })
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        match self.owned_runtime.take() {
            // A task cannot wait for its own runtime.
            Some(runtime) if Handle::try_current().is_ok() => runtime.shutdown_background(),
            Some(runtime) => runtime.shutdown_timeout(SHUTDOWN_TIMEOUT),
            None => {}
        }
    }
}
