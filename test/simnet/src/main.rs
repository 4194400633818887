//! A simulated Bluesky network on loopback: labelers, Ozones, a PLC directory, PDSes and an AppView, each on a
//! port of its own, answering as the reference services do.
//!
//! It prints one line of JSON with its URLs, takes commands at `control` (see `control.rs`), and ends when
//! its standard input closes, or after an hour.

mod accounts;
mod appview;
mod bulk;
mod control;
mod data;
mod encode;
mod faults;
mod firehose;
mod identity;
mod keys;
mod labeler;
mod listings;
mod log;
mod mst;
mod ozone;
mod pds;
mod plc;
mod profiles;
mod repo;
mod server;
mod stream;
mod synthetic;
mod traffic;
mod webhook;
mod world;
mod writes;
mod xrpc;

use server::Role;
use std::io::Read;
use std::time::Duration;

const LONGEST_LIFE: Duration = Duration::from_secs(3600);

#[tokio::main(worker_threads = 2)]
async fn main() {
    let world = world::Shared::default();
    let [control, plc, pds, appview] =
        [Role::Control, Role::Plc, Role::Pds, Role::AppView].map(|role| server::start(&world, role));
    world.lock().first_pds.clone_from(&pds);
    println!("{}", serde_json::json!({ "control": control, "plc": plc, "pds": pds, "appview": appview }));
    let parent_gone = tokio::task::spawn_blocking(|| std::io::stdin().read_to_end(&mut Vec::new()));
    let _ = tokio::time::timeout(LONGEST_LIFE, parent_gone).await;
    std::process::exit(0);
}
