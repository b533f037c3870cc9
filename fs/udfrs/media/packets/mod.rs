// SPDX-License-Identifier: GPL-2.0

//! Packet writing: a rewritable disc, or a sparable volume, is written only in whole packets.
//!
//! Writes of descriptors and of file data are gathered in a fixed pool of buffers. When that is
//! full, or at a flush, the packets go out as one batch. A packet stays in the pool until it is
//! known to be on the medium, at its own place or in a spare.
//!
//! A drive reports some write errors to whichever command comes next, and the kernel would retry
//! an ordinary read that got one. So all I/O of such a medium happens under one lock, and no write
//! is outstanding when that is free. Nothing allocates memory under it.

mod batch;
mod completion;
mod grid;
mod pool;
mod port;
mod relocation;
mod start;
mod survey;

use super::{
    sparing::{Condition, Sparing, Table},
    Medium,
};
use crate::{
    format::{address::Sector, error::Result, partition::Spares},
    host::{Box, Lock, MediumLock, Vec},
};
pub use completion::Substitute;
use core::ops::Range;
pub use grid::Grid;
use pool::Pool;
pub use pool::UNREADABLE;
pub use survey::PacketState;
use survey::Survey;

#[derive(Default)]
struct State {
    sparing: Sparing,
    /// There is one from the first time that the medium is written.
    pool: Option<Box<Pool>>,
}

/// What there is to know about a medium that has packets.
pub(super) struct Packets {
    state: MediumLock<State>,
    /// It has its own lock, so that taking free packets never waits for the drive.
    survey: Lock<Survey>,
    /// So has the count of spares, for those who only want to show it.
    spares: Lock<Option<Spares>>,
}

impl Packets {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            state: MediumLock::new(State::default())?,
            survey: Lock::new(Survey::default())?,
            spares: Lock::new(None)?,
        })
    }

    fn count_spares(&self, sparing: &Sparing) {
        let count = Spares::count(sparing.tables.iter().flat_map(|table| table.entries.iter()));
        self.spares.with(|spares| *spares = Some(count));
    }
}

/// A medium that is written in packets, while it is locked.
pub(super) struct Gatherer<'a> {
    medium: &'a Medium,
    sparing: &'a mut Sparing,
    pool: &'a mut Pool,
    packets: &'a Packets,
}

impl Medium {
    fn with_sparing<R>(&self, work: impl FnOnce(&Sparing) -> R) -> Option<R> {
        let packets = self.packets.as_ref()?;
        Some(packets.state.with(|state| work(&state.sparing)))
    }

    /// Runs `work`, if the medium is being written in packets.
    pub(super) fn gather<R>(&self, work: impl FnOnce(&mut Gatherer<'_>) -> R) -> Option<R> {
        let packets = self.packets.as_ref()?;
        packets.state.with(|state| {
            Some(work(&mut Gatherer {
                medium: self,
                sparing: &mut state.sparing,
                pool: state.pool.as_deref_mut()?,
                packets,
            }))
        })
    }

    pub(super) fn add_table(&mut self, table: Table) -> Result {
        let packets = self.packets.take().map_or_else(Packets::new, Ok)?;
        let packets = &*self.packets.insert(packets);
        packets.state.with(|state| {
            state.sparing.tables.push(table)?;
            packets.count_spares(&state.sparing);
            Ok(())
        })
    }

    /// Like [`Self::gather`], for `work` that reads up to `count` descriptors from `first` on.
    ///
    /// The cache makes room for them first: writeback needs the lock, and may be what frees memory.
    pub(super) fn gather_to_read<R>(
        &self,
        (first, count): (Sector, u64),
        mut work: impl FnMut(&Gatherer<'_>) -> R,
    ) -> Option<R> {
        self.grid()?;
        let (size, (place, together)) = (self.block_size, self.relocate(first));
        let (offset, length) = (size.bytes(place.0), size.bytes(count.min(together)));
        let mut result = None;
        let mut locked = || result = self.gather(|gatherer| work(gatherer));
        self.device.with_room(offset, length, &mut locked);
        result
    }

    /// Where `sector` really is, and how many sectors from there on stay together.
    pub fn relocate(&self, sector: Sector) -> (Sector, u64) {
        let place = self.with_sparing(|sparing| sparing.relocate(sector));
        place.unwrap_or((sector, u64::MAX - sector.0))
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
        self.gather(|gatherer| gatherer.pool.is_dirty() || is_stale(gatherer.sparing))
            .unwrap_or(false)
    }

    /// Notes that nothing in `sectors` matters until it is next written, so that the packets which
    /// lie wholly among them need not be read first.
    pub fn mark_empty(&self, sectors: Range<Sector>) {
        if let Some(packets) = &self.packets {
            packets.survey.with(|survey| survey.mark_empty(sectors));
        }
    }
}
