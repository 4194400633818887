//! Hashes the given files as a capture does, on one thread. Prints a line for each, then the seconds spent.

use sha2::{Digest, Sha256};
use std::time::Instant;

fn main() -> anyhow::Result<()> {
    let files = std::env::args().skip(1).map(std::fs::read).collect::<Result<Vec<_>, _>>()?;
    let started = Instant::now();
    let hash = |bytes| Ok((Sha256::digest(bytes), skywatch::media::hash_image(bytes)?));
    let hashes = files.iter().map(Vec::as_slice).map(hash).collect::<anyhow::Result<Vec<_>>>()?;
    let elapsed = started.elapsed().as_secs_f64();
    for (sha256, image) in hashes {
        println!("{} {} {}", hex::encode(sha256), image.phash, image.pdq);
    }
    // Linux counts a thread's nanoseconds on a core. Elsewhere the time that passed has to do.
    let on_core = std::fs::read_to_string("/proc/thread-self/schedstat").ok();
    let on_core = on_core.and_then(|text| text.split(' ').next()?.parse::<f64>().ok()).filter(|nanos| *nanos > 0.0);
    println!("{}", on_core.map_or(elapsed, |nanos| elapsed.min(nanos / 1e9)));
    Ok(())
}
