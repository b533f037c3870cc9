// SPDX-License-Identifier: GPL-2.0

//! Changing the size of a file, making holes in it, and moving its data out of its entry.

use super::{reservation::Shape, Inode, Kind};
use crate::{
    alloc::{Draw, Frees},
    commit::Stage,
    format::{
        address::FileBlock,
        attribute,
        entry::{ExtendedFileEntry, FileEntry},
        error::{Error, ErrorKind, Result},
        extent::Form,
        put,
    },
    host::Vec,
    txn::Txn,
    volume::{
        extents::{ExtentMap, ExtentState},
        Run,
    },
};
use core::ops::Range;

/// The size that a file can be made to grow to. `udf` opens none that is larger.
pub const LARGEST_FILE: u64 = 1 << 42;
pub(super) const TOO_LARGE: Error = Error::new(ErrorKind::TooBig, "the file would be too large");

/// Frees those of `blocks` that have a place. The caller takes them out of `map`.
pub(super) fn free_within(
    txn: &mut Txn<'_>,
    frees: &mut Frees,
    map: &ExtentMap,
    blocks: Range<FileBlock>,
) {
    for extent in map.within(blocks) {
        if extent.state != ExtentState::Delayed {
            txn.allocator.free(frees, extent.run());
        }
    }
}

impl Inode {
    pub(super) fn set_size(&mut self, size: u64) -> Result {
        if self.embedded().is_some() {
            self.entry.content.resize(size as usize, 0)?;
            self.mark_dirty();
        } else if size != self.entry.size() {
            self.mark_extents_dirty();
        }
        self.entry.set_size(size);
        Ok(())
    }

    /// Checks that the file may be changed up to the byte `end`, and moves its data to a block if the
    /// entry is too small for that.
    pub(super) fn prepare_change(&mut self, txn: &mut Txn<'_>, end: u64) -> Result {
        self.check_mutable()?;
        if end > LARGEST_FILE {
            return Err(TOO_LARGE);
        }
        self.admit(txn)?;
        self.sound_extents(txn.volume)?;
        if self.embedded().is_some() && !self.fits_entry(end) {
            self.expand(txn)?;
        }
        Ok(())
    }

    /// Moves the data out of the entry, if it is there.
    pub(crate) fn expand(&mut self, txn: &mut Txn<'_>) -> Result {
        self.check_mutable()?;
        let Some(data) = self.embedded() else {
            return Ok(());
        };
        self.admit(txn)?;
        let mut block = None;
        if !data.is_empty() && !self.has_dirty_blocks() {
            put(block.insert(txn.volume.medium.new_block()?), 0, data)?;
            self.dirty.blocks.reserve(1)?;
        }
        self.chain_layout(txn)?;
        if self.entry.size() != 0 {
            // Readers of a regular file go to the device, so its data cannot wait for a commit.
            let now = block.take_if(|_| self.kind == Kind::Regular);
            self.add_block_with(txn, FileBlock(0), now.as_deref())?;
        }
        if let Some(block) = block {
            self.keep_block(FileBlock(0), block)?;
        }
        if let Some(block) = self.dirty_block_mut(FileBlock(0)) {
            block.stages.add(Stage::Fresh);
        }
        self.describe_blocks(txn);
        Ok(())
    }

    /// Has the entry hold allocation descriptors from now on, unless it does already.
    pub(super) fn describe_blocks(&mut self, txn: &Txn<'_>) {
        if self.embedded().is_some() {
            self.entry.content = Vec::new();
            self.entry.set_form(self.next_form(txn));
            self.mark_extents_dirty();
        }
    }

    /// Like [`Self::expand`], for a file of which the page cache has `cached` bytes.
    pub(crate) fn expand_cached(&mut self, txn: &mut Txn<'_>, cached: u64) -> Result {
        let only_cached = self.embedded().is_some_and(<[u8]>::is_empty);
        self.expand(txn)?;
        if only_cached {
            // Those bytes were going to the entry. Unless they get a block, it has to take them again.
            if let Err(error) = self.reserve(txn, 0..cached) {
                self.embed_empty(txn)?;
                return Err(error);
            }
        }
        Ok(())
    }

    /// Has an empty file keep its data in its entry from now on.
    fn embed_empty(&mut self, txn: &mut Txn<'_>) -> Result {
        let chain = &mut self.extents(txn.volume)?.chain;
        let mut frees = txn.allocator.reserve_frees(chain.len())?;
        while let Some(block) = chain.pop() {
            txn.allocator.free(&mut frees, Run::block(block));
        }
        let entry = self.entry_mut();
        entry.content = Vec::new();
        entry.set_form(Form::Embedded);
        entry.fields.blocks_recorded = 0.into();
        self.release_reservation(txn);
        Ok(())
    }

    /// Sets the size, and frees everything past it. The caller zeroes the rest of the last block.
    pub(crate) fn truncate(&mut self, txn: &mut Txn<'_>, size: u64) -> Result {
        if size == 0 && (self.expects_data() || self.reservation.embedded_data) {
            // The page cache has been dropped, so it is too late for a full disc to refuse. The
            // reservation for that data includes the entry.
            self.admit_reserved(txn);
            self.mark_dirty();
        } else {
            self.prepare_change(txn, size)?;
        }
        if self.embedded().is_some() {
            return self.set_size(size);
        }
        self.cut(txn, size)?;
        if size == 0 && txn.policy.embed {
            // If that fails, the file is just as empty.
            let _ = self.embed_empty(txn);
        }
        Ok(())
    }

