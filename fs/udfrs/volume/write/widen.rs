// SPDX-License-Identifier: GPL-2.0

//! Turning a plain file entry into an extended one, which alone can lead to streams.

use super::Writer;
use crate::{
    format::{
        attribute,
        entry::{ExtendedFileEntry, FileEntry},
        error::{Error, ErrorKind, Result},
        extent::Form,
    },
    volume::node::Node,
};

impl Node {
    /// The bytes of room in the entry that the first xattr would take from the data.
    pub fn room_for_first_xattr(&self) -> usize {
        match self.entry.is_extended() {
            true => 0,
            false => size_of::<ExtendedFileEntry>() - size_of::<FileEntry>(),
        }
    }
}

impl Writer<'_> {
    /// Makes the entry of `node` an extended one. Nothing that `stat` shows changes but the blocks.
    pub(super) fn widen(&mut self, node: &mut Node) -> Result {
        if node.entry.is_extended() {
            return Ok(());
        }
        let room = node.entry.room(self.volume.medium.block_size.length());
        let room = room.saturating_sub(node.room_for_first_xattr());
        if room < Form::Long.size() {
            let cause = "the attributes leave no room for an extended entry";
            return Err(Error::new(ErrorKind::NoSpace, cause));
        }
        node.sound_extents(self.volume)?;
        if node.entry.size() > room as u64 {
            self.expand(node)?;
        }

        node.entry.set_extended(true);
        let mut shape = self.shape(node);
        shape.remapped |= node.entry.content.len() > room;
        let widened = self.with_room(node, &shape, |_, node| {
            (node.changes.dirty, node.changes.remapped) = (true, shape.remapped);
            if let Some(&created) = attribute::creation_time(&node.entry.attributes) {
                node.entry.fields.created = created;
            }
            Ok(())
        });
        node.entry.set_extended(widened.is_ok());
        widened
    }
}
