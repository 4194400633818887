//! Jetstream: the firehose as JSON, filtered by the server, and without signatures.

pub mod collections;
pub mod dictionary;
pub mod reader;
pub mod seen;
mod server;
