// SPDX-License-Identifier: GPL-2.0

//! The sessions in the image of a disc, which has no table of contents to ask.

use super::Disc;
use udfrs_core::format::{
    address::Sector,
    descriptor::ANCHOR_DISTANCE,
    tag::{id, Tag},
};

const SCAN_SECTORS: u64 = 512;

impl Disc<'_> {
    /// The first sector of each session that follows this one.
    ///
    /// That takes a scan of the rest of the medium, unless this session evidently is the last.
    pub fn later_sessions(&self) -> Vec<Sector> {
        let reaches_end = match &self.vat {
            Some(vat) => vat.is_last,
            None => self.agrees(self.last),
        };
        if reaches_end || self.is_overwritable() {
            return Vec::new();
        }
        let mut starts: Vec<Sector> = Vec::new();
        let end = match &self.vat {
            Some(vat) => vat.sector.0,
            None => self.occupied().iter().last().map_or(0, |run| run.end),
        };
        let first = end.max(self.session.0 + 1) + ANCHOR_DISTANCE;
        for first in (first..=self.last.0).step_by(SCAN_SECTORS as usize) {
            let count = SCAN_SECTORS.min(self.last.0 + 1 - first);
            let bytes = self.read_sectors(Sector(first), count).unwrap_or_default();
            for (block, at) in bytes.chunks(self.size.length()).zip(first..) {
                let start = Sector(at - ANCHOR_DISTANCE);
                if Tag::require(block, at, id::ANCHOR).is_ok()
                    && !self.recognition(start).is_empty()
                {
                    starts.push(start);
                }
            }
        }
        starts
    }
}
