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
        sparing::Run,
        Medium, Route, MOST_READ_AHEAD,
    },
};
use core::ops::Range;

impl Tracks {
    /// Reads the start of `bytes` from the drive into `sink`. After a failed write, there is no
    /// recording to protect, and the read is left to the device.
    fn read(
        &mut self,
        drive: &Drive<'_>,
        bytes: Range<u64>,
        sink: &mut dyn FnMut(&[u8]),
    ) -> Result<Route> {
        let (None, Some(track)) = (self.failure, self.open.first_mut()) else {
            return Ok(Route::Device(bytes));
        };
        if let Some(target) = &track.target {
            drive.check_target(target)?;
        }
        let first = Sector(bytes.start / SECTOR_SIZE as u64);
        let start = first.0 * SECTOR_SIZE as u64;
        let length = (bytes.end - start).min(track.read_buffer.len() as u64) as usize;
        let sectors = &mut track.read_buffer[..length.next_multiple_of(SECTOR_SIZE)];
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
    /// Tells whether `sector` is buffered or claimed in an open track, and not yet on the device.
    pub fn is_waiting(&self, sector: Sector) -> bool {
        self.until_waiting(sector) == 0
    }

    /// How many sectors from `sector` on come before the next one that waits to be recorded.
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
    fn read_buffered(&self, bytes: Range<u64>, sink: &mut dyn FnMut(&[u8])) -> Route {
        let size = self.block_size;
        let sector = Sector(size.block_of(bytes.start).0);
        let run = self.until_waiting(sector);
        let mut serve = |tracks: &mut Option<Tracks>| {
            let buffered = tracks
                .as_ref()?
                .open
                .iter()
                .find_map(|t| t.bytes_at(bytes.start))?;
            sink(&buffered[..buffered.len().min((bytes.end - bytes.start) as usize)]);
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
            && self.read_buffered(bytes, &mut |buffered| block.copy_from_slice(buffered))
                == Route::Served
    }

    /// The optical drive, if there is one and appending has started.
    fn appending_drive(&self) -> Option<Drive<'_>> {
        self.device.drive().filter(|_| self.progress().has_drive)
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
            // `update` keeps the error for the next write to report, and the read goes ahead.
            let _ = appender.update(tracks, |tracks| {
                (tracks.open.iter_mut()).try_for_each(|track| track.interrupt(self, drive))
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
        let route = self.read_buffered(bytes.clone(), sink);
        let (Route::Device(part), Some(drive)) = (&route, self.appending_drive()) else {
            return Ok(route);
        };
        let part = part.start..part.end.min(bytes.end);
        (self.between_writes(&drive, |tracks| tracks.read(&drive, part, sink))).unwrap_or(Ok(route))
    }

    /// Reads the block of a descriptor between writes. Returns `None` unless appending to a drive.
    pub(in crate::media) fn read_while_appending(
        &self,
        sector: Sector,
        block: &mut [u8],
    ) -> Option<Result> {
        let (drive, size) = (self.appending_drive()?, self.block_size);
        let mut result = None;
        // Allocate the buffer before locking: that may wait for writeback, which needs the lock.
        self.device
            .with_room(size.bytes(sector.0), size.bytes(1), &mut || {
                result = if self.is_cached(sector) {
                    Some(self.read_physical(sector, block))
                } else {
                    self.between_writes(&drive, |_| self.read_physical(sector, block))
                };
            });
        result
    }

    /// Reads ahead, unless that would end a recording. Returns `None` unless appending to a drive.
    pub(in crate::media) fn read_ahead_while_appending(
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
                        |tracks: &Tracks| tracks.open.iter().any(OpenTrack::is_recording);
                    if !tracks.as_ref().is_some_and(is_recording) {
                        self.read_ahead_physical(Run::unmoved(first), count);
                    }
                });
            });
        Some(())
    }
}
