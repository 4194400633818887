//! The watch job: follows the `subscribeRepos` firehose of a relay or a PDS, or Jetstream.

mod batch;
mod chunk;
mod deletions;
mod filter;
mod jetstream;
mod job;
mod keys;
mod listen;
mod maintenance;
mod protocol;
mod relay;
mod revisions;
mod state;
mod verify;

pub use jetstream::dictionary::Dictionary;
pub use job::run;
pub use state::{EARLIEST_TIME_CURSOR, METHOD, Plan};
