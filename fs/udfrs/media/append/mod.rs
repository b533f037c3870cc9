// SPDX-License-Identifier: GPL-2.0

//! Write-once media, where new blocks go to the next writable address of a track.
//!
//! Behind a VAT there is one track, and nothing is ever written twice. With pseudo-overwrite there
//! are several, and the drive takes a second write of a sector by using up the end of any of them.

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

/// What is kept together on a medium with several tracks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrackUse {
    /// The data of files, and all else.
    Data,
    /// The metadata file.
    Metadata,
    /// Its mirror.
    Mirror,
}

/// How far recording has come. It can be asked while the device is busy.
#[derive(Clone, Default)]
pub struct Progress {
    /// The blocks that can still be added.
    pub room: u64,
    /// The blocks beyond those, which can be added too unless reads keep interrupting the drive.
    pub likely_room: u64,
    /// Whether blocks have been added since the last [`OpenTrack::mark`].
    pub unsealed: bool,
    waiting: [Range<Sector>; MOST_TRACKS],
    /// Whether a drive is being written through.
    in_drive: bool,
}

struct Tracks {
    geometry: Geometry,
    tails: Vec<OpenTrack>,
    /// For each [`TrackUse`], its tail.
    lanes: [usize; 3],
    /// After a failed write, no one knows where the medium goes on.
    failure: Option<Error>,
}

/// The state of a write-once medium.
pub struct Appender {
    /// There are none until the volume is written.
    tracks: MediumLock<Option<Tracks>>,
    progress: Lock<Progress>,
}

const NOT_RECORDING: Error = Error::read_only("the disc is not being recorded");

impl Appender {
    /// Makes the state of a medium that is only read so far.
    pub fn new() -> Result<Self> {
        Ok(Self {
            tracks: MediumLock::new(None)?,
            progress: Lock::new(Progress::default())?,
        })
    }

    /// Has `work` change the `tracks`, unless a write has failed, and notes what came of it.
    fn change<T>(
        &self,
        tracks: &mut Tracks,
        work: impl FnOnce(&mut Tracks) -> Result<T>,
    ) -> Result<T> {
        tracks.failure.map_or(Ok(()), Err)?;
        let result = work(tracks);
        let failure = result.as_ref().err().copied();
        tracks.failure = failure.filter(|e| !e.is_transient() && e.kind != ErrorKind::NoSpace);
        let progress = tracks.progress();
        self.progress.with(|shown| *shown = progress);
        result
    }
}

impl Tracks {
    fn progress(&self) -> Progress {
        let mut progress = Progress::default();
        for (tail, waiting) in self.tails.iter().zip(&mut progress.waiting) {
            progress.room += tail.room();
            progress.likely_room += tail.kept_for_reads();
            progress.in_drive |= tail.target.is_some();
            progress.unsealed |= tail.unsealed;
            *waiting = tail.waiting();
        }
        progress
    }

    fn record(&mut self, medium: &Medium) -> Result {
        self.tails
            .iter_mut()
            .try_for_each(|tail| tail.record(medium))
    }

    /// The tail of `lane`, which moves to another track if its own has less than `blocks` left.
    fn tail(&mut self, medium: &Medium, lane: TrackUse, blocks: u64) -> Result<&mut OpenTrack> {
        let own = self.lanes[lane as usize];
        let roomiest = (0..self.tails.len()).max_by_key(|&index| self.tails[index].room());
        let roomiest = roomiest.ok_or(FULL)?;
        if self.tails[own].room() < blocks && self.tails[roomiest].room() >= blocks {
            match self.tails[roomiest].halve(WORTH_SPLITTING) {
                Some(half) => self.split(medium, own, roomiest, half)?,
                None => self.lanes[lane as usize] = roomiest,
            }
        }
        if lane == TrackUse::Mirror {
            self.keep_mirror_apart(medium, blocks)?;
        }
        Ok(&mut self.tails[self.lanes[lane as usize]])
    }

    /// Moves the mirror off the track of the metadata file, where one scratch would take both.
    fn keep_mirror_apart(&mut self, medium: &Medium, blocks: u64) -> Result {
        let main = self.lanes[TrackUse::Metadata as usize];
        if self.lanes[TrackUse::Mirror as usize] != main {
            return Ok(());
        }
        let others = (0..self.tails.len()).filter(|&index| index != main);
        let distance = |&index: &usize| {
            self.tails[index]
                .next()
                .0
                .abs_diff(self.tails[main].next().0)
        };
        let has_room = |&index: &usize| self.tails[index].room() >= blocks;
        if let Some(farthest) = others.clone().filter(has_room).max_by_key(distance) {
            self.lanes[TrackUse::Mirror as usize] = farthest;
            return Ok(());
        }
        if self.tails[main].room() < WORTH_SPLITTING_FOR_MIRROR {
            return Ok(());
        }
        // Any other track is used up, and makes way for a new one.
        let spent = others.min().unwrap_or(self.tails.len());
        if spent == self.tails.len() {
            let empty = OpenTrack::new(medium, self.geometry, 0, Sector(0)..Sector(0))?;
            self.tails.push(empty)?;
        }
        let half = self.tails[main].halve(WORTH_SPLITTING_FOR_MIRROR);
        self.split(medium, spent, main, half.ok_or(FULL)?)?;
        self.lanes[TrackUse::Mirror as usize] = spent;
        Ok(())
    }

