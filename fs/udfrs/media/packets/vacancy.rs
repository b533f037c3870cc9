// SPDX-License-Identifier: GPL-2.0

//! The packets that are known to hold nothing.

use super::grid::Grid;
use crate::{
    format::{address::Sector, error::Result},
    host::Vec,
};
use core::ops::Range;

/// The packets that are kept track of. Those of the largest disc take an eighth of them.
const MOST_PACKETS: u64 = 1 << 24;

/// A bit for each packet that was wholly free when the allocator came to it, until it is written.
#[derive(Default)]
pub(super) struct Vacancy {
    pub(super) grid: Option<Grid>,
    bits: Vec<u8>,
}

impl Vacancy {
    pub(super) fn new(grid: Grid, sectors: u64) -> Result<Self> {
        let packets = (grid.index(Sector(sectors)) + 1).min(MOST_PACKETS);
        Ok(Self {
            grid: Some(grid),
            bits: Vec::filled(packets.div_ceil(8) as usize, 0)?,
        })
    }

    /// Changes the bit of a packet, and returns what it was.
    fn replace(&mut self, packet: u64, vacant: bool) -> bool {
        let index = (packet.min(MOST_PACKETS) / 8) as usize;
        self.bits.get_mut(index).is_some_and(|byte| {
            let mask = 1 << (packet % 8);
            let was = *byte & mask != 0;
            *byte = if vacant { *byte | mask } else { *byte & !mask };
            was
        })
    }

    /// Adds the packets that lie wholly in `sectors`.
    pub(super) fn add(&mut self, sectors: Range<Sector>) {
        let Some(grid) = self.grid else {
            return;
        };
        let first = grid.index(sectors.start + grid.until_boundary(sectors.start));
        for packet in first..grid.index(sectors.end).min(MOST_PACKETS) {
            self.replace(packet, true);
        }
    }

    /// Takes out the packet that holds `sector`, and tells whether it was there.
    pub(super) fn take(&mut self, sector: Sector) -> bool {
        self.grid
            .is_some_and(|grid| self.replace(grid.index(sector), false))
    }
}
