// SPDX-License-Identifier: GPL-2.0

//! The way of file data from the page cache to a commit.
//!
//! A block starts as a hole. [`Inode::reserve`] sets room aside before its page is dirtied,
//! [`Inode::place`] gives it an address for writeback, and [`Inode::end_write`] lets commits describe
//! it. On a write-once medium, [`Inode::end_append`] does the last two at once.

use super::Inode;
use crate::{
    alloc::Draw,
    format::{
        address::FileBlock,
        error::{Error, ErrorKind, Result},
    },
    host::Vec,
    recording::Appended,
    txn::Txn,
    volume::{
        extents::{Extent, ExtentMap, ExtentState},
        partition::OUTSIDE,
        Run, Volume,
    },
};
use core::ops::Range;

/// The blocks of a directory that lie among the entries.
const SHORT_DIRECTORY: u64 = 4;
/// A file that grows beside others gets room for so many times its size, each time that it has to
/// move on. So its extents grow with the logarithm of its size.
const HEADROOM: u64 = 4;

/// Writes `bytes` to each block of `run`, at once.
pub(super) fn fill(volume: &Volume, run: Run, bytes: &[u8]) -> Result {
    let (first, together) = volume.resolve(run.address)?;
    if together < run.length {
        return Err(OUTSIDE.at(run.address));
    }
    (volume.medium).write((0..run.length).map(|index| (first + index, bytes)))
}

/// What an extent in `state` becomes when data is reserved for it, unless it stays as it is.
fn once_reserved(state: ExtentState, appends: bool) -> Option<ExtentState> {
    match state {
        ExtentState::Preallocated if appends => Some(ExtentState::Delayed),
        ExtentState::Preallocated => Some(ExtentState::Claimed),
        ExtentState::Written if appends => Some(ExtentState::Outdated),
        _ => None,
    }
}

/// Has all of `blocks` expect data.
fn mark_reserved(map: &mut ExtentMap, mut blocks: Range<FileBlock>, appends: bool) -> Result {
    while !blocks.is_empty() {
        let next = map.within(blocks.clone()).next();
        match next.filter(|extent| extent.start == blocks.start) {
            Some(extent) => {
                if let Some(state) = once_reserved(extent.state, appends) {
                    map.set(Extent { state, ..extent })?;
                }
                blocks.start = extent.end();
            }
            None => {
                let end = next.map_or(blocks.end, |next| next.start);
                map.set(Extent {
                    start: blocks.start,
                    length: end - blocks.start,
                    state: ExtentState::Delayed,
                    address: Default::default(),
                })?;
                blocks.start = end;
            }
        }
    }
    Ok(())
}

impl Inode {
    /// Tells whether blocks are reserved for data that has yet to be written back.
    pub(super) fn expects_data(&self) -> bool {
        self.loaded_map().is_some_and(ExtentMap::expects_data)
    }

    /// Tells whether evicting the inode has to give back reservations, or to delete the file.
    pub fn needs_release(&self) -> bool {
        self.expects_data()
            || self.reservation.embedded_data
            || self.reservation.pending_size > self.entry.size()
            || (self.names() == 0 && !self.is_deleted())
    }

    pub(super) fn set_extent(
        &mut self,
        volume: &Volume,
        start: FileBlock,
        run: Run,
        state: ExtentState,
    ) -> Result {
        self.extents(volume)?.map.set(Extent {
            start,
            length: run.length,
            state,
            address: run.address,
        })
    }

    /// Takes up to `wanted` blocks for `block`, next to those before it if possible.
    pub(super) fn take_data(
        &mut self,
        txn: &mut Txn<'_>,
        block: FileBlock,
        wanted: u64,
    ) -> Result<Run> {
        let volume = txn.volume;
        let map = &mut self.extents(volume)?.map;
        map.reserve(1)?;
        let before = block
            .0
            .checked_sub(1)
            .and_then(|before| map.at(FileBlock(before)));
        let placed = before.filter(|extent| extent.state != ExtentState::Delayed);
        let goal = placed.map(|extent| extent.address + 1);
        let space = txn.allocator.space(self.data_partition(txn));
        // A short directory is read along with its files' entries. On a medium with packets every
        // directory stays among those, so that rewriting it never puts file data at risk.
        let in_packets = volume.medium.grid().is_some();
        if self.is_directory() && (block.0 < SHORT_DIRECTORY || in_packets) {
            return space.take_descriptor(volume).map(Run::block);
        }
        let may_grow_long = self.is_directory() || block.0 >= volume.window();
        let headroom = if may_grow_long {
            HEADROOM * (block.0 + wanted)
        } else {
            0
        };
        space.take_data(volume, goal, wanted, headroom)
    }

