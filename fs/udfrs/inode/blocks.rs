// SPDX-License-Identifier: GPL-2.0

//! Blocks whose content the core supplies, as for a directory. File data is the page cache's.

use super::{resize::free_within, Inode};
use crate::{
    alloc::LONGEST_AMONG_ENTRIES,
    commit::{Commit, Stage, Stages},
    format::{
        address::{BlockAddress, FileBlock},
        error::{Error, Result},
        partition::NO_BLOCK,
        put,
    },
    host::Vec,
    recording::{append_copy, rules},
    txn::Txn,
    volume::{
        extents::{Extent, ExtentState},
        Replica, Run, Volume,
    },
};
use core::ops::Range;

/// A block that is newer in memory than on the disc, or is about to be.
pub(crate) struct DirtyBlock {
    pub(crate) bytes: Vec<u8>,
    /// The stages of the next commit in which it changes.
    pub(crate) stages: Stages,
}

impl DirtyBlock {
    pub(crate) fn has_changed(&self) -> bool {
        !self.stages.is_empty()
    }
}

impl Inode {
    pub(crate) fn has_dirty_blocks(&self) -> bool {
        !self.dirty.blocks.is_empty()
    }

    pub(crate) fn dirty_block(&self, block: FileBlock) -> Option<&[u8]> {
        self.dirty.blocks.get(&block).map(|dirty| &*dirty.bytes)
    }

    pub(crate) fn dirty_block_mut(&mut self, block: FileBlock) -> Option<&mut DirtyBlock> {
        self.dirty.blocks.get_mut(&block)
    }

    /// The stages of the next commit in which `block` changes.
    pub(crate) fn stages_of(&self, block: FileBlock) -> Stages {
        (self.dirty.blocks.get(&block)).map_or(Stages::default(), |dirty| dirty.stages)
    }

    /// The first block from `from` on that is kept in memory.
    pub(crate) fn next_dirty_block(&self, from: FileBlock) -> Option<FileBlock> {
        self.dirty.blocks.ceiling(&from)
    }

    /// Keeps `bytes` in memory as `block`, so that changing it takes no I/O.
    pub(crate) fn keep_block(&mut self, block: FileBlock, bytes: Vec<u8>) -> Result {
        let stages = Stages::default();
        Ok(self
            .dirty
            .blocks
            .insert(block, DirtyBlock { bytes, stages })?)
    }

    pub(super) fn retain_blocks(
        &mut self,
        mut keep: impl FnMut(FileBlock, &mut DirtyBlock) -> bool,
    ) {
        let (blocks, mut from) = (&mut self.dirty.blocks, FileBlock(0));
        while let Some(block) = blocks.ceiling(&from) {
            if !blocks
                .get_mut(&block)
                .is_some_and(|dirty| keep(block, dirty))
            {
                blocks.delete(&block);
            }
            from = block + 1;
        }
    }

    /// Reads the newest version of `block`, or the data in the entry, into `buffer`.
    pub(crate) fn read_block(
        &mut self,
        volume: &Volume,
        block: FileBlock,
        replica: Replica,
        buffer: &mut [u8],
    ) -> Result {
        if let Some(data) = self.dirty_block(block).or(self.embedded()) {
            return put(buffer, 0, data).map(drop);
        }
        let extent = self.written_at(volume, block)?;
        // A short extent lies among entries that will be wanted too. On a write-once medium, its
        // neighbours may be blank, and a drive is slow to fail.
        if extent.length <= LONGEST_AMONG_ENTRIES && !rules(volume).appends_data {
            volume.read_around(extent.address);
        } else {
            volume.read_ahead(extent.run());
        }
        volume.read_replica(extent.address, replica, buffer)
    }

    /// Gives the file a written `block`, whose content a commit will get from the core.
    pub(crate) fn add_block(&mut self, txn: &mut Txn<'_>, block: FileBlock) -> Result {
        self.add_block_with(txn, block, None)
    }

