// SPDX-License-Identifier: GPL-2.0

//! The packet cache, and the reads and writes that go through it.

use super::{grid::Grid, raw_io::RawIo, PacketWriter};
use crate::{
    format::{
        address::{BlockSize, Sector},
        error::{Error, ErrorKind, Result},
    },
    host::{Box, Vec},
    media::PAST_THE_END,
};
use core::ops::Range;

/// The size of the cache. `MOST_SLOTS` limits it for short packets, as lookups are linear.
const CACHE_BYTES: u64 = 4 << 20;
const MOST_SLOTS: u64 = 256;
/// The most that is read for a file at once, unless a packet is longer.
const READ_BYTES: u64 = 128 << 10;

/// The error for a write to part of a packet whose other sectors cannot be read.
pub const UNREADABLE: Error = Error::new(
    ErrorKind::Io,
    "a packet cannot be read, and so no part of it can be written",
);

/// Where a cached packet stands on its way to the medium.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SlotState {
    /// Nothing in it needs writing, so the slot can be reused.
    Clean,
    Dirty,
    /// It is whole, and part of the batch that is being written.
    Queued,
    /// The batch may have failed to write it, so it has to be written again.
    Unconfirmed,
}

/// The buffer of one packet.
pub(super) struct Slot {
    /// The packet's sectors, before sparing. The range is empty in a slot that was never used.
    pub(super) sectors: Range<Sector>,
    pub(super) state: SlotState,
    buffer: Vec<u8>,
    /// For each of the sectors, whether the buffer has it.
    present: Vec<bool>,
    /// Whether the packet was empty, so that missing sectors are zeroed instead of read.
    empty: bool,
    /// Whether it holds descriptors. The next commit is likely to write such a packet again.
    pub(super) has_descriptors: bool,
    last_use: u64,
}

impl Slot {
    fn length(&self) -> usize {
        (self.sectors.end.0 - self.sectors.start.0) as usize
    }

    pub(super) fn bytes(&self, size: BlockSize) -> &[u8] {
        &self.buffer[..self.length() * size.length()]
    }

    /// The indices of the run of sectors from `first` on that are all present, or all missing.
    fn run(&self, first: usize) -> Range<usize> {
        let present = &self.present[..self.length()];
        let alike = present[first..]
            .iter()
            .take_while(|&&p| p == present[first]);
        first..first + alike.count()
    }

    /// Fills the sector with this `index` with zeros, if the buffer lacks it.
    pub(super) fn zero(&mut self, index: usize, size: BlockSize) {
        if !core::mem::replace(&mut self.present[index], true) {
            self.buffer[index * size.length()..][..size.length()].fill(0);
        }
    }

    /// Copies `block` into the buffer, if `sector` lies in this packet.
    pub(super) fn overlay(&mut self, sector: Sector, block: &[u8]) {
        if self.sectors.contains(&sector) {
            let index = (sector.0 - self.sectors.start.0) as usize;
            self.buffer[index * block.len()..][..block.len()].copy_from_slice(block);
            self.present[index] = true;
        }
    }
}

/// The packet buffers, and all other memory that packet writing needs, allocated in advance.
pub(super) struct PacketCache {
    pub(super) grid: Grid,
    pub(super) slots: Vec<Slot>,
    pub(super) raw: RawIo,
    /// Room for a copy of a sparing table, with the rest of its packets.
    pub(super) table: Vec<u8>,
    /// Whether the disc is in restricted overwrite mode, where the drive takes only whole packets.
    pub(super) restricted: bool,
    /// Whether every written packet is read back, and the default if the user does not choose.
    pub(super) verify: bool,
    pub(super) verify_by_default: bool,
    clock: u64,
}

impl PacketCache {
    pub(super) fn new(grid: Grid, size: BlockSize) -> Result<Box<Self>> {
        let sectors = grid.length();
        let mut slots = Vec::new();
        let bytes = size.bytes(sectors.get());
        for _ in 0..(size.blocks(CACHE_BYTES) / sectors).min(MOST_SLOTS) {
            slots.push(Slot {
                sectors: Sector(0)..Sector(0),
                state: SlotState::Clean,
                buffer: Vec::filled(bytes as usize, 0)?,
                present: Vec::filled(sectors.get() as usize, false)?,
                empty: false,
                has_descriptors: false,
                last_use: 0,
            })?;
        }
        let read = size.bytes((size.blocks(READ_BYTES) / sectors).max(1) * sectors.get());
        Ok(Box::new(Self {
            grid,
            slots,
            raw: RawIo::new(read as usize)?,
            table: Vec::new(),
            restricted: false,
            verify: false,
            verify_by_default: false,
            clock: 0,
        })?)
    }

