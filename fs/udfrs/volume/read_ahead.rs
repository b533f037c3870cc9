// SPDX-License-Identifier: GPL-2.0

//! Fetching descriptors in large requests, when one of them is missing from the cache.

use super::{Run, Volume};
use crate::format::{
    address::{BlockAddress, Sector},
    error::Result,
};

/// The bytes that are fetched at once. A drive reads them in a fraction of a seek.
const WINDOW_BYTES: u64 = 256 << 10;

impl Volume {
    /// The blocks that are fetched at once.
    pub(crate) fn window(&self) -> u64 {
        self.medium.block_size.blocks(WINDOW_BYTES)
    }

    /// Fetches the start of `run`, whose first block is about to be read.
    pub(crate) fn read_ahead(&self, run: Run) {
        match self.resolve(run.address) {
            Ok((sector, together)) if run.length > 1 && !self.medium.is_cached(sector) => {
                (self.medium).read_ahead(sector, run.length.min(together).min(self.window()))
            }
            _ => (),
        }
    }

    /// Fetches the descriptor at `address` together with its neighbours.
    ///
    /// Every file has a block for its entry, and those of one directory usually lie together.
    pub fn read_around(&self, address: BlockAddress) {
        let Ok((sector, together)) = self.resolve(address) else {
            return;
        };
        if self.medium.is_cached(sector) {
            return;
        }
        let within = u64::from(address.block) % self.window();
        let first = BlockAddress {
            block: address.block - within as u32,
            ..address
        };
        // Behind a VAT, the blocks before it may have been recorded at another time.
        let (start, count) = match self.resolve(first) {
            Ok((start, run)) if run > within => (start, run.min(self.window())),
            _ => (sector, together.min(self.window() - within)),
        };
        self.medium.read_entries(start, count);
    }

    /// Brings `sector` into the cache, with those that follow.
    pub(crate) fn fetch(&self, sector: Sector) -> Result {
        self.medium.read_entries(sector, self.window());
        self.medium.read(sector, &mut self.medium.new_block()?)
    }
}
