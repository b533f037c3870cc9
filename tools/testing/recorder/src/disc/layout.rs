// SPDX-License-Identifier: GPL-2.0

//! What is recorded where.

use crate::{profile::Family, round_down, Profile};
use rangemap::RangeSet;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, ops::Range};

/// How a worn sector, and with it its packet, fails each time that it is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Defect {
    /// The write command fails.
    Immediate,
    /// The write command succeeds, and a later command reports a deferred error.
    Deferred,
    /// No error is reported, but the packet does not read back.
    Silent,
}

/// How a track is recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Mode {
    TrackAtOnce,
    VariablePackets,
    /// CD packets of so many sectors. Addresses leave out the blocks between them.
    FixedPackets(u32),
    /// DVD-R, which loses an ECC block wherever recording stops.
    Incremental,
    DiscAtOnce,
    /// DVD+R and BD-R, which link without loss.
    Seamless,
}

/// Two run-out blocks, a link block and four run-in blocks.
pub(crate) const CD_LINK: u32 = 7;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Track {
    pub session: u32,
    pub start: u32,
    pub end: u32,
    /// The first sector that is still blank. It is `end` once the track is closed.
    pub next: u32,
    /// One past the last sector that counts as recorded; links never do.
    pub recorded: u32,
    pub mode: Option<Mode>,
    pub reserved: bool,
    /// Recording has begun, and is yet to be ended by padding and a link.
    pub writing: bool,
    /// An interrupted write left the track without a next writable address.
    pub damaged: bool,
}

impl Track {
    pub fn blank(session: u32, extent: Range<u32>) -> Self {
        Self {
            session,
            start: extent.start,
            end: extent.end,
            next: extent.start,
            recorded: extent.start,
            mode: None,
            reserved: false,
            writing: false,
            damaged: false,
        }
    }

    pub fn is_blank(&self) -> bool {
        self.next == self.start
    }

    pub fn is_closed(&self) -> bool {
        self.next == self.end
    }

    pub fn next_writable(&self) -> Option<u32> {
        (self.next < self.limit() && !self.damaged).then_some(self.next)
    }

    /// Returns one past the last address that can be written.
    pub fn limit(&self) -> u32 {
        match self.mode {
            Some(Mode::FixedPackets(size)) if !self.reserved && !self.is_closed() => {
                self.start + (self.end - self.start) / (size + CD_LINK) * size
            }
            _ => self.end,
        }
    }

    pub fn free(&self) -> u32 {
        self.next_writable().map_or(0, |next| self.limit() - next)
    }
}

/// The area of a formatted rewritable disc.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Format {
    pub size: u32,
    /// A DVD-RW in the intermediate state, which writes at its end make larger.
    pub growing: bool,
    /// How far background formatting has come.
    pub done: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Layout {
    pub profile: Profile,
    pub blank_capacity: u32,
    pub format_capacity: u32,
    /// Set on a disc that is overwritten in place, which then has no `tracks`.
    pub format: Option<Format>,
    pub tracks: Vec<Track>,
    pub closed_sessions: u32,
    pub finalised: bool,
    /// A DVD-RW whose old data is still there, so that it can be recorded only in one go.
    #[serde(default)]
    pub quickly_blanked: bool,
    /// The sectors that the storage holds. Other readable ones are zero.
    pub stored: RangeSet<u32>,
    /// Links, and whatever was torn, scratched or badly written.
    pub unreadable: RangeSet<u32>,
    pub defects: BTreeMap<u32, Defect>,
    /// How many more defects the drive can replace.
    pub spares: u32,
    /// A CD-RW was formatted in track mode 7, and not 5.
    #[serde(default)]
    pub copy_permitted: bool,
}

impl Layout {
    pub fn is_cd(&self) -> bool {
        self.profile.family() == Family::Cd
    }

    pub fn is_pow(&self) -> bool {
        self.profile == Profile::BdRPow
    }

    pub fn is_blank(&self) -> bool {
        self.format.is_none() && self.tracks.iter().all(|t| t.is_blank() && !t.reserved)
    }

    pub fn manages_defects(&self) -> bool {
        self.profile.has_spares() && (self.format.is_some() || self.is_pow())
    }

    pub fn capacity(&self) -> u32 {
        match self.format {
            Some(format) if !format.growing => format.size,
            Some(_) => self.format_capacity,
            None if self.is_pow() => self.format_capacity,
            None => self.blank_capacity,
        }
    }

    pub fn track_index(&self, sector: u32) -> Option<usize> {
        let holds = |track: &Track| (track.start..track.end).contains(&sector);
        self.tracks.iter().position(holds)
    }

    pub fn track_at(&self, sector: u32) -> Option<&Track> {
        self.track_index(sector).map(|index| &self.tracks[index])
    }

    /// Returns the origin and size of the units in which `sector` is recorded, or lost.
    pub fn grid(&self, sector: u32) -> (u32, u32) {
        match self.track_at(sector) {
            Some(track) if self.is_cd() => match track.mode {
                Some(Mode::FixedPackets(size)) => (track.start, size),
                _ => (0, 1),
            },
            _ => (0, self.profile.packet()),
        }
    }

    /// Returns the unit that holds `sector`.
    pub fn unit(&self, sector: u32) -> Range<u32> {
        let (origin, size) = self.grid(sector);
        let start = origin + round_down(sector - origin, size);
        start..start + size
    }

    /// Returns the first sector of `range` that was never recorded.
    pub fn first_blank(&self, range: Range<u32>) -> Option<u32> {
        let mut sector = range.start;
        while sector < range.end {
            let recorded = match self.format {
                Some(format) => format.size,
                None => self.track_at(sector).map_or(0, |track| track.next),
            };
            if recorded <= sector {
                return Some(sector);
            }
            sector = recorded;
        }
        None
    }

    /// Returns one past the last sector that a flat image needs.
    pub fn image_size(&self) -> u32 {
        match self.format {
            Some(format) => format.size,
            None if self.is_pow() => self.capacity(),
            None => recorded_end(&self.tracks),
        }
    }

    pub fn spoil(&mut self, range: Range<u32>) {
        if !range.is_empty() {
            self.stored.remove(range.clone());
            self.unreadable.insert(range);
        }
    }
}

/// Returns one past the last recorded sector of `tracks`.
pub(crate) fn recorded_end(tracks: &[Track]) -> u32 {
    let last = tracks.iter().rfind(|track| !track.is_blank());
    last.map_or(0, |track| track.recorded)
}