    /// Makes the file at least `size` bytes long, and keeps what is allocated past that.
    ///
    /// The caller has zeroed the rest of the old last block, and waited for that.
    pub(crate) fn extend(&mut self, txn: &mut Txn<'_>, size: u64) -> Result {
        if size <= self.entry.size() {
            return Ok(());
        }
        self.prepare_change(txn, size)?;
        let mut shape = Shape::default();
        if self.embedded().is_none() {
            shape = self.shape();
            shape.remap_up_to(self.block_size.block_from(size));
            shape.draw = Draw::Half;
        }
        self.with_room(txn, &shape, |inode, _| inode.set_size(size))
    }

    /// Makes a directory `size` bytes long. It has the blocks for that, and keeps them in memory.
    pub(crate) fn extend_directory(&mut self, txn: &mut Txn<'_>, size: u64) -> Result {
        let mut shape = self.shape();
        shape.extents_dirty |= self.embedded().is_none();
        self.with_room(txn, &shape, |inode, _| {
            if shape.extents_dirty {
                inode.mark_extents_dirty();
            }
            inode.entry_mut().set_size(size);
            Ok(())
        })
    }

    /// Makes whole `blocks` a hole. No data of the file may be on its way to the device.
    ///
    /// UDF has no holes past the end of a file, so blocks there go only if all later ones do.
    pub(crate) fn punch(&mut self, txn: &mut Txn<'_>, mut blocks: Range<FileBlock>) -> Result {
        self.prepare_change(txn, 0)?;
        if self.embedded().is_some() {
            return Ok(());
        }
        if self.first_in(&(blocks.end..ExtentMap::BEYOND)).is_some() {
            let size = self.entry.size().max(self.reservation.pending_size);
            blocks.end = blocks.end.min(self.block_size.block_from(size));
        }
        self.free_blocks(txn, blocks, None)
    }

    /// Sets the size of a file that has its data in blocks, and frees those past it.
    pub(super) fn cut(&mut self, txn: &mut Txn<'_>, size: u64) -> Result {
        let end = self.block_size.block_from(size);
        self.free_blocks(txn, end..ExtentMap::BEYOND, Some(size))
    }

    /// Frees `blocks`, and sets the size if one is given.
    fn free_blocks(
        &mut self,
        txn: &mut Txn<'_>,
        blocks: Range<FileBlock>,
        size: Option<u64>,
    ) -> Result {
        let mut shape = self.shape();
        let map = &mut self.extents(txn.volume)?.map;
        let mut count = 0;
        for extent in map.within(blocks.clone()) {
            shape.remove(&extent);
            count += 1;
        }
        map.reserve(1)?;
        let mut frees = txn.allocator.reserve_frees(count)?;
        shape.extents_dirty |= count != 0;
        if let Some(size) = size {
            shape.split(count.min(1) as u64);
            shape.extents_dirty |= size != self.entry.size();
            shape.reach = blocks.start;
            shape.growing = false;
            shape.draw = Draw::All;
        } else {
            shape.split(count.min(2) as u64);
            shape.draw = Draw::Half;
        }
        self.with_room(txn, &shape, |inode, txn| {
            let map = &mut inode.extents(txn.volume)?.map;
            free_within(txn, &mut frees, map, blocks.clone());
            map.clear(blocks.start, blocks.end)?;
            if count != 0 {
                inode.mark_extents_dirty();
            }
            if let Some(size) = size {
                inode.reservation.pending_size = 0;
                inode.set_size(size)?;
            }
            Ok(())
        })
    }

    /// The bytes of room in the entry that [`Self::widen`] would take from the data.
    pub(crate) fn room_for_widening(&self) -> usize {
        if self.entry.is_extended() {
            return 0;
        }
        size_of::<ExtendedFileEntry>() - size_of::<FileEntry>()
    }

    /// Turns an FE into an EFE, which alone can lead to streams. Nothing that `stat` shows changes
    /// but the blocks.
    pub(crate) fn widen(&mut self, txn: &mut Txn<'_>) -> Result {
        if self.entry.is_extended() {
            return Ok(());
        }
        let room = self
            .room_in_entry()
            .saturating_sub(self.room_for_widening());
        if room < Form::Long.size() {
            let cause = "the attributes leave no room for an extended entry";
            return Err(Error::new(ErrorKind::NoSpace, cause));
        }
        self.sound_extents(txn.volume)?;
        if self.entry.size() > room as u64 {
            self.expand(txn)?;
        }

        self.entry.set_extended(true);
        let mut shape = self.shape();
        shape.extents_dirty |= self.entry.content.len() > room;
        let widened = self.with_room(txn, &shape, |inode, _| {
            inode.mark_dirty();
            if shape.extents_dirty {
                inode.mark_extents_dirty();
            }
            if let Some(&created) = attribute::creation_time(&inode.entry.attributes) {
                inode.entry.fields.created = created;
            }
            Ok(())
        });
        self.entry.set_extended(widened.is_ok());
        widened
    }
}
