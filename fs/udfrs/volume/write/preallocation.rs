// SPDX-License-Identifier: GPL-2.0

//! Preallocated blocks, and the promise that writing to them never runs out of space.
//!
//! Such a write needs no block for its data, but it splits an extent, and the longer list of extents
//! is written beside the old one. A reserve pool, which nothing else can use up, has the blocks for
//! that. Once a list has grown as long as the pool can provide for, the host no longer splits
//! extents: it has the whole extent filled with zeros first, and then merely overwrites it. Holes
//! can make a list longer still, and then all of the file's grants are filled, while there is room.

use super::{
    file::{LARGEST_FILE, TOO_LARGE},
    Writer,
};
use crate::{
    format::{
        address::FileBlock,
        error::{Error, ErrorKind, Result},
        extent::Form,
    },
    volume::{
        extents::{Extent, State},
        limit,
        node::Node,
        space::{Draw, LARGEST_STEP},
        Volume,
    },
};
use core::ops::Range;

/// The pool is this fraction of the partition.
const POOL_SHARE: u64 = 1024;
/// A small partition has at least so many blocks, unless they are more than the second fraction.
const SMALL_POOL: u64 = 16;
const SMALL_POOL_SHARE: u64 = 256;
/// Splitting stops when a list takes this fraction of the pool. Splits may use up half of the pool,
/// and the count of descriptors is an estimate.
const LIST_SHARE: u64 = 4;
/// With a list of this fraction, a file keeps no preallocated blocks inside its size.
const LONG_LIST_SHARE: u64 = 3;
/// The bytes that are filled with zeros at a time.
const ZERO_STEP: u64 = 1 << 20;

/// The blocks in the reserve pool of a volume whose partition has `length`.
pub(super) fn pool_size(volume: &Volume, length: u32) -> u64 {
    let length = u64::from(length);
    let longest_list =
        (volume.medium.block_size).blocks(limit::DESCRIPTORS * Form::Long.size() as u64);
    (length / POOL_SHARE)
        .max(SMALL_POOL.min(length / SMALL_POOL_SHARE))
        .min(2 * longest_list)
}

impl Node {
    /// The blocks of the first preallocated descriptor that has any of `bytes`.
    pub fn preallocated(&self, volume: &Volume, bytes: &Range<u64>) -> Option<Range<FileBlock>> {
        let size = volume.medium.block_size;
        let map = &self.extents.as_ref()?.map;
        let block = (map.within(size.block_of(bytes.start)..size.block_from(bytes.end)))
            .find(|extent| extent.state == State::Unwritten)?
            .start;
        let whole = map.whole_from(block)?;
        let longest = size.longest_extent();
        let start = whole.start + (block - whole.start) / longest * longest;
        Some(start..whole.end().min(start + longest))
    }
}

