// SPDX-License-Identifier: GPL-2.0

//! Write-once media, where new blocks go to the next writable address (NWA) of an open track.
//!
//! A volume with a VAT has one open track, and no sector is written twice. With pseudo-overwrite
//! there are several, and a sector may be written again: the drive puts the new ECC block at the
//! NWA of any open track, and remaps it.
//!
//! # Invariants
//!
//! - A block keeps the address that it was given while it waits in a track's buffer. So all buffers
//!   are recorded before anything else moves an NWA: an overwrite, a split or a link.
//! - Writes, and reads that reach the drive, happen under one lock.
//! - After an I/O error in a write the NWA is unknown, so every later write fails with that error.

mod read;
pub mod track;

use super::Medium;
use crate::{
    format::{
        address::Sector,
        error::{Error, ErrorKind, Result},
    },
    host::{Lock, MediumLock, Vec},
};
use core::ops::Range;
use track::{Geometry, OpenTrack, BATCH, FULL};

/// The tracks that may be open at once (UDF 6.15.3).
pub const MOST_TRACKS: usize = 4;

/// The least room that is worth dividing into two tracks.
const WORTH_SPLITTING: u64 = 16 * BATCH;
/// The same, if the metadata file and its mirror would otherwise share a track.
const WORTH_SPLITTING_FOR_MIRROR: u64 = BATCH;

/// What a track is used for. With pseudo-overwrite, each use has its own if possible.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrackUse {
    /// The data of files, and all else.
    Data,
    /// The metadata file.
    Metadata,
    /// Its mirror.
    Mirror,
}

/// A snapshot of the open tracks, which can be read without waiting for the device.
#[derive(Clone, Default)]
pub struct AppendStatus {
    /// The blocks that can still be added.
    pub room: u64,
    /// The blocks beyond `room` that can be added too, unless reads force links (DVD-R).
    pub likely_room: u64,
    /// Whether blocks have been added since the last [`OpenTrack::mark`].
    pub unsealed: bool,
    waiting: [Range<Sector>; MOST_TRACKS],
    /// Whether the writes go to an optical drive, by MMC commands.
    has_drive: bool,
}

struct Tracks {
    geometry: Geometry,
    open: Vec<OpenTrack>,
    /// For each [`TrackUse`], the index of its track in `open`.
    track_of: [usize; 3],
    /// The error of a failed write, after which the NWA is unknown.
    failure: Option<Error>,
}

/// The state of a write-once medium.
pub struct Appender {
    /// `None` until [`Medium::start_appending`].
    tracks: MediumLock<Option<Tracks>>,
    status: Lock<AppendStatus>,
}

const NOT_RECORDING: Error = Error::read_only("the disc is not being recorded");

impl Appender {
    /// Makes the state of a medium that is only read so far.
    pub fn new() -> Result<Self> {
        Ok(Self {
            tracks: MediumLock::new(None)?,
            status: Lock::new(AppendStatus::default())?,
        })
    }

    /// Runs `work` unless a write has failed. Keeps a fatal error, and refreshes the status.
    fn update<T>(
        &self,
        tracks: &mut Tracks,
        work: impl FnOnce(&mut Tracks) -> Result<T>,
    ) -> Result<T> {
        tracks.failure.map_or(Ok(()), Err)?;
        let result = work(tracks);
        let failure = result.as_ref().err().copied();
        tracks.failure = failure.filter(|e| !e.is_transient() && e.kind != ErrorKind::NoSpace);
        let status = tracks.status();
        self.status.with(|shown| *shown = status);
        result
    }
}

impl Tracks {
    fn status(&self) -> AppendStatus {
        let mut status = AppendStatus::default();
        for (track, waiting) in self.open.iter().zip(&mut status.waiting) {
            status.room += track.room();
            status.likely_room += track.kept_for_reads();
            status.has_drive |= track.target.is_some();
            status.unsealed |= track.unsealed;
            *waiting = track.waiting();
        }
        status
    }

    fn record(&mut self, medium: &Medium) -> Result {
        self.open
            .iter_mut()
            .try_for_each(|track| track.record(medium))
    }

