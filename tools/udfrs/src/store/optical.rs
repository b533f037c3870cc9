// SPDX-License-Identifier: GPL-2.0

//! A disc in a drive, read and written by raw commands.
//!
//! The block device will not do: its size can be out of date, it reads whole pages where only one
//! sector may be recorded, and it knows nothing of packets.

use super::{Source, Store};
use std::{cell::Cell, io, ops::Range};
use udfrs_core::{
    format::address::Sector,
    media::mmc::{self, Disc, Transport, SECTOR_SIZE},
};

const SECTOR: u64 = SECTOR_SIZE as u64;

/// A drive, and the disc that was in it when it was opened.
pub struct Optical {
    transport: Box<dyn Transport>,
    disc: Disc,
    /// The sector after the last that can be read.
    end: Sector,
    prepared: Cell<bool>,
}

impl Optical {
    /// Waits for the drive, and asks what is in it.
    pub fn new(transport: Box<dyn Transport>) -> io::Result<Self> {
        let drive = mmc::Drive::new(&*transport);
        let disc = drive.settle().and_then(|()| drive.disc());
        let disc = disc.map_err(io::Error::other)?;
        let session = drive.last_session(&disc).map_err(io::Error::other)?;
        Ok(Self {
            transport,
            disc,
            end: session.unwrap_or_default().end,
            prepared: false.into(),
        })
    }

    /// The drive.
    pub fn drive(&self) -> mmc::Drive<'_> {
        mmc::Drive::new(&*self.transport)
    }

    /// The way to the drive.
    pub fn transport(&self) -> &dyn Transport {
        &*self.transport
    }

    /// The disc.
    pub fn disc(&self) -> &Disc {
        &self.disc
    }

    /// The first sector of each session after the first that holds anything.
    pub fn later_sessions(&self) -> Vec<Sector> {
        let drive = self.drive();
        let tracks = drive.tracks_from(2, &self.disc).map_while(Result::ok);
        let first = tracks.filter(|track| !track.blank && track.start == track.session_start);
        first.map(|track| track.start).collect()
    }

    /// Gets the drive ready to write, or says why it cannot.
    pub fn prepare(&self) -> io::Result<()> {
        if !self.prepared.get() {
            self.drive().prepare().map_err(io::Error::other)?;
            self.prepared.set(true);
        }
        Ok(())
    }

    /// The whole units of `unit` bytes that hold `length` bytes at `offset`.
    fn enclosing(offset: u64, length: usize, unit: u64) -> Range<u64> {
        offset - offset % unit..(offset + length as u64).next_multiple_of(unit)
    }

    fn read_sectors(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let result = self.drive().read(Sector(offset / SECTOR), bytes);
        result.map_err(io::Error::other)
    }
}

impl Drop for Optical {
    fn drop(&mut self) {
        // A write may have resumed a background format, which keeps the disc from being ejected.
        // Whoever wrote has flushed, so no failure here is about the data.
        if self.prepared.get() && self.disc.write_mode == mmc::WriteMode::Random {
            let _ = self.drive().finish();
        }
    }
}

impl Source for Optical {
    fn size(&self) -> u64 {
        self.end.0 * SECTOR
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let whole = Self::enclosing(offset, buffer.len(), SECTOR);
        let mut bytes = vec![0; (whole.end - whole.start) as usize];
        self.read_sectors(whole.start, &mut bytes)?;
        buffer.copy_from_slice(&bytes[(offset - whole.start) as usize..][..buffer.len()]);
        Ok(())
    }

    fn optical(&self) -> Option<&Optical> {
        Some(self)
    }
}

impl Store for Optical {
    /// Writes whole packets, and reads them back. If the rest of one cannot be read, nothing is
    /// written.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if self.disc.is_write_once() {
            return Err(io::Error::other("a write-once disc cannot be changed"));
        }
        self.prepare()?;
        let end = offset + bytes.len() as u64;
        let whole = Self::enclosing(offset, bytes.len(), u64::from(self.disc.packet) * SECTOR);
        let whole = whole.start..whole.end.min(self.size()).max(end);
        let mut before = vec![0; (offset - whole.start) as usize];
        let mut after = vec![0; (whole.end - end) as usize];
        for (at, rest) in [(whole.start, &mut before), (end, &mut after)] {
            if !rest.is_empty() {
                self.read_at(at, rest)?;
            }
        }
        let (drive, mut packets) = (self.drive(), [&before, bytes, &after].concat());
        let mut burst = drive.start_burst(Sector(whole.start / SECTOR));
        (drive.write_burst(&mut burst, &packets))
            .and_then(|()| drive.synchronize())
            .and_then(|()| drive.confirm(burst, true, &mut packets))
            .map_err(io::Error::other)
    }

    fn flush(&self) -> io::Result<()> {
        self.drive().synchronize().map_err(io::Error::other)
    }
}
