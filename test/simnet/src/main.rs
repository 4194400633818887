//! The simulated network as a program. It prints one line of JSON with its URLs, takes commands at `control`, and
//! ends when its standard input closes, or after an hour.

use simnet::Network;
use std::io::Read;
use std::time::Duration;

const LONGEST_LIFE: Duration = Duration::from_secs(3600);

#[tokio::main(worker_threads = 2)]
async fn main() {
    let Network { control, plc, pds, appview, .. } = Network::start();
    println!("{}", serde_json::json!({ "control": control, "plc": plc, "pds": pds, "appview": appview }));
    let parent_gone = tokio::task::spawn_blocking(|| std::io::stdin().read_to_end(&mut Vec::new()));
    let _ = tokio::time::timeout(LONGEST_LIFE, parent_gone).await;
    std::process::exit(0);
}
