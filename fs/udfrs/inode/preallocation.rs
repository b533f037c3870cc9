// SPDX-License-Identifier: GPL-2.0

//! Preallocated blocks, and the promise that writing to them never runs out of space.
//!
//! Such a write needs no block for its data, but it splits an extent, and the longer list of extents
//! is written beside the old one. A reserve pool, which nothing else can use up, has the blocks for
//! that. Once a list has grown as long as the pool can provide for, the engine no longer splits
//! extents: it has the whole extent filled with zeros first, and then merely overwrites it. Holes
//! can make a list longer still, and then all of the file's preallocated blocks are filled, while
//! there is room.

use super::{
    data::fill,
    resize::{LARGEST_FILE, TOO_LARGE},
    Inode,
};
use crate::{
    alloc::{Draw, LARGEST_STEP},
    format::{
        address::FileBlock,
        error::{Error, ErrorKind, Result},
    },
    txn::Txn,
    volume::{
        extents::{Extent, ExtentState},
        limit,
    },
};
use core::ops::Range;

/// Splitting stops when a list takes this fraction of the pool. Splits may use up half of the pool,
/// and the count of descriptors is an estimate.
const LIST_SHARE: u64 = 4;
/// With a list of this fraction, a file keeps no preallocated blocks inside its size.
const LONG_LIST_SHARE: u64 = 3;
/// The bytes that are filled with zeros at a time.
const ZERO_STEP: u64 = 1 << 20;

impl Inode {
    /// The blocks of the first preallocated descriptor that has any of `bytes`.
    pub(crate) fn preallocated(&self, bytes: &Range<u64>) -> Option<Range<FileBlock>> {
        let map = self.loaded_map()?;
        let is_preallocated = |extent: &Extent| extent.state == ExtentState::Preallocated;
        let block = map
            .within(self.blocks_of(bytes))
            .find(is_preallocated)?
            .start;
        let whole = map.whole_from(block)?;
        let longest = self.block_size.longest_extent();
        let start = whole.start + (block - whole.start) / longest * longest;
        Some(start..whole.end().min(start + longest))
    }

    /// Fails unless the volume seems to have the blocks for the holes in `bytes`.
    pub(crate) fn check_preallocation(&mut self, txn: &mut Txn<'_>, bytes: Range<u64>) -> Result {
        if bytes.end > LARGEST_FILE {
            return Err(TOO_LARGE);
        }
        let blocks = self.blocks_of(&bytes);
        let holes = self.extents(txn.volume)?.map.holes(blocks);
        if holes == 0 || self.fits_entry(bytes.end) {
            return Ok(());
        }
        if self.location.partition != self.data_partition(txn) {
            // The pool of a metadata partition exists only once that has grown to hold it.
            txn.ensure(self.location.partition, 1)?;
        }
        txn.expect_data_blocks(holes)
    }

    /// Gives a place to the holes in `bytes`, without changing the size. No data of the file may be
    /// on its way to the device.
    ///
    /// Returns the byte that it has got to. If that is not the end, the caller commits, and asks for
    /// the rest. UDF has no holes past the end of a file, so any gap up to `bytes` is filled too.
    pub(crate) fn preallocate(&mut self, txn: &mut Txn<'_>, bytes: Range<u64>) -> Result<u64> {
        if bytes.is_empty() {
            return Ok(bytes.end);
        }
        self.prepare_change(txn, bytes.end)?;
        if self.embedded().is_some() {
            return Ok(bytes.end);
        }
        let (size, mut blocks) = (self.block_size, self.blocks_of(&bytes));
        blocks.start = blocks.start.min(size.block_from(self.entry.size()));
        self.check_preallocation(txn, size.bytes(blocks.start.0)..bytes.end)?;

        while !blocks.is_empty() {
            let hole = match self.first_in(&blocks) {
                Some(extent) if extent.start == blocks.start => {
                    blocks.start = extent.end();
                    continue;
                }
                next => next.map_or(blocks.end, |next| next.start) - blocks.start,
            };
            txn.volume.medium.device.pause()?;
            let mut shape = self.shape();
            shape.split(1);
            shape.remap_up_to(blocks.end);
            self.with_room(txn, &shape, |inode, txn| {
                let wanted = hole.min(LARGEST_STEP);
                txn.ensure(inode.data_partition(txn), wanted)?;
                let run = inode.take_data(txn, blocks.start, wanted)?;
                inode.set_extent(txn.volume, blocks.start, run, ExtentState::Preallocated)?;
                inode.mark_extents_dirty();
                blocks.start = blocks.start + run.length;
                Ok(())
            })?;
            if txn.allocator.data_space().has_backlog() {
                break;
            }
        }
        Ok(size.bytes(blocks.start.0).clamp(bytes.start, bytes.end))
    }

