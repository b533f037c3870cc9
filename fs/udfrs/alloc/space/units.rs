// SPDX-License-Identifier: GPL-2.0

//! What a metadata partition asks of its own free space, and of the physical partition's (UDF 2.2.13).

use super::{set::GROUP_BYTES, OnDisc, Run, Space, FULL};
use crate::{format::error::Result, host::Vec, volume::Volume};
use core::{num::NonZeroU64, ops::Range};

/// The whole units in `run` that start at a multiple of `alignment`.
fn units_in(run: &Range<u64>, unit: NonZeroU64, alignment: NonZeroU64) -> Range<u64> {
    let start = (run.start + alignment.get() - 1) / alignment * alignment.get();
    start..start + run.end.saturating_sub(start) / unit * unit.get()
}

/// How the metadata file takes blocks.
#[derive(Clone, Copy)]
pub(crate) struct Units {
    /// Each extent is a multiple of so many blocks.
    pub(crate) unit: NonZeroU64,
    /// It starts at a multiple of so many.
    pub(crate) alignment: NonZeroU64,
}

/// Where a copy of the metadata file looks for room. The two copies start from opposite ends of
/// the partition, so that one scratch does not take both (UDF 2.2.13.1).
#[derive(Clone, Copy)]
pub(crate) enum Search {
    /// Upwards from this block, and then from the start.
    Up(u64),
    /// Downwards from the end.
    Down,
}

impl Space {
    /// Takes between one unit and `wanted` blocks.
    pub(crate) fn take_aligned(
        &mut self,
        volume: &Volume,
        search: Search,
        wanted: u64,
        units: Units,
    ) -> Result<Run> {
        match search {
            Search::Up(from) => self.take_first_units(volume, from, wanted, units),
            Search::Down => self.take_last_units(volume, wanted, units),
        }
    }

    fn take_last_units(
        &mut self,
        volume: &Volume,
        wanted: u64,
        Units { unit, alignment }: Units,
    ) -> Result<Run> {
        for group in (0..self.free.groups()).rev() {
            self.trim_cache();
            self.read_groups(volume, group..self.free.groups().min(group + 2))?;
            let (mut blocks, mut last) = (self.free.span(group), None);
            while let Some(run) = self.free.run(blocks.clone(), u64::MAX) {
                let units = units_in(&run, unit, alignment);
                if !units.is_empty() {
                    last = Some(units);
                }
                blocks.start = run.end.min(blocks.end);
            }
            if let Some(units) = last {
                let length = wanted.min(units.end - units.start);
                let start = (units.end - length) / alignment * alignment.get();
                return self.take(start..start + length);
            }
        }
        Err(FULL)
    }

    fn take_first_units(
        &mut self,
        volume: &Volume,
        from: u64,
        wanted: u64,
        Units { unit, alignment }: Units,
    ) -> Result<Run> {
        let (length, longest) = (self.free.length(), wanted + alignment.get() - 1);
        for mut blocks in [from..length, 0..from] {
            for group in self.free.groups_of(&blocks) {
                self.trim_cache();
                self.read_groups(volume, group..self.free.groups().min(group + 2))?;
                let end = self.free.span(group).end.min(blocks.end);
                while let Some(run) = self.free.run(blocks.start..end, longest) {
                    let units = units_in(&run, unit, alignment);
                    if !units.is_empty() {
                        return self.take(units.start..units.end.min(units.start + wanted));
                    }
                    blocks.start = run.end;
                }
                blocks.start = blocks.start.max(end);
            }
        }
        Err(FULL)
    }

    /// The first whole units from the block `from` on that are free and have not been reserved.
    pub(crate) fn spare_units(&self, mut from: u64, unit: NonZeroU64) -> Option<Range<u64>> {
        let most = NonZeroU64::new(self.available() / unit * unit.get())?;
        loop {
            let run = self.free.run(from..self.free.length(), u64::MAX)?;
            let units = units_in(&run, unit, unit);
            if !units.is_empty() {
                return Some(units.start.max(units.end.saturating_sub(most.get()))..units.end);
            }
            from = run.end;
        }
    }

    /// Makes sure that marking the start of `blocks`, or all of them, cannot fail.
    pub(crate) fn prepare(&mut self, blocks: Range<u64>) -> Result {
        self.free.prepare(&blocks)
    }

    /// Tells whether the bitmap of a metadata partition has to be recorded.
    pub(crate) fn has_changed(&self) -> bool {
        matches!(self.on_disc, OnDisc::External { changed: true })
    }

    /// The first `length` bytes of a space bitmap, with zeros for its header.
    pub(crate) fn export(&self, length: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::filled(length.next_multiple_of(GROUP_BYTES), 0)?;
        for (group, part) in (0..self.free.groups()).zip(bytes.chunks_mut(GROUP_BYTES)) {
            self.free.export(group, part);
        }
        bytes.truncate(length);
        Ok(bytes)
    }
}
