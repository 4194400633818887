//! What the jobs on one database share, and the life of a job.

pub mod batch;
mod context;
mod following;
mod health;
mod job;
mod jobs;
mod name;
mod services;
pub mod source;
mod status;
mod wakeup;

pub use context::Context;
pub use following::{Ends, Following, Start};
pub use health::Health;
pub use job::{Job, POLL};
pub use jobs::{CHECKPOINT_TIMEOUT, Jobs, stop_all};
pub use name::Name;
pub use services::Engine;
pub use status::{SourceStatus, State};
pub use wakeup::Wakeup;
