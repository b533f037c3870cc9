// SPDX-License-Identifier: GPL-2.0

//! Tracks: where they lie, and how far they are recorded. Nothing here changes the drive's state.

use super::{command, number, Disc, Drive, Fault, FaultKind, Profile, Status, WriteMode};
use crate::{
    format::{address::Sector, error},
    host::Vec,
};
use core::ops::Range;

const READ_TRACK_INFORMATION: u8 = 0x52;

/// The sectors that follow the last one of a CD's packet, and count as part of a closed track.
const RUN_OUT: u64 = 2;

/// A track, as it was when the drive was asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Track {
    /// Its number, from 1.
    pub number: u16,
    /// The number of its session, from 1.
    pub session: u16,
    /// The first sector of that session.
    pub session_start: Sector,
    /// Its first sector.
    pub start: Sector,
    /// The sector after its last, recorded or not.
    pub end: Sector,
    /// Its next writable address or, if it has none, [`Self::end`].
    pub next: Sector,
    /// The sectors that can still be written. There are none if it is closed.
    pub free: u64,
    /// Whether nothing is recorded in it.
    pub blank: bool,
    /// Whether a write to it was cut short.
    pub damaged: bool,
    /// Whether it has a next writable address.
    pub open: bool,
    /// Its last sector with data, if the drive says.
    last_recorded: Option<Sector>,
    /// Whether it is a track of a CD that was recorded in packets or track by track.
    incremental: bool,
    /// Whether its sectors are those of CD-ROM XA.
    pub(super) mode_2: bool,
    /// Whether its mode permits copying, on a CD.
    pub(super) copy_permitted: bool,
    /// The length of its packets, if that is fixed.
    pub(super) fixed_packet: Option<u32>,
}

impl Track {
    /// The sectors that hold data. On a CD the links between packets lie among them.
    pub fn recorded(&self, disc: &Disc) -> Range<Sector> {
        let end = match self.last_recorded {
            _ if self.blank => self.start.0,
            Some(last) => last.0 + 1,
            None if self.open => self.next.0.saturating_sub(disc.link.into()),
            None if disc.profile.is_cd() && self.incremental && self.fixed_packet.is_none() => {
                self.end.0.saturating_sub(RUN_OUT)
            }
            None => self.end.0,
        };
        self.start..Sector(end.max(self.start.0))
    }
}

