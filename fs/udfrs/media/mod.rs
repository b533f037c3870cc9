// SPDX-License-Identifier: GPL-2.0

//! The medium: a [`Device`] seen as an array of block-sized sectors.
//!
//! [`Medium`] hides sparing, and sends each write one of three ways:
//!
//! - through the packet cache (`packets`), on a rewritable disc or a sparable volume;
//! - to an open track ([`append`]), on a write-once medium;
//! - otherwise straight to the device.
//!
//! [`mmc`] has the commands for optical drives.
//!
//! # Invariants
//!
//! - Callers give sector numbers before sparing. The device gets physical ones, after sparing.
//! - A read sees every earlier write, even one that is still buffered here.
//! - A write is durable only once [`Medium::flush`] has succeeded.

#![forbid(unsafe_code)]

pub mod append;
mod data;
pub mod mmc;
mod packets;
mod sparing;

use crate::{
    format::{
        address::{BlockSize, Sector},
        error::{Error, ErrorKind, Result, ResultExt},
        time::Time,
    },
    host::Vec,
};
use append::Appender;
pub use data::Route;
use packets::Packets;
pub use packets::{Grid, PacketState, Substitute, UNREADABLE};
use sparing::Run;

/// The most bytes of descriptors that are read ahead while the medium's lock is held.
const MOST_READ_AHEAD: u64 = 4 << 20;

const PAST_THE_END: Error = Error::new(ErrorKind::Io, "block past the end of the device");
const NOT_CACHED: Error = Error::new(ErrorKind::ReadFirst, "the block has to be read first");

/// The device under a volume, and the few other things that the core asks of its host.
///
/// Offsets are in bytes and come after sparing. Offsets and lengths are whole blocks.
pub trait Device {
    /// The bytes on the device.
    fn size(&self) -> u64;

    /// The device's logical sector size, in bytes.
    fn sector_size(&self) -> u32;

    /// The optical drive, if the device is one. Its commands bypass any cache.
    fn drive(&self) -> Option<mmc::Drive<'_>> {
        None
    }

    /// Announces that a disc has been recorded up to `bytes`, so that it can be read that far.
    fn grow(&self, _bytes: u64) {}

    /// Puts a block that was written through [`Self::drive`] into the block cache, without I/O.
    fn remember(&self, _offset: u64, _block: &[u8]) {}

    /// Updates the cached copies of blocks that were written past the block cache. It adds none.
    fn refresh(&self, _offset: u64, _bytes: &[u8]) {}

    /// Runs `work` with block cache buffers set aside for these bytes, so that reading them
    /// allocates no memory.
    fn with_room(&self, _offset: u64, _length: u64, work: &mut dyn FnMut()) {
        work();
    }

    /// Reads past any cache. An error is of kind [`ErrorKind::Io`] only if the sectors may be bad.
    fn read_direct(&self, offset: u64, bytes: &mut [u8]) -> Result {
        self.read(offset, bytes)
    }

    /// Writes past any cache, and waits. Errors are as for [`Self::read_direct`].
    fn write_direct(&self, offset: u64, bytes: &[u8]) -> Result {
        self.write(&mut [(offset, bytes)].into_iter())
    }

    /// Reads one block, which may come from a cache.
    fn read(&self, offset: u64, block: &mut [u8]) -> Result;

    /// Where the hole in an image starts that reaches up to `end`; `end` if there is none.
    fn hole_before(&self, end: u64) -> u64 {
        end
    }

    /// Tells whether the block at `offset` is known to be in the cache.
    fn is_cached(&self, _offset: u64) -> bool {
        false
    }

    /// Hints that these bytes will soon be read.
    fn read_ahead(&self, _offset: u64, _length: u64) {}

    /// The same for a medium that [is plain](Medium::is_plain), where they are mostly file entries.
    fn read_entries(&self, _offset: u64, _length: u64) {}

    /// Writes `blocks` in any order, and waits for them. Later reads see them.
    fn write(&self, blocks: &mut dyn Iterator<Item = (u64, &[u8])>) -> Result;

    /// Makes every finished write durable, those of file data included.
    fn flush(&self) -> Result;

    /// The present time.
    fn now(&self) -> Time;

    /// How many minutes east of UTC the host is.
    fn zone(&self) -> i16 {
        0
    }

    /// Logs damage that the core works around. Errors that the core returns are not logged here.
    fn warn(&self, problem: &Error);

    /// Logs a problem that changes what the mount may write, and its `consequence`.
    fn alert(&self, problem: &Error, _consequence: &str) {
        self.warn(problem);
    }

    /// Tells whether the device may have dropped writes that it had accepted.
    fn has_failed_a_flush(&self) -> bool {
        false
    }

    /// Starts or stops keeping [`Self::pause`] from failing in the current task.
    fn ignore_signals(&self, _ignore: bool) {}

    /// Says whether the task that ignores signals is impatient: it holds a lock that all writers
    /// need, and can let go of it to read a block.
    fn set_impatient(&self, _impatient: bool) {}

    /// Tells whether the current task is impatient.
    fn is_impatient(&self) -> bool {
        false
    }

    /// Lets others run during a long scan, and fails if the caller has been killed.
    fn pause(&self) -> Result {
        Ok(())
    }
}