    /// Returns the track for `usage`. If that has less than `blocks` left, `usage` gets half of the
    /// track with the most room, or shares it if it is too small to split.
    fn track_for(
        &mut self,
        medium: &Medium,
        usage: TrackUse,
        blocks: u64,
    ) -> Result<&mut OpenTrack> {
        let own = self.track_of[usage as usize];
        let roomiest = (0..self.open.len()).max_by_key(|&index| self.open[index].room());
        let roomiest = roomiest.ok_or(FULL)?;
        if self.open[own].room() < blocks && self.open[roomiest].room() >= blocks {
            match self.open[roomiest].halve(WORTH_SPLITTING) {
                Some(half) => self.split(medium, own, roomiest, half)?,
                None => self.track_of[usage as usize] = roomiest,
            }
        }
        if usage == TrackUse::Mirror {
            self.keep_mirror_apart(medium, blocks)?;
        }
        Ok(&mut self.open[self.track_of[usage as usize]])
    }

    /// Moves the mirror off the track of the metadata file, where one scratch would take both.
    fn keep_mirror_apart(&mut self, medium: &Medium, blocks: u64) -> Result {
        let main = self.track_of[TrackUse::Metadata as usize];
        if self.track_of[TrackUse::Mirror as usize] != main {
            return Ok(());
        }
        let others = (0..self.open.len()).filter(|&index| index != main);
        let distance =
            |&index: &usize| self.open[index].next().0.abs_diff(self.open[main].next().0);
        let has_room = |&index: &usize| self.open[index].room() >= blocks;
        if let Some(farthest) = others.clone().filter(has_room).max_by_key(distance) {
            self.track_of[TrackUse::Mirror as usize] = farthest;
            return Ok(());
        }
        if self.open[main].room() < WORTH_SPLITTING_FOR_MIRROR {
            return Ok(());
        }
        // No other track has room, so one is padded out and replaced, to limit the open tracks.
        let spent = others.min().unwrap_or(self.open.len());
        if spent == self.open.len() {
            let empty = OpenTrack::new(medium, self.geometry, 0, Sector(0)..Sector(0))?;
            self.open.push(empty)?;
        }
        let half = self.open[main].halve(WORTH_SPLITTING_FOR_MIRROR);
        self.split(medium, spent, main, half.ok_or(FULL)?)?;
        self.track_of[TrackUse::Mirror as usize] = spent;
        Ok(())
    }

    /// Pads track `own` to its end, and replaces it with `half`, split off from track `other`.
    fn split(&mut self, medium: &Medium, own: usize, other: usize, half: Range<Sector>) -> Result {
        let end = self.open[own].next() + self.open[own].room();
        self.open[own].pad_to(medium, end)?;
        self.record(medium)?;
        if let Some(drive) = medium.device.drive() {
            drive.split_track(half.start)?;
        }
        let divided = self.open[other].number;
        for track in self.open.iter_mut().filter(|track| track.number > divided) {
            track.number = track.number.saturating_add(1);
        }
        self.open[own].number = divided.saturating_add(1);
        self.open[own].restart(half);
        Ok(())
    }

