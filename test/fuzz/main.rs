//! Fuzzes the target that `FUZZ_TARGET` names. The sources under test are compiled in here, so that
//! instrumenting them does not mean rebuilding all of the extension's dependencies.
#![no_main]
#![allow(dead_code)]

#[path = "../../src/atproto/mod.rs"]
mod atproto;
#[path = "../../src/config/dotenv.rs"]
mod dotenv;
#[path = "../unit/invariants.rs"]
mod invariants;
#[path = "../unit/signatures.rs"]
mod signatures;
#[path = "../../src/net/truncate.rs"]
mod truncate;

use std::sync::LazyLock;

static TARGET: LazyLock<invariants::Invariant> = LazyLock::new(|| {
    let wanted = std::env::var("FUZZ_TARGET").unwrap_or_default();
    invariants::ALL.iter().find(|(name, _)| *name == wanted).expect("FUZZ_TARGET names a folder of seeds").1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
