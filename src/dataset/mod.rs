//! What leaves the database: training sets, reports, mirrors and backups; and what must not, because it was deleted.

pub mod backup;
mod clusters;
mod destination;
pub mod export;
pub mod forget;
pub mod mirror;
mod near_duplicates;
pub mod recheck;
pub mod report;
mod similar_texts;

pub use destination::Destination;