    /// Writes `blocks`, in ascending order: into a track's buffer, or over recorded sectors.
    fn write(
        &mut self,
        medium: &Medium,
        blocks: &mut dyn Iterator<Item = (Sector, &[u8])>,
    ) -> Result {
        let (size, unit) = (medium.block_size, self.geometry.unit);
        let mut blocks = blocks.peekable();
        while let Some((first, block)) = blocks.next() {
            let waits = |track: &&mut OpenTrack| track.waiting().contains(&first);
            if let Some(track) = self.open.iter_mut().find(waits) {
                track.fill(medium, first, block)?;
                continue;
            }
            let Some(drive) = medium.device.drive() else {
                let waits =
                    |at: &Sector| self.open.iter().any(|track| track.waiting().contains(at));
                let more = core::iter::from_fn(|| blocks.next_if(|(at, _)| !waits(at)));
                let all = core::iter::once((first, block)).chain(more);
                (medium.device).write(&mut all.map(|(at, block)| (size.bytes(at.0), block)))?;
                continue;
            };

            // The drive may put the new copy at any NWA, so all waiting blocks are recorded first.
            self.record(medium)?;
            // Each WRITE uses up a whole ECC block, so all changes to one go in a single command.
            let mut slots = self.open[0].scratch().chunks_mut(size.length());
            let (mut next, mut pending) = (first, Some((first, block)));
            while let Some((sector, block)) = pending {
                let slot = slots.next().ok_or(FULL)?;
                if next == sector {
                    slot.copy_from_slice(block);
                    pending =
                        blocks.next_if(|&(at, _)| at > sector && at.0 / unit == first.0 / unit);
                } else {
                    medium.device.read(size.bytes(next.0), slot)?;
                }
                next = next + 1;
            }
            self.open[0].resume(&drive)?;
            let bytes = &self.open[0].scratch()[..size.bytes(next.0 - first.0) as usize];
            let mut burst = drive.start_burst(first);
            drive.write_burst(&mut burst, bytes)?;
            drive.synchronize()?;
            for (block, at) in bytes.chunks(size.length()).zip(first.0..) {
                medium.device.remember(size.bytes(at), block);
            }
            // An NWA does not reveal a lost overwrite, so it is always read back.
            drive.confirm(burst, true, self.open[0].scratch())?;
            self.open
                .iter_mut()
                .try_for_each(|track| track.update_nwa(&drive))?;
        }
        Ok(())
    }
}

impl Medium {
    /// Tells whether each write uses up part of the medium.
    pub fn is_write_once(&self) -> bool {
        self.appender.is_some()
    }

    /// Starts to append to the `open` tracks. `track_of` has an index for each [`TrackUse`].
    pub fn start_appending(
        &self,
        geometry: Geometry,
        open: Vec<OpenTrack>,
        track_of: [usize; 3],
    ) -> Result {
        if open.len() > MOST_TRACKS || track_of.iter().any(|&index| index >= open.len()) {
            return Err(FULL);
        }
        let appender = self.appender.as_ref().ok_or(NOT_RECORDING)?;
        appender.tracks.with(|tracks| {
            *tracks = Some(Tracks {
                geometry,
                open,
                track_of,
                failure: None,
            });
        });
        self.with_tracks(|_| Ok(()))
    }

    /// Returns the status of the open tracks. It waits for no I/O.
    pub fn progress(&self) -> AppendStatus {
        let appender = self.appender.as_ref();
        appender.map_or_else(AppendStatus::default, |a| a.status.with(|s| s.clone()))
    }

    fn with_tracks<T>(&self, work: impl FnOnce(&mut Tracks) -> Result<T>) -> Result<T> {
        let appender = self.appender.as_ref().ok_or(NOT_RECORDING)?;
        (appender.tracks)
            .with(|tracks| appender.update(tracks.as_mut().ok_or(NOT_RECORDING)?, work))
    }

    /// Has `work` add to the track of the data.
    pub fn append<T>(&self, work: impl FnOnce(&mut OpenTrack) -> Result<T>) -> Result<T> {
        self.with_tracks(|tracks| work(tracks.track_for(self, TrackUse::Data, 1)?))
    }

    /// Assigns addresses to `blocks` contiguous blocks on the track for `usage`, and returns the
    /// first. A later [`Medium::write`] supplies their contents.
    ///
    /// With `aligned`, they start an ECC block.
    pub fn claim(&self, usage: TrackUse, blocks: u64, aligned: bool) -> Result<Sector> {
        self.with_tracks(|tracks| {
            let padding = u64::from(aligned) * (tracks.geometry.unit.get() - 1);
            let track = tracks.track_for(self, usage, blocks + padding)?;
            if aligned {
                track.pad_for(self, 0)?;
            }
            track.claim(blocks)
        })
    }

    /// Does [`Medium::write`] on a medium with pseudo-overwrite.
    pub(super) fn overwrite(&self, blocks: &mut dyn Iterator<Item = (Sector, &[u8])>) -> Result {
        self.with_tracks(|tracks| tracks.write(self, blocks))
    }

    /// Does [`Medium::flush`] on a write-once medium.
    pub(super) fn record_tracks(&self) -> Result {
        self.with_tracks(|tracks| tracks.record(self))
    }
}