impl Writer<'_> {
    /// Fails unless the volume seems to have the blocks for the holes in `bytes`.
    pub fn check_grant(&mut self, node: &mut Node, bytes: Range<u64>) -> Result {
        if bytes.end > LARGEST_FILE {
            return Err(TOO_LARGE);
        }
        let blocks = self.covering(&bytes);
        let holes = node.extents(self.volume)?.map.holes(blocks);
        let room = node.embedded_room(self.volume).unwrap_or(0);
        if holes == 0 || bytes.end <= room as u64 {
            return Ok(());
        }
        let [home, partition] = self.partitions_of(node);
        if home != partition {
            // The pool of a metadata partition exists only once that has grown to hold it.
            self.ensure(home, 1)?;
        }
        let enough = self.ledger.space.expect(self.volume, holes);
        self.shrink_metadata_if_full(enough)
    }

    /// Gives a place to the holes in `bytes`, without changing the size. No data of the file may be
    /// on its way.
    ///
    /// Returns the byte that it has got to. If that is not the end, the host commits, and asks for
    /// the rest. UDF has no holes past the end of a file, so any gap up to `bytes` is filled too.
    pub fn preallocate(&mut self, node: &mut Node, bytes: Range<u64>) -> Result<u64> {
        self.volume.check_preallocation()?;
        if bytes.is_empty() || !self.prepare(node, bytes.end)? {
            return Ok(bytes.end);
        }
        let size = self.volume.medium.block_size;
        let mut blocks = self.covering(&bytes);
        blocks.start = blocks.start.min(size.block_from(node.entry.size()));
        self.check_grant(node, size.bytes(blocks.start.0)..bytes.end)?;
        let [_, partition] = self.partitions_of(node);

        while !blocks.is_empty() {
            let hole = match node.first_in(&blocks) {
                Some(extent) if extent.start == blocks.start => {
                    blocks.start = extent.end();
                    continue;
                }
                next => next.map_or(blocks.end, |next| next.start) - blocks.start,
            };
            self.volume.medium.device.pause()?;
            let mut shape = self.shape(node);
            shape.split(1);
            (shape.reach, shape.remapped) = (shape.reach.max(blocks.end), true);
            self.with_room(node, &shape, |writer, node| {
                let wanted = hole.min(LARGEST_STEP);
                writer.ensure(partition, wanted)?;
                let run = writer.take_data(node, blocks.start, wanted)?;
                writer.set(node, blocks.start, run, State::Unwritten)?;
                node.remap();
                blocks.start = blocks.start + run.length;
                Ok(())
            })?;
            if self.ledger.space.has_backlog() {
                break;
            }
        }
        Ok(size.bytes(blocks.start.0).clamp(bytes.start, bytes.end))
    }

    /// Tells whether `node` has grants, and a list that takes more than this `share` of the pool.
    fn outgrows_pool(&mut self, node: &Node, share: u64) -> bool {
        let granted = node
            .extents
            .as_ref()
            .map(|all| all.map.blocks(State::Unwritten));
        let pool = self.ledger.space_of(node.location.partition).pool();
        if granted.unwrap_or(0) == 0 || pool == 0 {
            return false;
        }
        let descriptors = self.settled_descriptors(node);
        let list = self
            .chain_layout(node)
            .map_or(0, |layout| layout.blocks(descriptors));
        list > pool / share || descriptors > limit::DESCRIPTORS / 2
    }

    /// Blocks that have to go to [`Writer::fill_with_zeros`] now, since the pool could not provide
    /// for writing to them later.
    pub fn endangered(&mut self, node: &Node) -> Option<Range<FileBlock>> {
        if !self.outgrows_pool(node, LONG_LIST_SHARE) {
            return None;
        }
        let end = self.volume.medium.block_size.block_from(node.entry.size());
        let blocks = node.preallocated(self.volume, &(0..node.entry.size()))?;
        Some(blocks.start..end)
    }

    /// Fails if `node` has grants that the pool cannot provide for. Those past its end cannot be
    /// filled with zeros.
    pub fn check_grants_hold(&mut self, node: &Node) -> Result {
        if self.outgrows_pool(node, 1) {
            let cause = "the file has too many extents for blocks past its end to be promised";
            return Err(Error::new(ErrorKind::NoSpace, cause));
        }
        Ok(())
    }

    /// Blocks that have to go to [`Writer::fill_with_zeros`] before `bytes` are reserved, as the
    /// list of extents must not grow any longer.
    pub fn must_fill(&mut self, node: &Node, bytes: &Range<u64>) -> Option<Range<FileBlock>> {
        if !self.outgrows_pool(node, LIST_SHARE) {
            return None;
        }
        let blocks = self.covering(bytes);
        let has_holes = node.extents.as_ref()?.map.holes(blocks.clone()) != 0;
        if let Some(all) = self.endangered(node).filter(|_| has_holes) {
            return Some(all);
        }
        // A write at the start of an extent only moves a boundary.
        node.preallocated(self.volume, bytes)
            .filter(|granted| granted.start < blocks.start)
    }

    /// Writes zeros to the first few preallocated ones of `blocks`, which then count as written.
    ///
    /// Returns the blocks that are left.
    pub fn fill_with_zeros(
        &mut self,
        node: &mut Node,
        blocks: Range<FileBlock>,
    ) -> Result<Range<FileBlock>> {
        node.check_mutable()?;
        let map = &mut node.sound_extents(self.volume)?.map;
        map.reserve(1)?;
        let is_unwritten = |extent: &Extent| extent.state == State::Unwritten;
        let Some(extent) = map.within(blocks.clone()).find(is_unwritten) else {
            return Ok(blocks.end..blocks.end);
        };
        let extent = extent.before(extent.start + self.volume.medium.block_size.blocks(ZERO_STEP));
        let mut shape = self.shape(node);
        shape.split(2);
        shape.remapped = true;
        shape.draw = Draw::All;
        self.with_room(node, &shape, |writer, node| {
            writer.write_now(extent.run(), &writer.volume.medium.new_block()?)?;
            writer.set(node, extent.start, extent.run(), State::Written)?;
            node.remap();
            Ok(extent.end()..blocks.end)
        })
    }
}
