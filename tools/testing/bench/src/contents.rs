// SPDX-License-Identifier: GPL-2.0

//! The bytes and the orders of the workloads, which are the same on every filesystem.

/// The longest piece.
pub const CHUNK: usize = 1 << 20;

/// A xorshift generator.
struct Random(u64);

impl Random {
    fn next(&mut self) -> u64 {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        self.0
    }
}

pub fn shuffled(count: usize, seed: u64) -> Vec<usize> {
    let mut random = Random(seed);
    let mut order: Vec<usize> = (0..count).collect();
    for last in (1..count).rev() {
        order.swap(last, random.next() as usize % (last + 1));
    }
    order
}

/// Gives each numbered piece of data its own bytes, without time spent making them.
pub struct Contents(Vec<u8>);

impl Contents {
    const STRIDE: usize = 8;
    /// The pieces that differ.
    const PIECES: usize = 1 << 16;

    pub fn new() -> Self {
        let mut random = Random(1);
        let words = (CHUNK + Self::PIECES * Self::STRIDE) / 8;
        Self(
            (0..words)
                .flat_map(|_| random.next().to_le_bytes())
                .collect(),
        )
    }

    pub fn piece(&self, number: usize, length: usize) -> &[u8] {
        &self.0[number % Self::PIECES * Self::STRIDE..][..length]
    }
}
