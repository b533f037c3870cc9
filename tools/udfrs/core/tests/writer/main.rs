// SPDX-License-Identifier: GPL-2.0

//! Tests of the writer, on volumes in memory. `UDFRS_SOAK=1` runs many more seeds.

mod aging;
mod behaviour;
mod conformance;
mod crash;
mod discs;
mod disk;
mod engine;
mod glitches;
mod habits;
mod host;
mod judge;
mod large;
mod layouts;
mod metadata;
mod mirror;
mod mishaps;
mod model;
mod orders;
mod packets;
mod players;
mod preallocation;
mod random;
mod recorder;
mod recording;
mod released;
mod session;
mod sparing;
mod stepping_back;
mod streams;
mod tasks;
mod unreadable;
mod volumes;

/// How many seeds a test tries.
fn seeds(usual: u64, soak: u64) -> std::ops::Range<u64> {
    match std::env::var_os("UDFRS_SOAK") {
        Some(_) => 0..soak,
        None => 0..usual,
    }
}
