// SPDX-License-Identifier: GPL-2.0

//! The buffers in which packets are gathered, and the reads and writes that meet them.

use super::{grid::Grid, port::Port, Gatherer};
use crate::{
    format::{
        address::{BlockSize, Sector},
        error::{Error, ErrorKind, Result},
    },
    host::{Box, Vec},
    media::PAST_THE_END,
};
use core::ops::Range;

/// The memory for packets, unless that makes too many of them to search.
const POOL_BYTES: u64 = 4 << 20;
const MOST_SLOTS: u64 = 256;
/// The most that is read for a file at once, unless a packet is longer.
const READ_BYTES: u64 = 128 << 10;

/// Why a change to a block is refused.
pub const UNREADABLE: Error = Error::new(
    ErrorKind::Io,
    "a packet cannot be read, and so no part of it can be written",
);

/// How far a packet is from the medium.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    /// The medium has it.
    Recorded,
    Changed,
    /// It is whole, and part of the batch that is being written.
    Ready,
    /// The batch may not have got it there.
    Doubtful,
}

/// The buffer of one packet.
pub(super) struct Slot {
    /// The packet's sectors, before sparing. They are none if the slot has never been used.
    pub(super) sectors: Range<Sector>,
    pub(super) progress: Progress,
    buffer: Vec<u8>,
    /// For each of the sectors, whether the buffer has it.
    present: Vec<bool>,
    /// Whether the sectors that it lacks are of no account.
    vacant: bool,
    /// Whether a descriptor has been written to it, which the next commit is likely to do again.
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

    /// The indices of the sectors from `first` on that are as present or absent as that one.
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

    /// Takes in `block`, if `sector` is one of the packet's.
    pub(super) fn overlay(&mut self, sector: Sector, block: &[u8]) {
        if self.sectors.contains(&sector) {
            let index = (sector.0 - self.sectors.start.0) as usize;
            self.buffer[index * block.len()..][..block.len()].copy_from_slice(block);
            self.present[index] = true;
        }
    }
}

/// All the memory that writing a medium in packets takes.
pub(super) struct Pool {
    pub(super) grid: Grid,
    pub(super) slots: Vec<Slot>,
    pub(super) port: Port,
    /// Room for a copy of a sparing table, with the rest of its packets.
    pub(super) table: Vec<u8>,
    /// Whether the drive takes nothing but whole packets.
    pub(super) strict: bool,
    /// Whether every packet is read back, and whether that is so unless the user says.
    pub(super) verify: bool,
    pub(super) verify_by_default: bool,
    clock: u64,
}

impl Pool {
    pub(super) fn new(grid: Grid, size: BlockSize) -> Result<Box<Self>> {
        let (sectors, mut slots) = (grid.length(), Vec::new());
        let bytes = size.bytes(sectors.get());
        for _ in 0..(size.blocks(POOL_BYTES) / sectors).min(MOST_SLOTS) {
            slots.push(Slot {
                sectors: Sector(0)..Sector(0),
                progress: Progress::Recorded,
                buffer: Vec::filled(bytes as usize, 0)?,
                present: Vec::filled(sectors.get() as usize, false)?,
                vacant: false,
                has_descriptors: false,
                last_use: 0,
            })?;
        }
        let read = size.bytes((size.blocks(READ_BYTES) / sectors).max(1) * sectors.get());
        Ok(Box::new(Self {
            grid,
            slots,
            port: Port::new(read as usize)?,
            table: Vec::new(),
            strict: false,
            verify: false,
            verify_by_default: false,
            clock: 0,
        })?)
    }

    pub(super) fn is_dirty(&self) -> bool {
        let is_changed = |slot: &Slot| slot.progress != Progress::Recorded;
        self.slots.iter().any(is_changed)
    }

    fn find(&self, sector: Sector) -> Option<usize> {
        (self.slots.iter()).position(|slot| slot.sectors.contains(&sector))
    }

