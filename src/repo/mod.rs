//! Whole repositories: reading one, and storing one.

mod ahead;
pub mod backfill;
mod download;
mod file;

pub use ahead::read_ahead;
pub use download::{check_signature, download, open};
pub use file::{Entry, Repository};
