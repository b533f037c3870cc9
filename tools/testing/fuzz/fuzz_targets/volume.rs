// SPDX-License-Identifier: GPL-2.0

//! The target of cargo-fuzz. See "make fuzz".

#![no_main]

use libfuzzer_sys::{fuzz_mutator, fuzz_target, fuzzer_mutate};
use peak_alloc::PeakAlloc;
use udfrs_fuzz::{exercise, Case};

/// The memory that a case may take. No seed has a tenth as much in use.
const MOST_MEMORY: usize = 64 << 20;

// libFuzzer sees allocations only through a sanitizer.
#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

fuzz_target!(|bytes: &[u8]| {
    let case = Case::decode(bytes);
    // The seed is made on first use, and does not count.
    case.seed();
    HEAP.reset_peak_usage();
    let before = HEAP.current_usage();
    exercise::run(&case);
    let taken = HEAP.peak_usage().saturating_sub(before);
    assert!(taken <= MOST_MEMORY, "{taken} bytes were allocated");
});

fuzz_mutator!(|bytes: &mut [u8], size: usize, most: usize, seed: u32| {
    let rng = &mut fastrand::Rng::with_seed(seed.into());
    // libFuzzer knows the values that were compared with those of the input.
    if rng.u32(..5) == 0 {
        return fuzzer_mutate(bytes, size, most);
    }
    let mut case = Case::decode(&bytes[..size]);
    case.mutate(rng);
    let new = case.encode();
    let size = new.len().min(most);
    bytes[..size].copy_from_slice(&new[..size]);
    size
});
