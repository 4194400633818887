//! Being a labeler: serving our labels, taking reports, and setting up, checking and taking over a labeler.
//! Labels are issued by the destination in `actions`.

mod check;
mod create_report;
mod declare;
mod definitions;
mod history;
mod http;
mod import;
mod limiter;
mod query;
mod recent;
mod refusal;
mod serve;
mod server;
mod setup;
mod subscribe;

pub use check::{Check, check};
pub use declare::declare;
pub use definitions::Definitions;
pub use import::{Imported, import};
pub use serve::serve;
pub use setup::{Entry, set_up};
