// SPDX-License-Identifier: GPL-2.0

//! A file of the volume's own that is kept whole in memory, and rewritten in place.
//!
//! No order of writes protects it, so it has to be one that recovery can rebuild.

use super::Inode;
use crate::{
    commit::Commit,
    format::{
        address::FileBlock,
        error::{Error, Result},
    },
    host::{Box, Vec},
    txn::Txn,
    volume::Volume,
};

pub(crate) struct InCoreFile {
    inode: Box<Inode>,
    bytes: Vec<u8>,
    /// For each block, whether the next commit has to write it.
    changed: Vec<bool>,
    any_changed: bool,
}

impl InCoreFile {
    /// Reads `inode`, unless it is past `limit`.
    pub(crate) fn load(
        volume: &Volume,
        mut inode: Box<Inode>,
        limit: (u64, Error),
    ) -> Result<Self> {
        inode.sound_extents(volume)?;
        let bytes = inode.read_all(volume, limit)?;
        let blocks = volume.medium.block_size.blocks(bytes.len() as u64);
        Ok(Self {
            inode,
            bytes,
            changed: Vec::filled(blocks as usize, false)?,
            any_changed: false,
        })
    }

    pub(crate) fn inode(&mut self) -> &mut Inode {
        &mut self.inode
    }

    pub(crate) fn into_inode(self) -> Box<Inode> {
        self.inode
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn has_changes(&self) -> bool {
        self.any_changed || self.inode.is_dirty()
    }

    fn touch(&mut self, block: FileBlock) {
        if let Some(changed) = self.changed.get_mut(block.0 as usize) {
            *changed = true;
        }
        self.any_changed = true;
    }

    /// Replaces the bytes from `offset` on with as much of `new` as fits.
    pub(crate) fn store(&mut self, offset: usize, new: &[u8]) {
        for (at, &byte) in (offset..self.bytes.len()).zip(new) {
            if core::mem::replace(&mut self.bytes[at], byte) != byte {
                self.touch(self.inode.block_size.block_of(at as u64));
            }
        }
    }

    /// Makes it `size` bytes long. After a failure it may have blocks to spare.
    pub(crate) fn resize(&mut self, txn: &mut Txn<'_>, size: usize) -> Result {
        let block_size = self.inode.block_size;
        let blocks = block_size.blocks(size as u64);
        self.bytes.reserve(size.saturating_sub(self.bytes.len()))?;
        self.changed
            .reserve((blocks as usize).saturating_sub(self.changed.len()))?;
        if !self.inode.fits_entry(size as u64) {
            // The block with the old or the new end changes, and so does each one that is added.
            let kept = block_size.block_of(size.min(self.bytes.len()) as u64).0;
            for block in (kept..blocks).map(FileBlock) {
                let inode = &mut self.inode;
                if inode.embedded().is_some() || inode.written_at(txn.volume, block).is_err() {
                    inode.add_block(txn, block)?;
                    inode.describe_blocks(txn);
                }
                self.touch(block);
            }
            self.inode.cut(txn, size as u64)?;
        }
        self.bytes.resize(size, 0)?;
        self.changed.resize(blocks as usize, true)?;
        self.any_changed = true;
        Ok(())
    }

    /// Adds its changes to `commit`. It can be called again after a failure.
    pub(crate) fn copy_to(&mut self, txn: &mut Txn<'_>, commit: &mut Commit) -> Result {
        let inode = &mut *self.inode;
        if inode.embedded().is_some() && self.any_changed {
            inode.entry.content = Vec::copy_of(&self.bytes)?;
            inode.entry_mut().set_size(self.bytes.len() as u64);
        } else if self.any_changed {
            let parts = self.bytes.chunks(inode.block_size.length());
            for ((part, changed), index) in parts.zip(self.changed.iter_mut()).zip(0..) {
                if *changed {
                    inode.copy_block_to(txn, commit, FileBlock(index), part)?;
                    *changed = false;
                }
            }
        }
        self.any_changed = false;
        inode.copy_to(txn, commit)
    }
}
