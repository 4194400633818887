//! Writes to the network as the login: posts, and moderation lists that follow labels.

mod budget;
mod card;
mod compose;
mod draft;
mod facets;
mod list_changes;
mod list_job;
mod list_sync;
mod members;
mod post;
mod retry;

pub use draft::{Draft, Image};
pub use facets::find_facets;
pub use list_job::{keep_lists, sync_list, sync_within_budget};
pub use list_sync::List;
pub use members::Members;
pub use post::{delete_post, send_post};
