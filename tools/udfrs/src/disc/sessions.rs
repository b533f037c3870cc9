// SPDX-License-Identifier: GPL-2.0

//! The sessions of a disc. Its image has no list of tracks to ask, and has to be searched.

use super::{anchors::recognition_name, scan::readable, Disc};
use udfrs_core::{
    format::{
        address::Sector,
        descriptor::{Anchor, ANCHOR_DISTANCE, RECOGNITION_SIZE, RECOGNITION_START},
        tag::{id, Tag},
        view,
    },
    media::mmc::WriteMode,
};

const SCAN_SECTORS: u64 = 512;
/// How far into a session its volume descriptors usually are, and how far they may be.
const USUAL_DESCRIPTORS: u64 = 32;
const LATEST_DESCRIPTORS: u64 = 1024;

/// A session that a scan has found.
pub(super) struct Session {
    pub(super) start: Sector,
    pub(super) last_anchor: Option<Sector>,
    /// The first of the descriptors that its anchors lead to.
    descriptors: Option<u64>,
}

/// A search for the sessions from `first` on.
///
/// It goes by descriptors that tell the sector they are in, which those of an image that is stored
/// as a file do not.
struct Search<'a> {
    disc: &'a Disc<'a>,
    first: u64,
    found: Vec<Session>,
    /// The first and the last sector of the latest recognition sequence.
    recognition: Option<(u64, u64)>,
}

impl Search<'_> {
    /// The start of the session whose recognition sequence goes with the descriptors `at`.
    fn recognised(&self, at: u64) -> Option<u64> {
        let start = (self.recognition?.0).checked_sub(self.disc.size.blocks(RECOGNITION_START))?;
        (start..start + LATEST_DESCRIPTORS)
            .contains(&at)
            .then_some(start)
    }

    fn begin(&mut self, start: u64) {
        let next = self
            .found
            .last()
            .map_or(self.first, |last| last.start.0 + 1);
        if start >= next {
            self.found.push(Session {
                start: Sector(start),
                last_anchor: None,
                descriptors: None,
            });
        }
    }

    fn take_anchor(&mut self, at: u64, anchor: &Anchor) {
        let descriptors = u64::from(
            anchor
                .main
                .location
                .get()
                .min(anchor.reserve.location.get()),
        );
        let start = at.saturating_sub(ANCHOR_DISTANCE);
        let is_known = |last: &Session| last.descriptors.is_none_or(|own| own == descriptors);
        if start >= self.first && !self.disc.recognition(Sector(start)).is_empty() {
            self.begin(start);
        } else if descriptors < self.first {
            return;
        } else if let Some(start) = self.recognised(descriptors) {
            self.begin(start);
        } else if !self.found.last().is_some_and(is_known) {
            // Nothing tells the start any more. A guess serves, as all addresses are absolute.
            let is_first = at.abs_diff(descriptors) < ANCHOR_DISTANCE;
            let guess = if is_first {
                start
            } else {
                descriptors.min(at).saturating_sub(USUAL_DESCRIPTORS)
            };
            self.begin(guess.max(self.first));
        }
        if let Some(last) = self.found.last_mut() {
            (last.last_anchor, last.descriptors) = (Some(Sector(at)), Some(descriptors));
        }
    }

    fn take(&mut self, at: u64, block: &[u8]) {
        if recognition_name(block).is_some() {
            let step = self.disc.size.blocks(RECOGNITION_SIZE);
            let going = self.recognition.filter(|(_, last)| last + step >= at);
            self.recognition = Some((going.map_or(at, |(first, _)| first), at));
        } else if let (Ok(_), Ok(anchor)) = (Tag::require(block, at, id::ANCHOR), view(block, 0)) {
            self.take_anchor(at, anchor);
        } else if Tag::require(block, at, id::LOGICAL_VOLUME).is_ok() {
            self.recognised(at)
                .into_iter()
                .for_each(|start| self.begin(start));
        }
    }
}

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
        let found = self.search_sessions().into_iter();
        found.map(|session| session.start).collect()
    }

    pub(super) fn search_sessions(&self) -> Vec<Session> {
        let reaches_end = match &self.vat {
            Some(vat) => vat.is_last,
            None => self.agrees(self.last),
        };
        if reaches_end || self.is_overwritable() {
            return Vec::new();
        }
        let end = match &self.vat {
            Some(vat) => vat.sector.0,
            None => self.occupied().iter().last().map_or(0, |run| run.end),
        };
        let first = end.max(self.session.0 + 1);
        let sectors = (self.last.0 + 1).saturating_sub(first);
        let parts = readable(sectors.div_ceil(SCAN_SECTORS), |index| {
            let start = first + index * SCAN_SECTORS;
            let count = SCAN_SECTORS.min(self.last.0 + 1 - start);
            if let Ok(bytes) = self.read_sectors(Sector(start), count) {
                return Some((start, bytes));
            }
            // A drive would take minutes over the gap between two sessions.
            let (mut bytes, length) = (Vec::new(), self.size.length());
            for index in (0..count).filter(|_| self.source.optical().is_none()) {
                if let Ok(block) = self.read_sectors(Sector(start + index), 1) {
                    bytes.resize(index as usize * length, 0);
                    bytes.extend(block);
                }
            }
            (!bytes.is_empty()).then_some((start, bytes))
        });
        let mut search = Search {
            disc: self,
            first,
            found: Vec::new(),
            recognition: None,
        };
        for (first, bytes) in parts {
            let blocks = bytes.chunks(self.size.length()).zip(first..);
            blocks.for_each(|(block, at)| search.take(at, block));
        }
        search.found
    }
}