    /// Tells whether the file has preallocated blocks, and a list of extents that takes more than
    /// this `share` of the pool.
    fn outgrows_pool(&self, txn: &mut Txn<'_>, share: u64) -> bool {
        let preallocated = self
            .loaded_map()
            .map_or(0, |map| map.blocks(ExtentState::Preallocated));
        let pool = txn.allocator.space(self.location.partition).pool();
        if preallocated == 0 || pool == 0 {
            return false;
        }
        let descriptors = self.descriptors_after_writeback();
        let list = self
            .chain_layout(txn)
            .map_or(0, |layout| layout.blocks(descriptors));
        list > pool / share || descriptors > limit::DESCRIPTORS / 2
    }

    /// Blocks that have to go to [`Self::fill_with_zeros`] now, since the pool could not provide for
    /// writing to them later.
    pub(crate) fn blocks_to_fill(&self, txn: &mut Txn<'_>) -> Option<Range<FileBlock>> {
        if !self.outgrows_pool(txn, LONG_LIST_SHARE) {
            return None;
        }
        let first = self.preallocated(&(0..self.entry.size()))?;
        Some(first.start..self.block_size.block_from(self.entry.size()))
    }

    /// Blocks that have to go there before `bytes` are reserved, as the list of extents must not grow
    /// any longer.
    pub(crate) fn blocks_to_fill_for(
        &self,
        txn: &mut Txn<'_>,
        bytes: &Range<u64>,
    ) -> Option<Range<FileBlock>> {
        if !self.outgrows_pool(txn, LIST_SHARE) {
            return None;
        }
        let blocks = self.blocks_of(bytes);
        let has_holes = self.loaded_map()?.holes(blocks.clone()) != 0;
        if let Some(all) = self.blocks_to_fill(txn).filter(|_| has_holes) {
            return Some(all);
        }
        // A write at the start of an extent only moves a boundary.
        self.preallocated(bytes)
            .filter(|extent| extent.start < blocks.start)
    }

    /// Fails if the pool cannot provide for the preallocated blocks. Those past the end of the file
    /// cannot be filled with zeros.
    pub(crate) fn check_pool_suffices(&self, txn: &mut Txn<'_>) -> Result {
        if self.outgrows_pool(txn, 1) {
            let cause = "the file has too many extents for blocks past its end to be promised";
            return Err(Error::new(ErrorKind::NoSpace, cause));
        }
        Ok(())
    }

    /// Writes zeros to the first few preallocated ones of `blocks`, which then count as written.
    ///
    /// Returns the blocks that are left.
    pub(crate) fn fill_with_zeros(
        &mut self,
        txn: &mut Txn<'_>,
        blocks: Range<FileBlock>,
    ) -> Result<Range<FileBlock>> {
        self.check_mutable()?;
        let volume = txn.volume;
        self.sound_extents(volume)?;
        let map = &mut self.extents(volume)?.map;
        map.reserve(1)?;
        let is_preallocated = |extent: &Extent| extent.state == ExtentState::Preallocated;
        let Some(extent) = map.within(blocks.clone()).find(is_preallocated) else {
            return Ok(blocks.end..blocks.end);
        };
        let extent = extent.before(extent.start + self.block_size.blocks(ZERO_STEP));
        let mut shape = self.shape();
        shape.split(2);
        shape.extents_dirty = true;
        shape.draw = Draw::All;
        self.with_room(txn, &shape, |inode, _| {
            fill(volume, extent.run(), &volume.medium.new_block()?)?;
            inode.set_extent(volume, extent.start, extent.run(), ExtentState::Written)?;
            inode.mark_extents_dirty();
            Ok(extent.end()..blocks.end)
        })
    }
}
