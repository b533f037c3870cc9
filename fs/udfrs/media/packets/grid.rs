// SPDX-License-Identifier: GPL-2.0

//! The division of a medium into packets.

use crate::format::address::Sector;
use core::{num::NonZeroU64, ops::Range};

/// Where the packets of a medium lie. The first and the last may be short.
#[derive(Clone, Copy)]
pub struct Grid {
    length: NonZeroU64,
    /// How many sectors shorter than `length` the first packet is.
    lead: u64,
    sectors: u64,
}

impl Grid {
    /// Divides `sectors` sectors into packets of `length`, of which one starts at `boundary`.
    pub(super) fn new(length: NonZeroU64, boundary: Sector, sectors: u64) -> Self {
        Self {
            length,
            lead: (length.get() - boundary.0 % length) % length,
            sectors,
        }
    }

    /// The sectors in a whole packet.
    pub fn length(&self) -> NonZeroU64 {
        self.length
    }

    /// The number of the packet that holds `sector`.
    pub(super) fn index(&self, sector: Sector) -> u64 {
        (sector.0 + self.lead) / self.length
    }

    /// How many sectors from `sector` on come before the start of a packet.
    pub fn until_boundary(&self, sector: Sector) -> u64 {
        (self.length.get() - (sector.0 + self.lead) % self.length) % self.length
    }

    /// The packet that holds `sector`.
    pub fn packet(&self, sector: Sector) -> Range<Sector> {
        let start = self.index(sector) * self.length.get();
        let bound = |at: u64| Sector(at.saturating_sub(self.lead).min(self.sectors));
        bound(start)..bound(start + self.length.get())
    }

    /// The packets that hold any of `sectors`, which must not be empty.
    pub(super) fn around(&self, sectors: &Range<Sector>) -> Range<Sector> {
        let last = Sector(sectors.end.0.saturating_sub(1));
        self.packet(sectors.start).start..self.packet(last).end
    }
}
