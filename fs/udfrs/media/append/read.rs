// SPDX-License-Identifier: GPL-2.0

//! Reading a write-once medium while it is appended to.
//!
//! A read interrupts a drive's recording, which may cost a link, make the drive refuse the next
//! write, or bring the report of a failed one. So the recording is ended first, and nothing is
//! written until the read is over.

use super::Tracks;
use crate::{
    format::{address::Sector, error::Result},
    media::{
        append::track::OpenTrack,
        mmc::{Drive, SECTOR_SIZE},
        Medium, Route, MOST_READ_AHEAD,
    },
};
use core::ops::Range;

impl Tracks {
    /// Gives the start of `bytes` to `sink`, unless that is better left to the device.
    fn read(
        &mut self,
        drive: &Drive<'_>,
        bytes: Range<u64>,
        sink: &mut dyn FnMut(&[u8]),
    ) -> Result<Route> {
        let (None, Some(tail)) = (self.failure, self.tails.first_mut()) else {
            return Ok(Route::Device(bytes));
        };
        tail.target
            .iter()
            .try_for_each(|to| drive.check_target(to))?;
        let first = Sector(bytes.start / SECTOR_SIZE as u64);
        let start = first.0 * SECTOR_SIZE as u64;
        let length = (bytes.end - start).min(tail.incoming.len() as u64) as usize;
        let sectors = &mut tail.incoming[..length.next_multiple_of(SECTOR_SIZE)];
        let mut result = drive.read(first, sectors);
        if result.is_err_and(|fault| fault.is_reset()) {
            result = drive.read(first, sectors);
        }
        match result {
            Ok(()) => {
                sink(&sectors[(bytes.start - start) as usize..length]);
                Ok(Route::Served)
            }
            Err(fault) if fault.deferred => {
                self.failure = Some(fault.into());
                Ok(Route::Device(bytes))
            }
            Err(fault) => Err(fault.into()),
        }
    }
}

impl Medium {
    /// Tells whether `sector` has been given out, and the device does not have it yet.
    pub fn is_waiting(&self, sector: Sector) -> bool {
        self.until_waiting(sector) == 0
    }

    /// How many sectors from `sector` on are the device's to read.
    pub(in crate::media) fn until_waiting(&self, sector: Sector) -> u64 {
        let distance = |waiting: &Range<Sector>| {
            (sector < waiting.end && !waiting.is_empty())
                .then(|| waiting.start.0.saturating_sub(sector.0))
        };
        let waiting = self.progress().waiting;
        waiting
            .iter()
            .filter_map(distance)
            .min()
            .unwrap_or(u64::MAX)
    }

    /// Starts to read `bytes`, and serves them if they wait to be recorded.
    fn read_held(&self, bytes: Range<u64>, sink: &mut dyn FnMut(&[u8])) -> Route {
        let size = self.block_size;
        let sector = Sector(size.block_of(bytes.start).0);
        let run = self.until_waiting(sector);
        let mut serve = |tracks: &mut Option<Tracks>| {
            let held = tracks
                .as_ref()?
                .tails
                .iter()
                .find_map(|t| t.bytes_at(bytes.start))?;
            sink(&held[..held.len().min((bytes.end - bytes.start) as usize)]);
            Some(Route::Served)
        };
        // The sector may have been recorded while this waited for the lock.
        (self.appender.as_ref().filter(|_| run == 0))
            .and_then(|appender| appender.tracks.with(&mut serve))
            .unwrap_or(Route::Device(
                bytes.start..size.bytes(sector.0.saturating_add(run.max(1))),
            ))
    }

    /// Fills `block` from the byte `offset`, if that waits to be recorded.
    pub(in crate::media) fn read_waiting(&self, offset: u64, block: &mut [u8]) -> bool {
        let bytes = offset..offset.saturating_add(block.len() as u64);
        self.is_write_once()
            && self.read_held(bytes, &mut |held| block.copy_from_slice(held)) == Route::Served
    }

    /// The drive, if it is being appended through.
    fn appending_drive(&self) -> Option<Drive<'_>> {
        self.device.drive().filter(|_| self.progress().in_drive)
    }

    /// Ends the recording, and runs `read` before another can start.
    fn between_writes<R>(
        &self,
        drive: &Drive<'_>,
        read: impl FnOnce(&mut Tracks) -> R,
    ) -> Option<R> {
        let appender = self.appender.as_ref()?;
        appender.tracks.with(|tracks| {
            let tracks = tracks.as_mut()?;
            // A failure is kept for the writer.
            let _ = appender.change(tracks, |tracks| {
                (tracks.tails.iter_mut()).try_for_each(|tail| tail.interrupt(self, drive))
            });
            Some(read(tracks))
        })
    }

    /// Starts to read `bytes`, as [`Medium::read_data`] does.
    pub(in crate::media) fn read_appended(
        &self,
        bytes: Range<u64>,
        sink: &mut dyn FnMut(&[u8]),
    ) -> Result<Route> {
        let route = self.read_held(bytes.clone(), sink);
        let (Route::Device(part), Some(drive)) = (&route, self.appending_drive()) else {
            return Ok(route);
        };
        let part = part.start..part.end.min(bytes.end);
        (self.between_writes(&drive, |tracks| tracks.read(&drive, part, sink))).unwrap_or(Ok(route))
    }

    /// Reads the block of a descriptor, if a drive is being appended through.
    pub(in crate::media) fn read_beside_writes(
        &self,
        sector: Sector,
        block: &mut [u8],
    ) -> Option<Result> {
        let (drive, size) = (self.appending_drive()?, self.block_size);
        let mut result = None;
        // The cache makes room first: writeback needs the lock, and may be what frees memory.
        self.device
            .with_room(size.bytes(sector.0), size.bytes(1), &mut || {
                result = match self.is_cached(sector) {
                    true => Some(self.read_placed(sector, block)),
                    false => self.between_writes(&drive, |_| self.read_placed(sector, block)),
                };
            });
        result
    }

    /// Follows a hint, if a drive is being appended through. No recording is ended for it.
    pub(in crate::media) fn read_ahead_beside_writes(
        &self,
        first: Sector,
        count: u64,
    ) -> Option<()> {
        let (appender, size) = (self.appender.as_ref()?, self.block_size);
        self.appending_drive()?;
        let count = count.min(size.blocks(MOST_READ_AHEAD));
        if (0..count).all(|index| self.is_cached(first + index)) {
            return Some(());
        }
        self.device
            .with_room(size.bytes(first.0), size.bytes(count), &mut || {
                appender.tracks.with(|tracks| {
                    let is_recording =
                        |tracks: &Tracks| tracks.tails.iter().any(OpenTrack::is_recording);
                    if !tracks.as_ref().is_some_and(is_recording) {
                        self.read_ahead_placed((first, count), count);
                    }
                });
            });
        Some(())
    }
}