/// A device with a block size, and with its relocated packets.
pub struct Medium<D: ?Sized = dyn Device> {
    /// The size of a sector, which is that of the volume's blocks.
    pub block_size: BlockSize,
    /// `None` on a device that is no optical drive and holds no sparable partition.
    packets: Option<Packets>,
    /// `Some` if the volume is write-once: it has a VAT, or uses pseudo-overwrite.
    pub appender: Option<Appender>,
    /// The device.
    pub device: D,
}

impl<D> Medium<D> {
    /// Takes over `device`. The block size is provisional.
    pub fn new(device: D) -> Self {
        Self {
            block_size: BlockSize::ALL[0],
            packets: None,
            appender: None,
            device,
        }
    }
}

impl Medium {
    /// Forgets the volume, and takes sectors to be of this `size`.
    pub fn start_over(&mut self, size: BlockSize) -> Result {
        self.block_size = size;
        self.appender = None;
        self.packets = self.device.drive().map(|_| Packets::new()).transpose()?;
        Ok(())
    }

    /// Tells whether reads and writes go straight to the device, with neither packets nor tracks.
    pub fn is_plain(&self) -> bool {
        self.packets.is_none() && self.appender.is_none()
    }

    /// Tells whether a power cut may leave only a part of a block written.
    pub fn can_tear(&self) -> bool {
        self.block_size.get() > self.device.sector_size()
    }

    fn may_wait(&self) -> bool {
        !self.is_plain() || !self.device.is_impatient()
    }

    /// The sectors on the device.
    pub fn sectors(&self) -> u64 {
        self.device.size() / u64::from(self.block_size.get())
    }

    /// Allocates a block of zeros.
    pub fn new_block(&self) -> Result<Vec<u8>> {
        Ok(Vec::filled(self.block_size.length(), 0)?)
    }

    fn offset(&self, sector: Sector) -> u64 {
        self.block_size.bytes(self.locate(sector).start.0)
    }

    /// Reads `sector` into `block`.
    pub fn read(&self, sector: Sector, block: &mut [u8]) -> Result {
        if !self.may_wait() && !self.is_cached(sector) {
            return Err(NOT_CACHED.at(sector));
        }
        if self.read_waiting(self.block_size.bytes(sector.0), block) {
            return Ok(());
        }
        let read = self.read_in_packets(sector, 1, |writer| writer.read_block(sector, block));
        let read = (read.or_else(|| self.read_while_appending(sector, block)))
            .unwrap_or_else(|| self.read_physical(self.locate(sector).start, block));
        read.at(sector)
    }

    /// Reads a physical sector: sparing has already been applied to `place`.
    fn read_physical(&self, place: Sector, block: &mut [u8]) -> Result {
        let offset = self.block_size.bytes(place.0);
        if offset.saturating_add(block.len() as u64) > self.device.size() {
            return Err(PAST_THE_END);
        }
        self.device.read(offset, block)
    }

    /// How many of the sectors just before `end` are known to be blank, without reading them.
    pub fn blank_before(&self, end: Sector) -> u64 {
        if !self.is_plain() {
            return 0;
        }
        let size = self.block_size;
        end.0 - size.blocks(self.device.hole_before(size.bytes(end.0)))
    }

    /// Tells whether `sector` is known to be in the block cache.
    pub fn is_cached(&self, sector: Sector) -> bool {
        self.device.is_cached(self.offset(sector))
    }

    /// Hints that `count` sectors from `first` on will soon be read.
    pub fn read_ahead(&self, first: Sector, count: u64) {
        let count = count.min(self.until_waiting(first));
        let part = count.min(self.block_size.blocks(MOST_READ_AHEAD));
        self.read_in_packets(first, part, |writer| writer.read_ahead(first, part))
            .or_else(|| self.read_ahead_while_appending(first, count))
            .unwrap_or_else(|| self.read_ahead_physical(self.locate(first), count));
    }

    /// The same, for sectors that are mostly file entries.
    pub fn read_entries(&self, first: Sector, count: u64) {
        if !self.is_plain() {
            return self.read_ahead(first, count);
        }
        self.hint(self.locate(first), count, Device::read_entries);
    }

    fn read_ahead_physical(&self, run: Run, count: u64) {
        self.hint(run, count, Device::read_ahead);
    }

    fn hint(&self, run: Run, count: u64, give: fn(&(dyn Device + 'static), u64, u64)) {
        let count = count
            .min(run.length)
            .min(self.sectors().saturating_sub(run.start.0));
        if count > 1 && self.may_wait() {
            let size = self.block_size;
            give(&self.device, size.bytes(run.start.0), size.bytes(count));
        }
    }

    /// Writes one block to each sector, in any order.
    pub fn write<'a>(&self, mut blocks: impl Iterator<Item = (Sector, &'a [u8])>) -> Result {
        if self.is_write_once() {
            return self.overwrite(&mut blocks);
        }
        if self.grid().is_none() {
            let mut placed = blocks.map(|(sector, block)| (self.offset(sector), block));
            return self.device.write(&mut placed);
        }
        blocks.try_for_each(|(sector, block)| {
            let place = self.with_packet_writer(|writer| writer.write_block(sector, block));
            // The block cache may wait for memory, so it is filled after the lock is released.
            if let Some(place) = place.transpose()? {
                self.device.remember(self.block_size.bytes(place.0), block);
            }
            Ok(())
        })
    }

    /// Makes every finished write durable, those of file data included.
    pub fn flush(&self) -> Result {
        if self.is_write_once() {
            return self.record_tracks();
        }
        self.with_packet_writer(|writer| writer.flush())
            .unwrap_or_else(|| self.device.flush())
    }
}