    /// The same, and writes any `content` to it at once. A failure changes nothing.
    pub(super) fn add_block_with(
        &mut self,
        txn: &mut Txn<'_>,
        block: FileBlock,
        content: Option<&[u8]>,
    ) -> Result {
        self.sound_extents(txn.volume)?;
        self.extents(txn.volume)?.map.reserve(1)?;
        let mut shape = self.shape();
        shape.add(ExtentState::Written, 1, 1);
        shape.remap_up_to(block + 1);
        self.with_room(txn, &shape, |inode, txn| {
            let address = inode.take_block(txn, block, content)?;
            inode.set_extent(txn.volume, block, Run::block(address), ExtentState::Written)?;
            inode.mark_extents_dirty();
            Ok(())
        })
    }

    /// Gives `blocks` of a directory one run, at any `goal` or else with `headroom` after it, and
    /// frees those that they had. A failure changes nothing.
    pub(crate) fn place_blocks(
        &mut self,
        txn: &mut Txn<'_>,
        blocks: Range<FileBlock>,
        goal: Option<BlockAddress>,
        headroom: u64,
    ) -> Result {
        let (volume, partition) = (txn.volume, self.location.partition);
        let map = &mut self.extents(volume)?.map;
        map.reserve(1)?;
        let old = map.within(blocks.clone()).count();
        let mut frees = txn.allocator.reserve_frees(old)?;
        let (mut shape, length) = (self.shape(), blocks.end - blocks.start);
        shape.add(ExtentState::Written, 1, 1);
        shape.remap_up_to(blocks.end);
        self.with_room(txn, &shape, |inode, txn| {
            txn.ensure(partition, length + headroom)?;
            let run = (txn.allocator.space(partition)).take_run(volume, goal, length, headroom)?;
            free_within(txn, &mut frees, &inode.extents(volume)?.map, blocks.clone());
            inode.set_extent(volume, blocks.start, run, ExtentState::Written)?;
            inode.mark_extents_dirty();
            Ok(())
        })
    }

    fn take_block(
        &mut self,
        txn: &mut Txn<'_>,
        block: FileBlock,
        content: Option<&[u8]>,
    ) -> Result<BlockAddress> {
        let partition = self.data_partition(txn);
        if self.appends_data(txn) {
            txn.charge(|_| 1)?;
            // Without content, it has no address until the commit appends it.
            let nowhere = BlockAddress {
                partition,
                block: NO_BLOCK,
            };
            return content.map_or(Ok(nowhere), |bytes| append_copy(txn.volume, bytes));
        }
        if let Some(preallocated) = self.first_in(&(block..block + 1)) {
            return Ok(preallocated.address);
        }
        txn.ensure(partition, 1)?;
        let run = self.take_data(txn, block, 1)?;
        if let Some(bytes) = content {
            super::data::fill(txn.volume, run, bytes)
                .inspect_err(|_| txn.allocator.put_back(run))?;
        }
        Ok(run.address)
    }

    /// Has `block` be wherever `append` puts its new version, and frees the old one.
    pub(crate) fn move_block(
        &mut self,
        txn: &mut Txn<'_>,
        block: FileBlock,
        append: &mut dyn FnMut() -> Result<BlockAddress>,
    ) -> Result {
        let missing = Error::corrupt("part of the data is not recorded").at(self.address);
        let mut frees = txn.allocator.reserve_frees(1)?;
        let map = &mut self.extents(txn.volume)?.map;
        map.reserve(1)?;
        let address = append()?;
        let old = map.at(block).ok_or(missing)?.before(block + 1);
        map.set(Extent { address, ..old })?;
        self.mark_extents_dirty();
        txn.allocator.free(&mut frees, old.run());
        Ok(())
    }

    /// Has `bytes` and then zeros recorded as `block`, before the entry that describes it.
    pub(crate) fn copy_block_to(
        &mut self,
        txn: &mut Txn<'_>,
        commit: &mut Commit,
        block: FileBlock,
        bytes: &[u8],
    ) -> Result {
        let volume = txn.volume;
        if self.appends_data(txn) {
            return self.move_block(txn, block, &mut || append_copy(volume, bytes));
        }
        let mut whole = volume.medium.new_block()?;
        put(&mut whole, 0, bytes)?;
        let address = self.written_at(volume, block)?.address;
        commit.put(volume, Stage::Fresh, address, whole)
    }
}
