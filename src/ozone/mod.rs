//! The job that copies Ozone's moderation events.
//!
//! Ozone pages by the time at which an event was made, and a slow transaction commits an event behind a
//! page that was already read. So beside following the end, the job keeps reading the recent past again.

mod job;
mod pages;
mod state;

pub use job::run;
pub use state::Plan;