impl Drive<'_> {
    /// Asks about one track. `session_start` is set to the track's own start, for callers to fix.
    fn track_alone(&self, track: u16) -> Result<Track, Fault> {
        const BY_NUMBER: u8 = 1;
        let mut reply = [0; 36];
        let cdb = command(READ_TRACK_INFORMATION, BY_NUMBER, track.into(), 36);
        self.ask(&cdb, &mut reply, 28)?;
        let length = (number(&reply, 0, 2) as usize + 2).min(reply.len());
        reply[length..].fill(0);

        let field = |offset| u64::from(number(&reply, offset, 4));
        let (start, end) = (Sector(field(8)), Sector(field(8) + field(24)));
        let open = reply[7] & 1 != 0;
        let blank = reply[6] & 0x40 != 0;
        // For a blank CD, some drives offer the pre-gap, which starts at -150.
        let in_pre_gap = blank && (number(&reply, 12, 4) as i32) < 0;
        let (next, free) = if !open {
            (end, 0)
        } else if in_pre_gap {
            (start, field(16).min(field(24)))
        } else {
            (Sector(field(12)), field(16))
        };
        if length < 28 || next < start || next.0 + free > u32::MAX.into() {
            return Err(Fault::new(FaultKind::Garbled));
        }
        let last_recorded = Some(Sector(field(28)))
            .filter(|last| reply[7] & 2 != 0 && length >= 32 && (start..next).contains(last));
        Ok(Track {
            number: track,
            session: u16::from_be_bytes([reply[33], reply[3]]),
            session_start: start,
            start,
            end: end.max(next + free),
            next,
            free,
            blank,
            damaged: reply[5] & 0x20 != 0,
            open,
            last_recorded,
            incremental: reply[6] & 0x20 != 0,
            mode_2: reply[6] & 0xf == 2,
            copy_permitted: reply[5] & 2 != 0,
            fixed_packet: (reply[6] & 0x30 == 0x30).then(|| number(&reply, 20, 4)),
        })
    }

    /// Asks about the track with this number.
    pub fn track(&self, number: u16) -> Result<Track, Fault> {
        let mut track = self.track_alone(number)?;
        if track.session <= 1 {
            track.session_start = Sector(0);
            return Ok(track);
        }
        for earlier in (1..number).rev() {
            let earlier = self.track_alone(earlier)?;
            if earlier.session != track.session {
                break;
            }
            track.session_start = earlier.start.min(track.start);
        }
        Ok(track)
    }

    /// Goes through the tracks from `first` on, with a command for each. `first` is in the first
    /// session, or starts a later one.
    pub fn tracks_from(
        &self,
        first: u16,
        disc: &Disc,
    ) -> impl Iterator<Item = Result<Track, Fault>> + '_ {
        let mut session = 1;
        let mut session_start = Sector(0);
        (first..=disc.last_track).map(move |number| {
            let mut track = self.track_alone(number)?;
            if track.session > session {
                session = track.session;
                session_start = track.start;
            }
            track.session_start = session_start.min(track.start);
            Ok(track)
        })
    }

    /// Lists the tracks that can take more, in ascending order.
    pub fn open_tracks(&self) -> error::Result<Vec<Track>> {
        let disc = self.disc()?;
        let mut open = Vec::new();
        for track in self.tracks_from(disc.session_track.max(1), &disc) {
            let track = track?;
            if track.free != 0 {
                open.push(track)?;
            }
        }
        Ok(open)
    }

    /// Finds the last track that holds data and starts before `limit`.
    fn used_track_before(&self, disc: &Disc, limit: Sector) -> Result<Option<Track>, Fault> {
        if disc.status != Status::Blank {
            for number in (1..=disc.last_track).rev() {
                let track = self.track_alone(number)?;
                if track.start < limit && !track.recorded(disc).is_empty() {
                    return Ok(Some(track));
                }
            }
        }
        Ok(None)
    }

    /// Finds the last track that holds data. Its session is the one that counts.
    pub fn last_used_track(&self, disc: &Disc) -> Result<Option<Track>, Fault> {
        let track = self.used_track_before(disc, Sector(u64::MAX))?;
        track.map(|track| self.track(track.number)).transpose()
    }

    /// Returns the sectors from the start of the last session to the end of what can be read, or
    /// nothing if the disc is blank.
    pub fn last_session(&self, disc: &Disc) -> Result<Option<Range<Sector>>, Fault> {
        Ok(match disc.write_mode {
            _ if disc.status == Status::Blank => None,
            WriteMode::None | WriteMode::Random => Some(Sector(0)..Sector(self.capacity()?)),
            // A DVD-RW that was formatted quickly has no capacity until its session is closed.
            WriteMode::Packets if disc.profile == Profile::DvdRw && disc.status == Status::Open => {
                (self.last_used_track(disc)?).map(|track| Sector(0)..track.recorded(disc).end)
            }
            WriteMode::Packets => {
                let start = self.last_used_track(disc)?.map(|track| track.session_start);
                Some(start.unwrap_or_default()..Sector(self.capacity()?))
            }
            _ => (self.last_used_track(disc)?)
                .map(|track| track.session_start..track.recorded(disc).end),
        })
    }

    /// If the last session with data is still open, finds the start of the one before it.
    pub fn session_before_open_one(&self) -> Result<Option<Sector>, Fault> {
        let disc = self.disc()?;
        let closed = disc.session_track.saturating_sub(1);
        (disc.session_status == Status::Open && closed != 0)
            .then(|| Ok(self.track(closed)?.session_start))
            .transpose()
    }

    /// Finds the last recorded sector before `limit`, past the gaps between tracks and sessions.
    pub fn last_recorded_before(&self, limit: Sector) -> Result<Option<Sector>, Fault> {
        let disc = self.disc()?;
        let track = self.used_track_before(&disc, limit)?;
        Ok(track.map(|track| Sector(track.recorded(&disc).end.min(limit).0 - 1)))
    }
}
