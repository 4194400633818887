//! The tables. Rows are appended, or deleted and appended: an `UPDATE` would stop every checkpoint
//! for as long as a waiting call holds its transaction open.

mod access;
pub mod accounts;
mod append;
pub mod blob_queue;
pub mod blobs;
mod comments;
pub mod content;
mod content_rows;
pub mod cursors;
mod database;
pub mod deletions;
pub mod issued_labels;
pub mod labelers;
pub mod labels;
mod legacy;
pub mod ozone_events;
pub mod post_keys;
pub mod queue;
pub mod rejects;
pub mod remembered;
pub mod reports;
pub mod schema;
pub mod shortage;
pub mod signature_checks;
pub mod similar;
pub mod sql;
pub mod subjects;
pub mod write_points;
mod writer;

pub use access::Store;
pub use append::Append;
pub use content_rows::{Content, Origin};
pub use database::{Database, Detached};
pub use writer::{Turn, Writer, snapshot};
