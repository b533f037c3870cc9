// SPDX-License-Identifier: GPL-2.0

//! The sessions of a disc. Its image has no list of tracks to ask, and has to be searched.

use super::{scan::readable, Disc};
use udfrs_core::{
    format::{
        address::Sector,
        descriptor::ANCHOR_DISTANCE,
        tag::{id, Tag},
    },
    media::mmc::WriteMode,
};

const SCAN_SECTORS: u64 = 512;

impl Disc<'_> {
    /// Tells whether a drive can say where the sessions are.
    pub(super) fn has_track_list(&self) -> bool {
        let disc = self.source.optical().map(|optical| optical.disc());
        disc.is_some_and(|disc| disc.write_mode != WriteMode::None)
    }

    /// The first sector of each session that follows this one.
    ///
    /// That takes a scan of the rest of the medium, unless this session evidently is the last.
    pub fn later_sessions(&self) -> Vec<Sector> {
        if let Some(optical) = self.source.optical().filter(|_| self.has_track_list()) {
            let starts = optical.later_sessions().into_iter();
            return starts.filter(|&start| start > self.session).collect();
        }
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
        let sectors = (self.last.0 + 1).saturating_sub(first);
        let parts = readable(sectors.div_ceil(SCAN_SECTORS), |index| {
            let start = first + index * SCAN_SECTORS;
            let count = SCAN_SECTORS.min(self.last.0 + 1 - start);
            Some((start, self.read_sectors(Sector(start), count).ok()?))
        });
        for (first, bytes) in parts {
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