    pub(super) fn is_dirty(&self) -> bool {
        let is_dirty = |slot: &Slot| slot.state != SlotState::Clean;
        self.slots.iter().any(is_dirty)
    }

    fn find(&self, sector: Sector) -> Option<usize> {
        (self.slots.iter()).position(|slot| slot.sectors.contains(&sector))
    }

    /// The least recently used clean slot.
    ///
    /// Slots with descriptors are exempt while they fill at most a quarter of the cache, so that
    /// streaming file data does not evict them.
    fn evictable_slot(&self) -> Option<usize> {
        let slots = self.slots.iter().enumerate();
        let clean = slots.filter(|(_, slot)| slot.state == SlotState::Clean);
        let descriptors = clean.clone().filter(|(_, slot)| slot.has_descriptors);
        let crowded = descriptors.count() > self.slots.len() / 4;
        let eligible = clean.filter(|(_, slot)| crowded || !slot.has_descriptors);
        let (index, _) = eligible.min_by_key(|(_, slot)| slot.last_use)?;
        Some(index)
    }
}

impl PacketWriter<'_> {
    /// Returns the slot of the packet that holds `sector`. If none can be evicted, it flushes.
    pub(super) fn slot_for(&mut self, sector: Sector) -> Result<usize> {
        let sectors = self.cache.grid.packet(sector);
        if !sectors.contains(&sector) {
            return Err(PAST_THE_END.at(sector));
        }
        let index = match self.cache.find(sector) {
            Some(index) => index,
            None => {
                // If the flush frees a slot, its error is dropped: the packet that failed stays
                // dirty, and fails the next commit instead of this unrelated write.
                let flushed = match self.cache.evictable_slot() {
                    Some(_) => Ok(()),
                    None => self.flush(),
                };
                let full = Error::new(ErrorKind::Io, "no packet could be written");
                let index = (self.cache.evictable_slot()).ok_or(flushed.err().unwrap_or(full))?;
                let slot = &mut self.cache.slots[index];
                slot.sectors = sectors;
                slot.empty = false;
                slot.has_descriptors = false;
                slot.present.fill(false);
                index
            }
        };
        self.cache.clock += 1;
        let slot = &mut self.cache.slots[index];
        slot.last_use = self.cache.clock;
        slot.empty |= self.packets.states.with(|states| states.take_empty(sector));
        Ok(index)
    }

    /// The first physical sector of the packet in a slot.
    pub(super) fn place(&self, slot: usize) -> Sector {
        self.sparing
            .relocate(self.cache.slots[slot].sectors.start)
            .start
    }

    /// Reads those of a slot's sectors in `wanted` that it lacks, and tells whether it could.
    pub(super) fn fill(&mut self, index: usize, wanted: Range<usize>) -> Result<bool> {
        let (place, size) = (self.place(index), self.medium.block_size.length());
        let PacketCache { slots, raw, .. } = &mut *self.cache;
        let slot = &mut slots[index];
        let mut next = wanted.start;
        while next < wanted.end {
            let run = next..slot.run(next).end.min(wanted.end);
            next = run.end;
            if slot.present[run.start] {
                continue;
            }
            let bytes = &mut slot.buffer[run.start * size..run.end * size];
            if slot.empty {
                bytes.fill(0);
            } else if !raw.read(self.medium, place + run.start as u64, bytes)? {
                let first = slot.sectors.start;
                (self.packets.states).with(|states| states.set_readable(first, false));
                return Ok(false);
            }
            slot.present[run].fill(true);
        }
        Ok(true)
    }

    /// Reads all the sectors that a slot lacks, and tells whether it could.
    pub(super) fn fill_all(&mut self, slot: usize) -> Result<bool> {
        let whole = self.fill(slot, 0..self.cache.slots[slot].length())?;
        let first = self.cache.slots[slot].sectors.start;
        (self.packets.states).with(|states| states.set_readable(first, whole));
        Ok(whole)
    }

    /// Copies the sector `source` to sector `index` of a slot, and tells whether it could be read.
    pub(super) fn copy_sector(
        &mut self,
        source: Sector,
        slot: usize,
        index: usize,
    ) -> Result<bool> {
        let (size, place) = (self.medium.block_size, self.sparing.relocate(source).start);
        let mut buffer = core::mem::take(&mut self.cache.slots[slot].buffer);
        let block = &mut buffer[index * size.length()..][..size.length()];
        let read = if self.cache.find(source) == Some(slot) {
            Ok(false)
        } else if let Ok(cached) = self.look_up(source) {
            block.copy_from_slice(&cached[..size.length()]);
            Ok(true)
        } else {
            self.cache.raw.read(self.medium, place, block)
        };
        let slot = &mut self.cache.slots[slot];
        slot.buffer = buffer;
        slot.present[index] = read == Ok(true);
        read
    }

    /// Reads all the sectors that a slot lacks, or fails with [`UNREADABLE`].
    pub(super) fn complete(&mut self, slot: usize) -> Result {
        if !self.fill_all(slot)? {
            return Err(UNREADABLE.at(self.cache.slots[slot].sectors.start));
        }
        Ok(())
    }

    /// Takes as many of `bytes` from `source` as lie in one packet.
    ///
    /// The rest of the packet is read now, so that a read error fails this file's write and not a
    /// later flush.
    pub(in crate::media) fn write(
        &mut self,
        bytes: Range<u64>,
        source: &mut dyn FnMut(&mut [u8]),
    ) -> Result {
        let size = self.medium.block_size;
        let index = self.slot_for(Sector(size.block_of(bytes.start).0))?;
        let packet = &self.cache.slots[index].sectors;
        let base = size.bytes(packet.start.0);
        let start = bytes.start - base;
        let end = bytes.end.min(size.bytes(packet.end.0)) - base;
        let before = 0..size.blocks(start) as usize;
        let after = size.block_of(end).0 as usize..self.cache.slots[index].length();
        if !self.fill(index, before)? || !self.fill(index, after)? {
            return Err(UNREADABLE.at(self.cache.slots[index].sectors.start));
        }
        let slot = &mut self.cache.slots[index];
        source(&mut slot.buffer[start as usize..end as usize]);
        slot.present[size.block_of(start).0 as usize..size.blocks(end) as usize].fill(true);
        slot.state = SlotState::Dirty;
        Ok(())
    }

    /// Caches the block of a descriptor for writing, and returns its physical sector.
    pub(in crate::media) fn write_block(&mut self, sector: Sector, block: &[u8]) -> Result<Sector> {
        let index = self.slot_for(sector)?;
        let slot = &mut self.cache.slots[index];
        slot.overlay(sector, block);
        slot.state = SlotState::Dirty;
        slot.has_descriptors = true;
        Ok(self.sparing.relocate(sector).start)
    }

    /// Returns the cached bytes from `first` on, or else how many sectors from there are missing.
    fn look_up(&self, first: Sector) -> core::result::Result<&[u8], u64> {
        let size = self.medium.block_size.length();
        let Some(slot) = self.cache.find(first).map(|index| &self.cache.slots[index]) else {
            let starts = self.cache.slots.iter().map(|slot| slot.sectors.start);
            let next = starts.filter(|&start| start > first).min();
            return Err(next.map_or(u64::MAX, |next| next.0 - first.0));
        };
        let run = slot.run((first.0 - slot.sectors.start.0) as usize);
        if slot.present[run.start] {
            Ok(&slot.buffer[run.start * size..run.end * size])
        } else {
            Err(run.len() as u64)
        }
    }

    /// Gives the start of `bytes` to `sink`.
    pub(in crate::media) fn read(
        &mut self,
        bytes: Range<u64>,
        sink: &mut dyn FnMut(&[u8]),
    ) -> Result {
        let size = self.medium.block_size;
        let first = Sector(size.block_of(bytes.start).0);
        let wanted = bytes.end - size.bytes(first.0);
        let mut deliver = |blocks: &[u8]| {
            sink(&blocks[size.within(bytes.start)..wanted.min(blocks.len() as u64) as usize]);
        };
        let lacking = match self.look_up(first) {
            Ok(blocks) => {
                deliver(blocks);
                return Ok(());
            }
            Err(lacking) => lacking,
        };
        let run = self.sparing.relocate(first);
        let raw = &mut self.cache.raw;
        let blocks = size.blocks(wanted).min(lacking).min(run.length);
        let length = size.bytes(blocks).min(raw.capacity() as u64) as usize;
        if !raw.read_and(self.medium, run.start, length, deliver)? {
            return Err(Error::new(ErrorKind::Io, "read error").at(first));
        }
        Ok(())
    }

    /// Reads the block of a descriptor.
    pub(in crate::media) fn read_block(&self, sector: Sector, block: &mut [u8]) -> Result {
        match self.look_up(sector).map(|blocks| blocks.get(..block.len())) {
            Ok(Some(cached)) => {
                block.copy_from_slice(cached);
                Ok(())
            }
            _ => (self.medium).read_physical(self.sparing.relocate(sector).start, block),
        }
    }

    /// Hints that `count` sectors from `first` on will soon be read as descriptors.
    pub(in crate::media) fn read_ahead(&self, first: Sector, count: u64) {
        if self.look_up(first).is_err() {
            (self.medium).read_ahead_physical(self.sparing.relocate(first), count);
        }
    }
}
