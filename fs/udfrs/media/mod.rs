// SPDX-License-Identifier: GPL-2.0

//! The medium: a device seen as a row of block-sized sectors, some of which have been moved.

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

/// The bytes of descriptors that are read ahead at once, while packets are written.
const MOST_READ_AHEAD: u64 = 4 << 20;

const PAST_THE_END: Error = Error::new(ErrorKind::Io, "block past the end of the device");

/// The device under a volume, and the few other things that the core asks of its host.
///
/// Offsets are in bytes and come after sparing. Offsets and lengths are whole blocks.
pub trait Device {
    /// The bytes on the device.
    fn size(&self) -> u64;

    /// The bytes in the least that the device can read.
    fn sector_size(&self) -> u32;

    /// The optical drive, if the device is one. Its commands bypass any cache.
    fn drive(&self) -> Option<mmc::Drive<'_>> {
        None
    }

    /// Announces that a disc has been recorded up to `bytes`, so that it can be read that far.
    fn grow(&self, _bytes: u64) {}

    /// Tells the cache of a block that was written through [`Self::drive`]. It does no I/O.
    fn remember(&self, _offset: u64, _block: &[u8]) {}

    /// Tells the cache of bytes that were written past it. Blocks that it lacks stay out of it.
    fn refresh(&self, _offset: u64, _bytes: &[u8]) {}

    /// Runs `work`, during which reading these bytes into the cache takes no memory.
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

    /// Tells whether the block at `offset` is known to be in the cache.
    fn is_cached(&self, _offset: u64) -> bool {
        false
    }

    /// Hints that these bytes will soon be read.
    fn read_ahead(&self, _offset: u64, _length: u64) {}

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

    /// Logs damage that the core gets past. Errors that it returns are the caller's to log.
    fn warn(&self, problem: &Error);

    /// Lets others run during a long scan, and fails if the caller has been killed.
    fn pause(&self) -> Result {
        Ok(())
    }
}

/// A device with a block size, and with its relocated packets.
pub struct Medium<D: ?Sized = dyn Device> {
    /// The size of a sector, which is that of the volume's blocks.
    pub block_size: BlockSize,
    /// There are none on a plain device that holds no sparable partition.
    packets: Option<Packets>,
    /// There is one if the volume is of a kind that is written once.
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
        (self.block_size, self.appender) = (size, None);
        self.packets = self.device.drive().map(|_| Packets::new()).transpose()?;
        Ok(())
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
        self.block_size.bytes(self.relocate(sector).0 .0)
    }

    /// Reads `sector` into `block`.
    pub fn read(&self, sector: Sector, block: &mut [u8]) -> Result {
        if self.read_waiting(self.block_size.bytes(sector.0), block) {
            return Ok(());
        }
        let gathered = self.gather_to_read((sector, 1), |held| held.read_block(sector, block));
        let read = (gathered.or_else(|| self.read_beside_writes(sector, block)))
            .unwrap_or_else(|| self.read_placed(self.relocate(sector).0, block));
        read.at(sector)
    }

    /// Reads a sector whose number comes after sparing.
    fn read_placed(&self, place: Sector, block: &mut [u8]) -> Result {
        let offset = self.block_size.bytes(place.0);
        if offset.saturating_add(block.len() as u64) > self.device.size() {
            return Err(PAST_THE_END);
        }
        self.device.read(offset, block)
    }

    /// Tells whether reading `sector` is known to take no request.
    pub fn is_cached(&self, sector: Sector) -> bool {
        self.device.is_cached(self.offset(sector))
    }

    /// Hints that `count` sectors from `first` on will soon be read.
    pub fn read_ahead(&self, first: Sector, count: u64) {
        let count = count.min(self.until_waiting(first));
        let part = count.min(self.block_size.blocks(MOST_READ_AHEAD));
        self.gather_to_read((first, part), |held| held.read_ahead(first, part))
            .or_else(|| self.read_ahead_beside_writes(first, count))
            .unwrap_or_else(|| self.read_ahead_placed(self.relocate(first), count));
    }

    fn read_ahead_placed(&self, (first, run): (Sector, u64), count: u64) {
        let count = count.min(run).min(self.sectors().saturating_sub(first.0));
        if count > 1 {
            let size = self.block_size;
            self.device
                .read_ahead(size.bytes(first.0), size.bytes(count));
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
            let place = self.gather(|gatherer| gatherer.write_block(sector, block));
            // The cache may have to wait for memory, so this comes after the lock.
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
        self.gather(|gatherer| gatherer.flush())
            .unwrap_or_else(|| self.device.flush())
    }
}
