//! A simulated Bluesky network on loopback: labelers, Ozones, a PLC directory, PDSes and an AppView, each on a
//! port of its own, answering as the reference services do. The tests and `skywatch demo` run on it.

mod accounts;
mod appview;
mod bulk;
mod control;
mod data;
mod encode;
mod faults;
mod firehose;
mod identity;
mod jetstream;
mod keys;
mod labeler;
mod listings;
mod log;
mod mst;
mod ozone;
mod pds;
mod plc;
mod profiles;
mod records;
mod repo;
mod server;
mod stream;
mod synthetic;
mod traffic;
mod webhook;
mod world;
mod writes;
mod xrpc;

use serde_json::Value;
use server::Role;

/// The services that every network has, by their URLs.
pub struct Network {
    world: world::Shared,
    pub control: String,
    pub plc: String,
    pub pds: String,
    pub appview: String,
}

impl Network {
    /// It serves on the current Tokio runtime, for as long as that lasts.
    pub fn start() -> Self {
        let world = world::Shared::default();
        let [control, plc, pds, appview] =
            [Role::Control, Role::Plc, Role::Pds, Role::AppView].map(|role| server::start(&world, role));
        world.lock().first_pds.clone_from(&pds);
        Self { world, control, plc, pds, appview }
    }

    /// Runs one of the commands in `control.rs`. A wrong one panics.
    pub fn command(&self, name: &str, script: &Value) -> Value {
        control::command(&self.world, name, script)
    }
}