    /// Makes sure that `bytes` can be written back. Reserving twice costs nothing.
    ///
    /// Bytes that fit the entry of a file whose data is there need no block.
    pub(crate) fn reserve(&mut self, txn: &mut Txn<'_>, bytes: Range<u64>) -> Result {
        if bytes.is_empty() {
            return Ok(());
        }
        self.prepare_change(txn, bytes.end)?;
        if self.embedded().is_some() {
            return self.reserve_embedded(txn);
        }
        let (blocks, appends) = (self.blocks_of(&bytes), txn.rules().appends_data);
        let mut shape = self.shape();
        let mut holes = blocks.end - blocks.start;
        let mut changes = 1;
        let mut splits = false;
        for extent in self.extents(txn.volume)?.map.within(blocks.clone()) {
            holes -= extent.length;
            changes += 2;
            if let Some(state) = once_reserved(extent.state, appends) {
                splits = true;
                shape.remove(&extent);
                shape.add(state, 1, extent.length);
                shape.split(
                    u64::from(extent.start == blocks.start) + u64::from(extent.end() == blocks.end),
                );
            }
        }
        shape.add(ExtentState::Delayed, 1, holes);
        shape.reach = shape.reach.max(blocks.end);
        shape.growing |= bytes.end > self.entry.size();
        // A write to blocks that the file has must not fail on a full volume.
        if holes == 0 {
            shape.draw = if splits { Draw::Half } else { Draw::All };
        }
        self.with_room(txn, &shape, |inode, txn| {
            let map = &mut inode.extents(txn.volume)?.map;
            map.reserve(changes)?;
            mark_reserved(map, blocks, appends)?;
            inode.reservation.pending_size = inode.reservation.pending_size.max(bytes.end);
            Ok(())
        })
    }

    /// Makes sure that a write-once medium has room for the entry, once its data is written back.
    fn reserve_embedded(&mut self, txn: &mut Txn<'_>) -> Result {
        if !txn.rules().appends_data || self.reservation.embedded_data {
            return Ok(());
        }
        self.reservation.embedded_data = true;
        let reserved = self.with_room(txn, &self.shape(), |_, _| Ok(()));
        self.reservation.embedded_data = reserved.is_ok();
        self.update_reservation(txn);
        reserved
    }

    /// Makes sure that a write-once medium has room for the block with the byte at `offset`, of
    /// which a part is about to be zeroed. A block without data needs none.
    pub(crate) fn reserve_for_zeros(&mut self, txn: &mut Txn<'_>, offset: u64) -> Result {
        let block = self.block_size.block_of(offset);
        let has_data = self
            .embedded()
            .is_some_and(|data| offset < data.len() as u64)
            || (self.extents(txn.volume)?.map.at(block))
                .is_some_and(|extent| extent.state == ExtentState::Written);
        if has_data {
            self.reserve(txn, offset..offset + 1)?;
        }
        Ok(())
    }

    /// Replaces all the data of a file that has it in its entry, and with it the size.
    pub(crate) fn set_embedded(&mut self, data: &[u8]) -> Result {
        self.check_mutable()?;
        if !self.fits_entry(data.len() as u64) {
            return Err(Error::new(
                ErrorKind::Invalid,
                "the data does not fit the entry",
            ));
        }
        self.entry.content = Vec::copy_of(data)?;
        self.entry_mut().set_size(data.len() as u64);
        Ok(())
    }

    /// Does [`Self::set_embedded`] for writeback.
    pub(crate) fn write_embedded(&mut self, txn: &mut Txn<'_>, data: &[u8]) -> Result {
        self.admit_reserved(txn);
        self.set_embedded(data)?;
        if core::mem::take(&mut self.reservation.embedded_data) {
            self.update_reservation(txn);
        }
        Ok(())
    }

    /// Gives a place to reserved blocks from `block` on: at least that one, and at most `most`.
    ///
    /// It does nothing unless `block` is delayed, and never runs out of space. On a write-once
    /// medium, data gets its place as it is appended.
    pub(crate) fn place(&mut self, txn: &mut Txn<'_>, block: FileBlock, most: u64) -> Result {
        let found = self.first_in(&(block..block + most.clamp(1, ExtentMap::BEYOND.0)));
        let delayed =
            found.filter(|found| found.start == block && found.state == ExtentState::Delayed);
        let Some(extent) = delayed.filter(|_| !txn.rules().appends_data) else {
            return Ok(());
        };
        let run = self.take_data(txn, block, extent.length)?;
        self.set_extent(txn.volume, block, run, ExtentState::Placed)?;
        self.update_reservation(txn);
        Ok(())
    }

