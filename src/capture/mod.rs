//! The capture job: follows labelers, stores their labels, and has their subjects fetched.

mod allowance;
mod caught_up;
mod chunk;
mod declarations;
mod feed;
mod filter;
mod find;
mod follower;
mod intake;
mod job;
mod keys;
mod labeler;
mod listed;
mod listen;
mod probe;
mod progress;
mod settle;
mod shares;
mod state;
mod store;
mod sweep;
mod tail;

pub use declarations::Found;
pub use find::find_labelers;
pub use job::run;
pub use labeler::LabelerName;
pub use state::Plan;