    /// Uses up the track of the tail `own`, and gives it `half` of that of `other` instead.
    fn split(&mut self, medium: &Medium, own: usize, other: usize, half: Range<Sector>) -> Result {
        let end = self.tails[own].next() + self.tails[own].room();
        self.tails[own].pad_to(medium, end)?;
        self.record(medium)?;
        if let Some(drive) = medium.device.drive() {
            drive.split_track(half.start)?;
        }
        let divided = self.tails[other].track;
        for tail in self.tails.iter_mut().filter(|tail| tail.track > divided) {
            tail.track = tail.track.saturating_add(1);
        }
        self.tails[own].track = divided.saturating_add(1);
        self.tails[own].restart(half);
        Ok(())
    }

    /// Writes `blocks`, which come in ascending order, wherever they are.
    fn write(
        &mut self,
        medium: &Medium,
        blocks: &mut dyn Iterator<Item = (Sector, &[u8])>,
    ) -> Result {
        let (size, unit) = (medium.block_size, self.geometry.unit);
        let mut blocks = blocks.peekable();
        while let Some((first, block)) = blocks.next() {
            let waits = |tail: &&mut OpenTrack| tail.waiting().contains(&first);
            if let Some(tail) = self.tails.iter_mut().find(waits) {
                tail.fill(medium, first, block)?;
                continue;
            }
            let Some(drive) = medium.device.drive() else {
                let waits = |at: &Sector| self.tails.iter().any(|tail| tail.waiting().contains(at));
                let more = core::iter::from_fn(|| blocks.next_if(|(at, _)| !waits(at)));
                let all = core::iter::once((first, block)).chain(more);
                (medium.device).write(&mut all.map(|(at, block)| (size.bytes(at.0), block)))?;
                continue;
            };

            // The drive may put the new copy at any next writable address, so none may be promised.
            self.record(medium)?;
            // Each command uses up an ECC block, so one takes all the changes to it.
            let mut slots = self.tails[0].scratch().chunks_mut(size.length());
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
            self.tails[0].resume(&drive)?;
            let bytes = &self.tails[0].scratch()[..size.bytes(next.0 - first.0) as usize];
            let mut burst = drive.start_burst(first);
            drive.write_burst(&mut burst, bytes)?;
            drive.synchronize()?;
            for (block, at) in bytes.chunks(size.length()).zip(first.0..) {
                medium.device.remember(size.bytes(at), block);
            }
            // No address gives a lost overwrite away.
            drive.confirm(burst, true, self.tails[0].scratch())?;
            self.tails
                .iter_mut()
                .try_for_each(|tail| tail.locate(&drive))?;
        }
        Ok(())
    }
}

impl Medium {
    /// Tells whether each write uses up part of the medium.
    pub fn is_write_once(&self) -> bool {
        self.appender.is_some()
    }

    /// Starts to append to `tails`. Each [`TrackUse`] gets the one at its index in `lanes`.
    pub fn start_appending(
        &self,
        geometry: Geometry,
        tails: Vec<OpenTrack>,
        lanes: [usize; 3],
    ) -> Result {
        if tails.len() > MOST_TRACKS || lanes.iter().any(|&lane| lane >= tails.len()) {
            return Err(FULL);
        }
        let appender = self.appender.as_ref().ok_or(NOT_RECORDING)?;
        appender.tracks.with(|tracks| {
            *tracks = Some(Tracks {
                geometry,
                tails,
                lanes,
                failure: None,
            });
        });
        self.with_tracks(|_| Ok(()))
    }

    /// How far recording has come.
    pub fn progress(&self) -> Progress {
        let appender = self.appender.as_ref();
        appender.map_or_else(Progress::default, |a| a.progress.with(|p| p.clone()))
    }

    fn with_tracks<T>(&self, work: impl FnOnce(&mut Tracks) -> Result<T>) -> Result<T> {
        let appender = self.appender.as_ref().ok_or(NOT_RECORDING)?;
        (appender.tracks)
            .with(|tracks| appender.change(tracks.as_mut().ok_or(NOT_RECORDING)?, work))
    }

    /// Has `work` add to the track of the data.
    pub fn append<T>(&self, work: impl FnOnce(&mut OpenTrack) -> Result<T>) -> Result<T> {
        self.with_tracks(|tracks| work(tracks.tail(self, TrackUse::Data, 1)?))
    }

    /// Gives out `blocks` in a row on the track of `lane`, for a later [`Medium::write`].
    ///
    /// With `aligned`, they start an ECC block.
    pub fn claim(&self, lane: TrackUse, blocks: u64, aligned: bool) -> Result<Sector> {
        self.with_tracks(|tracks| {
            let padding = u64::from(aligned) * (tracks.geometry.unit.get() - 1);
            let tail = tracks.tail(self, lane, blocks + padding)?;
            if aligned {
                tail.pad_for(self, 0)?;
            }
            tail.claim(blocks)
        })
    }

    /// Does [`Medium::write`] on a medium with pseudo-overwrite.
    pub(super) fn overwrite(&self, blocks: &mut dyn Iterator<Item = (Sector, &[u8])>) -> Result {
        self.with_tracks(|tracks| tracks.write(self, blocks))
    }

    /// Does [`Medium::flush`] on it.
    pub(super) fn record_tracks(&self) -> Result {
        self.with_tracks(|tracks| tracks.record(self))
    }
}
