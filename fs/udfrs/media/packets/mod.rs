// SPDX-License-Identifier: GPL-2.0

//! Packet writing: a rewritable disc, or a sparable volume, is written only in whole packets.
//!
//! Writes of descriptors and of file data collect in the packet cache, a fixed number of packet
//! buffers. When that is full, or at a flush, the dirty packets go out as one batch. A packet that
//! fails is moved to a spare, and the sparing tables are updated.
//!
//! # Invariants
//!
//! - A dirty packet stays in the cache until it is known to be on the medium, at its own place or
//!   in a spare.
//! - All I/O happens under one lock, and no write is outstanding while that is free. A drive
//!   reports a failed write to whichever command comes next (a deferred error), and the kernel
//!   would lose the report by retrying an ordinary read that got it.
//! - Reads and writes allocate no memory under that lock, because writeback needs the lock.

mod batch;
mod cache;
mod completion;
mod grid;
mod raw_io;
mod relocation;
mod start;
mod state_map;

use super::{
    sparing::{Condition, Run, Sparing, Table},
    Medium,
};
use crate::{
    format::{address::Sector, error::Result, partition::Spares},
    host::{Box, Lock, MediumLock, Vec},
};
use cache::PacketCache;
pub use cache::UNREADABLE;
pub use completion::Substitute;
use core::ops::Range;
pub use grid::Grid;
pub use state_map::PacketState;
use state_map::StateMap;

#[derive(Default)]
struct Inner {
    sparing: Sparing,
    /// `None` until [`Medium::start_packets`].
    cache: Option<Box<PacketCache>>,
}

/// The sparing tables and the packet cache of a medium.
pub(super) struct Packets {
    inner: MediumLock<Inner>,
    /// It has its own lock, so that the allocator never waits for the drive.
    states: Lock<StateMap>,
    /// The count of spares, under its own lock so that showing it never waits for the drive.
    spares: Lock<Option<Spares>>,
}

impl Packets {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            inner: MediumLock::new(Inner::default())?,
            states: Lock::new(StateMap::default())?,
            spares: Lock::new(None)?,
        })
    }

    fn count_spares(&self, sparing: &Sparing) {
        let count = Spares::count(sparing.tables.iter().flat_map(|table| table.entries.iter()));
        self.spares.with(|spares| *spares = Some(count));
    }
}

/// Access to the packet cache and the sparing tables, while their lock is held.
pub(super) struct PacketWriter<'a> {
    medium: &'a Medium,
    sparing: &'a mut Sparing,
    cache: &'a mut PacketCache,
    packets: &'a Packets,
}

impl Medium {
    fn with_sparing<R>(&self, work: impl FnOnce(&Sparing) -> R) -> Option<R> {
        let packets = self.packets.as_ref()?;
        Some(packets.inner.with(|inner| work(&inner.sparing)))
    }

    /// Runs `work`, if the medium is being written in packets.
    pub(super) fn with_packet_writer<R>(
        &self,
        work: impl FnOnce(&mut PacketWriter<'_>) -> R,
    ) -> Option<R> {
        let packets = self.packets.as_ref()?;
        packets.inner.with(|inner| {
            Some(work(&mut PacketWriter {
                medium: self,
                sparing: &mut inner.sparing,
                cache: inner.cache.as_deref_mut()?,
                packets,
            }))
        })
    }

    pub(super) fn add_table(&mut self, table: Table) -> Result {
        let packets = self.packets.take().map_or_else(Packets::new, Ok)?;
        let packets = &*self.packets.insert(packets);
        packets.inner.with(|inner| {
            inner.sparing.tables.push(table)?;
            packets.count_spares(&inner.sparing);
            Ok(())
        })
    }

    /// Like [`Self::with_packet_writer`], to read up to `count` descriptors from `first` on.
    ///
    /// Their block cache buffers are allocated before the lock is taken: an allocation may wait for
    /// writeback, which needs the lock.
    pub(super) fn read_in_packets<R>(
        &self,
        first: Sector,
        count: u64,
        mut work: impl FnMut(&PacketWriter<'_>) -> R,
    ) -> Option<R> {
        self.grid()?;
        let run = self.locate(first);
        let offset = self.block_size.bytes(run.start.0);
        let length = self.block_size.bytes(count.min(run.length));
        let mut result = None;
        let mut locked = || result = self.with_packet_writer(|writer| work(writer));
        self.device.with_room(offset, length, &mut locked);
        result
    }

    /// Returns the physical sector for `sector`, and how many from there on are contiguous.
    pub fn relocate(&self, sector: Sector) -> (Sector, u64) {
        let run = self.locate(sector);
        (run.start, run.length)
    }

    pub(super) fn locate(&self, sector: Sector) -> Run {
        let run = self.with_sparing(|sparing| sparing.relocate(sector));
        run.unwrap_or(Run::unmoved(sector))
    }

    /// Counts the spare packets, if the volume has a sparable partition.
    pub fn spares(&self) -> Option<Spares> {
        self.packets.as_ref()?.spares.with(|spares| *spares)
    }

    /// The sectors of the sparing tables and of the spares.
    pub fn sparing_areas(&self) -> Result<Vec<Range<Sector>>> {
        let areas = self.with_sparing(|sparing| start::areas(sparing, self.block_size));
        areas.unwrap_or(Ok(Vec::new()))
    }

    /// Tells whether a flush has anything to write.
    pub fn has_pending_writes(&self) -> bool {
        let is_stale =
            |sparing: &Sparing| sparing.copies().any(|c| c.condition == Condition::Stale);
        self.with_packet_writer(|writer| writer.cache.is_dirty() || is_stale(writer.sparing))
            .unwrap_or(false)
    }

    /// Notes that `sectors` hold nothing of value, so that the packets which lie wholly among them
    /// can be written without being read first.
    pub fn mark_empty(&self, sectors: Range<Sector>) {
        if let Some(packets) = &self.packets {
            packets.states.with(|states| states.mark_empty(sectors));
        }
    }
}
