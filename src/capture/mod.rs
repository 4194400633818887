//! The capture job: follows labelers, stores their labels, and has their subjects fetched.

mod caught_up;
mod chunk;
mod declarations;
mod feed;
mod filter;
mod intake;
mod job;
mod keys;
mod labeler;
mod listen;
mod probe;
mod progress;
mod settle;
mod state;
mod store;
mod sweep;
mod tail;

pub use job::run;
pub use labeler::LabelerName;
pub use state::Plan;
