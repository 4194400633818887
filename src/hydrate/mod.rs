//! Fetches the subjects and blobs in the queues, stores what comes of it, and erases what must go.

mod analysis;
mod analysis_rows;
mod appview;
mod blob;
mod blob_rows;
mod content;
mod context_posts;
mod direct;
mod enqueue;
mod erase;
mod evidence;
mod fetching;
mod handle;
mod hydrator;
mod known_subjects;
mod on_request;
mod opt_outs;
mod purge;
mod scheduler;
mod subject;
mod takedowns;
mod uploads;
mod worker;

pub use blob_rows::{BlobPolicy, add_unreferenced_blobs};
pub use content::remembered_content;
pub use direct::store_later_profile;
pub use enqueue::Request;
pub use erase::{Erased, erase, erase_content, posts_named_by_handle};
pub use evidence::{accounts_with_evidence, evidence_among, is_profile_evidence};
pub use fetching::Fetching;
pub use hydrator::Hydrator;
pub use on_request::{Named, fetch_everything, fetch_named, resolve_names};
pub use opt_outs::OptOuts;
pub use purge::Purger;
pub use scheduler::Scope;
pub use takedowns::{record_takedowns, taken_down_subjects};
