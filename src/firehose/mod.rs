//! The watch job: follows the `subscribeRepos` firehose of a relay or a PDS.

mod batch;
mod chunk;
mod deletions;
mod job;
mod listen;
mod maintenance;
mod state;

pub use job::run;
pub use state::{METHOD, Plan};