    /// The slot that is missed least, among those that the medium has.
    ///
    /// File data that streams through leaves a quarter of them to descriptors.
    fn spare_slot(&self) -> Option<usize> {
        let slots = self.slots.iter().enumerate();
        let recorded = slots.filter(|(_, slot)| slot.progress == Progress::Recorded);
        let descriptors = recorded.clone().filter(|(_, slot)| slot.has_descriptors);
        let crowded = descriptors.count() > self.slots.len() / 4;
        let eligible = recorded.filter(|(_, slot)| crowded || !slot.has_descriptors);
        Some(eligible.min_by_key(|(_, slot)| slot.last_use)?.0)
    }
}

impl Gatherer<'_> {
    /// Returns the slot of the packet that holds `sector`, and writes a batch if that takes one.
    pub(super) fn slot_for(&mut self, sector: Sector) -> Result<usize> {
        let sectors = self.pool.grid.packet(sector);
        if !sectors.contains(&sector) {
            return Err(PAST_THE_END.at(sector));
        }
        let index = match self.pool.find(sector) {
            Some(index) => index,
            None => {
                // A packet that is stuck fails the next commit, and not this write.
                let flushed = match self.pool.spare_slot() {
                    Some(_) => Ok(()),
                    None => self.flush(),
                };
                let full = Error::new(ErrorKind::Io, "no packet could be written");
                let index = (self.pool.spare_slot()).ok_or(flushed.err().unwrap_or(full))?;
                let slot = &mut self.pool.slots[index];
                (slot.sectors, slot.vacant, slot.has_descriptors) = (sectors, false, false);
                slot.present.fill(false);
                index
            }
        };
        self.pool.clock += 1;
        let slot = &mut self.pool.slots[index];
        slot.last_use = self.pool.clock;
        slot.vacant |= self.packets.survey.with(|survey| survey.occupy(sector));
        Ok(index)
    }

    /// Where the packet in a slot belongs.
    pub(super) fn place(&self, slot: usize) -> Sector {
        self.sparing.relocate(self.pool.slots[slot].sectors.start).0
    }

    /// Reads those of a slot's sectors in `wanted` that it lacks, and tells whether it could.
    pub(super) fn fill(&mut self, index: usize, wanted: Range<usize>) -> Result<bool> {
        let (place, size) = (self.place(index), self.medium.block_size.length());
        let Pool { slots, port, .. } = &mut *self.pool;
        let slot = &mut slots[index];
        let mut next = wanted.start;
        while next < wanted.end {
            let run = next..slot.run(next).end.min(wanted.end);
            next = run.end;
            if slot.present[run.start] {
                continue;
            }
            let bytes = &mut slot.buffer[run.start * size..run.end * size];
            if slot.vacant {
                bytes.fill(0);
            } else if !port.read(self.medium, place + run.start as u64, bytes)? {
                let first = slot.sectors.start;
                (self.packets.survey).with(|survey| survey.set_readable(first, false));
                return Ok(false);
            }
            slot.present[run].fill(true);
        }
        Ok(true)
    }

    /// Reads all the sectors that a slot lacks, and tells whether it could.
    pub(super) fn fill_all(&mut self, slot: usize) -> Result<bool> {
        let whole = self.fill(slot, 0..self.pool.slots[slot].length())?;
        let first = self.pool.slots[slot].sectors.start;
        (self.packets.survey).with(|survey| survey.set_readable(first, whole));
        Ok(whole)
    }

    /// Gives a slot the contents of `source` as its sector with this `index`, if that can be read.
    pub(super) fn copy_sector(
        &mut self,
        source: Sector,
        slot: usize,
        index: usize,
    ) -> Result<bool> {
        let (size, place) = (self.medium.block_size, self.sparing.relocate(source).0);
        let mut buffer = core::mem::take(&mut self.pool.slots[slot].buffer);
        let block = &mut buffer[index * size.length()..][..size.length()];
        let read = if self.pool.find(source) == Some(slot) {
            Ok(false)
        } else if let Ok(held) = self.look_up(source) {
            block.copy_from_slice(&held[..size.length()]);
            Ok(true)
        } else {
            self.pool.port.read(self.medium, place, block)
        };
        let slot = &mut self.pool.slots[slot];
        (slot.buffer, slot.present[index]) = (buffer, read == Ok(true));
        read
    }

    /// Makes the packet in a slot whole.
    pub(super) fn complete(&mut self, slot: usize) -> Result {
        match self.fill_all(slot)? {
            true => Ok(()),
            false => Err(UNREADABLE.at(self.pool.slots[slot].sectors.start)),
        }
    }

    /// Takes as many of `bytes` from `source` as lie in one packet.
    ///
    /// The rest of the packet is read first, as only now can a failure be told to the right file.
    pub(in crate::media) fn write(
        &mut self,
        bytes: Range<u64>,
        source: &mut dyn FnMut(&mut [u8]),
    ) -> Result {
        let size = self.medium.block_size;
        let index = self.slot_for(Sector(size.block_of(bytes.start).0))?;
        let packet = &self.pool.slots[index].sectors;
        let base = size.bytes(packet.start.0);
        let within = [bytes.start, bytes.end.min(size.bytes(packet.end.0))].map(|at| at - base);
        let [start, end] = within;
        let before = 0..size.blocks(start) as usize;
        let after = size.block_of(end).0 as usize..self.pool.slots[index].length();
        if !self.fill(index, before)? || !self.fill(index, after)? {
            return Err(UNREADABLE.at(self.pool.slots[index].sectors.start));
        }
        let slot = &mut self.pool.slots[index];
        source(&mut slot.buffer[start as usize..end as usize]);
        slot.present[size.block_of(start).0 as usize..size.blocks(end) as usize].fill(true);
        slot.progress = Progress::Changed;
        Ok(())
    }

    /// Takes the block of a descriptor, and returns where it belongs.
    pub(in crate::media) fn write_block(&mut self, sector: Sector, block: &[u8]) -> Result<Sector> {
        let index = self.slot_for(sector)?;
        let slot = &mut self.pool.slots[index];
        slot.overlay(sector, block);
        (slot.progress, slot.has_descriptors) = (Progress::Changed, true);
        Ok(self.sparing.relocate(sector).0)
    }

    /// What the pool has of the sectors from `first` on, or else how many of them it lacks.
    fn look_up(&self, first: Sector) -> core::result::Result<&[u8], u64> {
        let size = self.medium.block_size.length();
        let Some(slot) = self.pool.find(first).map(|index| &self.pool.slots[index]) else {
            let starts = self.pool.slots.iter().map(|slot| slot.sectors.start);
            let next = starts.filter(|&start| start > first).min();
            return Err(next.map_or(u64::MAX, |next| next.0 - first.0));
        };
        let run = slot.run((first.0 - slot.sectors.start.0) as usize);
        match slot.present[run.start] {
            true => Ok(&slot.buffer[run.start * size..run.end * size]),
            false => Err(run.len() as u64),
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
        let (place, together) = self.sparing.relocate(first);
        let port = &mut self.pool.port;
        let blocks = size.blocks(wanted).min(lacking).min(together);
        let length = size.bytes(blocks).min(port.capacity() as u64) as usize;
        match port.read_and(self.medium, place, length, deliver)? {
            true => Ok(()),
            false => Err(Error::new(ErrorKind::Io, "read error").at(first)),
        }
    }

    /// Reads the block of a descriptor.
    pub(in crate::media) fn read_block(&self, sector: Sector, block: &mut [u8]) -> Result {
        match self.look_up(sector).map(|blocks| blocks.get(..block.len())) {
            Ok(Some(held)) => {
                block.copy_from_slice(held);
                Ok(())
            }
            _ => (self.medium).read_placed(self.sparing.relocate(sector).0, block),
        }
    }

    /// Hints that `count` sectors from `first` on will soon be read as descriptors.
    pub(in crate::media) fn read_ahead(&self, first: Sector, count: u64) {
        if self.look_up(first).is_err() {
            (self.medium).read_ahead_placed(self.sparing.relocate(first), count);
        }
    }
}
