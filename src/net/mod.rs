//! Talking to strangers' servers: HTTP and WebSocket clients, rate limits, identity and the address guard.

mod appview;
mod blobs;
mod budget;
mod clients;
mod connections;
mod directory;
mod fault;
mod guard;
mod handles;
mod hosts;
mod http;
mod hub;
mod listings;
mod own_repo;
pub mod ozone;
mod pds;
mod relay;
pub mod retry;
mod scoring;
pub mod slack;
mod sockets;
pub mod stream;
pub mod truncate;
mod urls;
mod web;
mod xrpc;

pub use appview::{
    AppView, MAX_OTHERS_PER_REQUEST, MAX_POSTS_PER_REQUEST, MAX_PROFILES_PER_REQUEST, Profile, Relationship, ShownPost,
};
pub use blobs::check_blob;
pub use budget::Urgency;
pub use clients::{Net, Network, install_tls_provider};
pub use directory::Directory;
pub use fault::Fault;
pub use hosts::{Hosts, registrable_domain};
pub use http::Download;
pub use hub::Hub;
pub use own_repo::OwnRepo;
pub use pds::Pds;
pub use urls::origin_of;
pub use web::{Page, Web};
pub use xrpc::NO_LOGIN;
