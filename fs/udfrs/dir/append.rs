// SPDX-License-Identifier: GPL-2.0

//! Directories on a write-once medium: what a change to one costs, and appending its blocks.

use super::{slots::SHORTEST_FILLER, Cursor, Directory};
use crate::{
    format::{address::FileBlock, error::Result, fid::Fid, tag::Tag, view, view_mut},
    host::Vec,
    recording::append_block,
    txn::Txn,
    volume::{extents::ExtentState, Replica, Volume},
};

/// The blocks of one directory that a rename can change, with two for its AEDs.
const BLOCKS_OF_A_CHANGE: u64 = 8;
/// One AED can describe at least so many changed blocks of a directory.
const BLOCKS_PER_AED: u64 = 14;

impl Directory {
    /// Makes sure that the next commit can record one more change to the names.
    pub(crate) fn admit_change(&mut self, txn: &mut Txn<'_>) -> Result {
        if txn.recording.costs().is_none() {
            return self.admit(txn);
        }
        self.check_mutable()?;
        self.admit(txn)?;
        // The first edit after a commit pays for the AEDs, and for moving all blocks if need be.
        let is_first = self.contents.edits.is_empty();
        let mut once = 0;
        if is_first && self.embedded().is_none() {
            let map = &self.sound_extents(txn.volume)?.map;
            let mut extents = map.extents(ExtentState::Written);
            let blocks = map.blocks(ExtentState::Written);
            if txn.rules().appends_directories && self.has_crossing_fids(txn.volume)? {
                once = blocks;
                extents = blocks;
            }
            once += self.chain_layout(txn)?.blocks(extents + 1);
        }
        let charged = if is_first {
            0
        } else {
            self.contents.charged_blocks
        };
        let changed = self.contents.changed_blocks;
        let blocks = changed + changed / BLOCKS_PER_AED + BLOCKS_OF_A_CHANGE;
        txn.charge(|costs| {
            let each = self.recorded().map_or(0, |_| costs.rewrite).max(costs.new);
            once * costs.new + blocks.saturating_sub(charged) * each
        })?;
        self.contents.charged_blocks = blocks;
        Ok(())
    }

    /// Tells whether another system has left FIDs that cross blocks, or too little room in the last
    /// block for the next one not to.
    pub(super) fn has_crossing_fids(&mut self, volume: &Volume) -> Result<bool> {
        if let Some(known) = self.contents.has_crossing_fids {
            return Ok(known);
        }
        let (size, mut cursor) = (volume.medium.block_size, Cursor::new(0));
        let mut crossing = false;
        while let Some(slot) = cursor.next_slot(self, volume)? {
            let end = size.within(slot.offset.into()) + slot.bytes.len();
            crossing |= end != size.length() && end + SHORTEST_FILLER as usize > size.length();
        }
        Ok(*self.contents.has_crossing_fids.insert(crossing))
    }

    fn next_changed_block(&self, from: FileBlock) -> Option<FileBlock> {
        core::iter::successors(self.next_dirty_block(from), |&block| {
            self.next_dirty_block(block + 1)
        })
        .find(|&block| !self.stages_of(block).is_empty())
    }

    /// Appends the changed blocks among the first `size` bytes.
    ///
    /// Each FID names the block that it starts in, so its tag changes with the place. If FIDs cross
    /// blocks, so may tags, and all blocks move. After a failure, it can be called again.
    #[inline(never)]
    pub(super) fn append_blocks(&mut self, txn: &mut Txn<'_>, size: u64) -> Result {
        let (volume, block_size) = (txn.volume, txn.volume.medium.block_size);
        let (length, end) = (block_size.length(), block_size.block_from(size));
        let moves_all = self.contents.has_crossing_fids == Some(true);
        let Some(changed) = self.next_changed_block(FileBlock(0)) else {
            return Ok(());
        };
        let mut next = Some(if moves_all { FileBlock(0) } else { changed });

        // The block to append, and the one after it for a tag that crosses into that.
        let mut window = Vec::filled(2 * length, 0)?;
        // Where in the window the next FID starts.
        let mut offset = 0;
        while let Some(block) = next.filter(|&block| block < end) {
            if moves_all && block.0 != 0 {
                window.copy_within(length.., 0);
            } else {
                self.read_block(volume, block, Replica::Main, &mut window[..length])?;
            }
            if moves_all && block + 1 < end {
                self.read_block(volume, block + 1, Replica::Main, &mut window[length..])?;
            }

            let used = (size - block_size.bytes(block.0)).min(length as u64) as usize;
            let first = offset;
            self.move_block(txn, block, &mut || {
                append_block(volume, &mut |out, address| {
                    offset = first;
                    while offset < used {
                        view_mut::<Tag>(&mut window, offset)?.relocate(address.block);
                        offset += view::<Fid>(&window, offset)?.size();
                    }
                    out.copy_from_slice(&window[..length]);
                    Ok(())
                })
            })?;
            if let Some(dirty) = self.dirty_block_mut(block) {
                dirty.bytes.copy_from_slice(&window[..length]);
            }
            if moves_all {
                offset = offset.saturating_sub(length);
                next = Some(block + 1);
            } else {
                offset = 0;
                next = self.next_changed_block(block + 1);
            }
        }
        Ok(())
    }
}
