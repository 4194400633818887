//! skywatch: a DuckDB extension that follows Bluesky labelers and keeps what they label.
//!
//! The modules that parse strangers' input are public for the sake of tests and fuzzing.

mod actions;
pub mod atproto;
mod capture;
mod cleanup;
mod config;
mod cpu;
mod dataset;
mod engine;
mod failure;
mod firehose;
mod functions;
mod host;
mod hydrate;
mod labeler;
mod locks;
mod log;
mod manual;
pub mod media;
mod models;
mod monitor;
mod net;
mod ozone;
mod posting;
mod progress;
mod repo;
mod rules;
mod store;
mod text;
mod words;

pub use config::dotenv;
pub use net::truncate;

use std::sync::Arc;

/// Events are made on one thread and freed on another, which the system's allocator is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs on `LOAD`, once for each DuckDB instance, and returns what is still to be registered. It writes nothing.
fn load(connection: duckdb::Connection) -> anyhow::Result<host::entry::Offer> {
    net::install_tls_provider();
    let instance = Arc::new(functions::Instance::new(&connection)?);
    functions::register_scalars(&connection, &instance)?;
    host::workers::register(&connection)?;
    let reopening = Arc::clone(&instance.lifetime.reopening);
    let table_functions = functions::table_functions(&instance);
    Arc::clone(&instance.lifetime).watch(connection, instance)?;
    let options = config::table::ALL.iter().filter_map(|setting| Some((setting.option()?, setting.meaning))).collect();
    Ok(host::entry::Offer { table_functions, options, reopening })
}