    /// Takes note that the device has `bytes`. The file is at least that long from now on.
    ///
    /// If it runs out of memory, it has to be called again.
    pub(crate) fn end_write(&mut self, txn: &mut Txn<'_>, bytes: Range<u64>) -> Result {
        if bytes.is_empty() || self.is_deleted() || self.embedded().is_some() {
            return Ok(());
        }
        let mut blocks = self.blocks_of(&bytes);
        let map = &mut self.extents(txn.volume)?.map;
        let was_awaited =
            |extent: &Extent| !matches!(extent.state, ExtentState::Written | ExtentState::Delayed);
        let count = map.within(blocks.clone()).filter(was_awaited).count();
        map.reserve(count)?;
        loop {
            let Some(extent) = map.within(blocks.clone()).find(was_awaited) else {
                break;
            };
            map.set(Extent {
                state: ExtentState::Written,
                ..extent
            })?;
            blocks.start = extent.end();
        }
        if count != 0 {
            self.mark_extents_dirty();
        }
        self.set_size(self.entry.size().max(bytes.end))?;
        self.update_reservation(txn);
        Ok(())
    }

    /// Makes `data` the blocks from `first` on. The file reaches at least to the byte `end`, or to
    /// the end of those blocks if that comes first.
    ///
    /// If it runs out of memory, it has to be called again.
    pub(crate) fn end_append(
        &mut self,
        txn: &mut Txn<'_>,
        first: FileBlock,
        data: Appended,
        end: u64,
    ) -> Result {
        if self.is_deleted() {
            return Ok(());
        }
        let blocks = first..first + data.run().length;
        let map = &mut self.extents(txn.volume)?.map;
        map.reserve(1)?;
        let mut frees = txn
            .allocator
            .reserve_frees(map.within(blocks.clone()).count())?;
        super::resize::free_within(txn, &mut frees, map, blocks.clone());
        self.set_extent(txn.volume, first, data.run(), ExtentState::Written)?;
        if first.0 == 0 {
            self.reservation.embedded_data = false;
        }
        self.admit_reserved(txn);
        self.mark_extents_dirty();
        let end = end.min(self.block_size.bytes(blocks.end.0));
        self.entry.set_size(self.entry.size().max(end));
        self.update_reservation(txn);
        Ok(())
    }

    /// Gives back what was reserved for `blocks`, whose data will never be written back.
    pub(crate) fn unreserve(&mut self, txn: &mut Txn<'_>, blocks: Range<FileBlock>) -> Result {
        let bytes = self.block_size.bytes(blocks.start.0)..self.block_size.bytes(blocks.end.0);
        let result = match &mut self.extents {
            Some(extents) => unmark_reserved(txn, &mut extents.map, blocks),
            None => Ok(()),
        };
        let pending_size = &mut self.reservation.pending_size;
        if bytes.end >= *pending_size && result.is_ok() {
            *pending_size = bytes.start.min(*pending_size);
        }
        self.update_reservation(txn);
        result
    }

    /// Gives back all that was reserved for data, when the page cache has been dropped.
    pub(crate) fn unreserve_all(&mut self, txn: &mut Txn<'_>) -> Result {
        self.reservation.embedded_data = false;
        self.unreserve(txn, FileBlock(0)..ExtentMap::BEYOND)
    }
}

/// Has none of `blocks` expect data any more.
fn unmark_reserved(txn: &mut Txn<'_>, map: &mut ExtentMap, mut blocks: Range<FileBlock>) -> Result {
    while map.expects_data() {
        let expects = |extent: &Extent| extent.state.expects_data();
        let Some(extent) = map.within(blocks.clone()).find(expects) else {
            break;
        };
        let back_to = |state| Extent { state, ..extent };
        match extent.state {
            ExtentState::Claimed => map.set(back_to(ExtentState::Preallocated))?,
            ExtentState::Outdated => map.set(back_to(ExtentState::Written))?,
            ExtentState::Placed => {
                let mut frees = txn.allocator.reserve_frees(1)?;
                map.clear(extent.start, extent.end())?;
                txn.allocator.free(&mut frees, extent.run());
            }
            _ => map.clear(extent.start, extent.end())?,
        }
        blocks.start = extent.end();
    }
    Ok(())
}
