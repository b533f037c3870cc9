// SPDX-License-Identifier: GPL-2.0

//! A file of the volume's own that is kept whole in memory, and rewritten in place.
//!
//! No order of writes protects it, so it has to be one that recovery can do without.

use super::{commit::Commit, Writer};
use crate::{
    format::{
        address::FileBlock,
        error::{Error, Result},
    },
    host::{Box, Vec},
    volume::{data::BEYOND, node::Node, Volume},
};

pub(super) struct HeldFile {
    pub(super) node: Box<Node>,
    bytes: Vec<u8>,
    /// For each block, whether the next commit has to write it.
    changed: Vec<bool>,
    any_changed: bool,
}

impl HeldFile {
    /// Reads `node`, unless it is past `limit`.
    pub(super) fn load(volume: &Volume, mut node: Box<Node>, limit: (u64, Error)) -> Result<Self> {
        node.sound_extents(volume)?;
        let bytes = node.read_all(volume, limit)?;
        let blocks = volume.medium.block_size.blocks(bytes.len() as u64);
        Ok(Self {
            node,
            bytes,
            changed: Vec::filled(blocks as usize, false)?,
            any_changed: false,
        })
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn has_changes(&self) -> bool {
        self.any_changed || self.node.changes.dirty
    }

    /// Replaces the bytes from `offset` on with as much of `new` as fits.
    pub(super) fn store(&mut self, offset: usize, new: &[u8]) {
        let old = self.bytes.iter_mut().enumerate().skip(offset);
        for ((at, old), &new) in old.zip(new).filter(|((_, old), new)| **old != **new) {
            *old = new;
            self.changed[self.node.block_size.block_of(at as u64).0 as usize] = true;
            self.any_changed = true;
        }
    }
}

impl Writer<'_> {
    /// Makes `file` `size` bytes long. After a failure it may have blocks to spare.
    pub(super) fn resize_held(&mut self, file: &mut HeldFile, size: usize) -> Result {
        let (node, block_size) = (&mut *file.node, self.volume.medium.block_size);
        let blocks = block_size.blocks(size as u64);
        file.bytes.reserve(size.saturating_sub(file.bytes.len()))?;
        file.changed
            .reserve((blocks as usize).saturating_sub(file.changed.len()))?;
        if node
            .embedded_room(self.volume)
            .is_none_or(|room| size > room)
        {
            // The last block gets more or fewer bytes, and a file that leaves its entry all.
            let kept = block_size.block_of(size.min(file.bytes.len()) as u64).0;
            for block in (kept..blocks).map(FileBlock) {
                if node.embedded().is_some() || node.written_at(self.volume, block).is_err() {
                    self.add_block(node, block)?;
                    self.leave_entry(node);
                }
                file.changed
                    .iter_mut()
                    .skip(block.0 as usize)
                    .take(1)
                    .for_each(|c| *c = true);
                file.any_changed = true;
            }
            self.remove(node, FileBlock(blocks)..BEYOND, Some(size as u64))?;
        }
        file.bytes.resize(size, 0)?;
        file.changed.resize(blocks as usize, true)?;
        file.any_changed = true;
        Ok(())
    }

    /// Adds the changes of `file` to `commit`. It can be called again after a failure.
    pub(super) fn record_held(&mut self, file: &mut HeldFile, commit: &mut Commit) -> Result {
        let (volume, node) = (self.volume, &mut *file.node);
        if node.embedded().is_some() && file.any_changed {
            node.entry.content = Vec::copy_of(&file.bytes)?;
            node.entry.set_size(file.bytes.len() as u64);
            node.changes.dirty = true;
        } else if file.any_changed {
            let parts = file.bytes.chunks(volume.medium.block_size.length());
            for ((part, changed), index) in parts.zip(file.changed.iter_mut()).zip(0..) {
                if *changed {
                    self.put_data(node, FileBlock(index), part, commit)?;
                    *changed = false;
                }
            }
        }
        file.any_changed = false;
        self.record_node(node, commit)
    }
}
