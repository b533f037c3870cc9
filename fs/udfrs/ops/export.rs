// SPDX-License-Identifier: GPL-2.0

//! File handles, in `udf`'s layout, so that NFS clients survive a change of driver.

use super::{
    file,
    inode::{self, Origin},
    log, Inode, InodeRef, SuperBlock, Udfrs,
};
use crate::{
    format::{address::BlockAddress, error},
    inode::Kind,
    namei::Node,
};
use kernel::prelude::*;
use kernel_fs::{
    errno::ESTALE,
    export::{Handle, Operations, Words},
};

/// The block, both partitions, and the generation.
const WITHOUT_PARENT: u8 = 0x51;
/// The same, and then the parent's block and generation.
const WITH_PARENT: u8 = 0x52;

/// Packs the partitions of a file and its parent as two C `u16` fields.
fn pack(own: u16, parent: u16) -> u32 {
    let ([a, b], [c, d]) = (own.to_ne_bytes(), parent.to_ne_bytes());
    u32::from_ne_bytes([a, b, c, d])
}

fn unpack(partitions: u32) -> (u16, u16) {
    let [a, b, c, d] = partitions.to_ne_bytes();
    (u16::from_ne_bytes([a, b]), u16::from_ne_bytes([c, d]))
}

/// Finds an inode, of any generation if `generation` is 0.
fn find(sb: &SuperBlock, partition: u16, block: u32, generation: u32) -> Result<InodeRef<'_>> {
    let address = BlockAddress { partition, block };
    if block == 0 || sb.data().engine().is_free(address) {
        return Err(ESTALE);
    }
    let volume = sb.data().volume();
    let is_meant = |node: &Node| {
        node.can_have_a_name()
            && (generation == 0 || node.attributes().unique_id as u32 == generation)
    };
    let found = if volume.can_hold_entries(partition) {
        inode::get_if(sb, address, Origin::Live, &is_meant)
    } else {
        // Only a name can vouch for an entry that lies among file data.
        let cached = sb.find_inode(volume.inode_number(address)).ok_or(ESTALE)?;
        let meant = cached.data().address == address && is_meant(&cached.data().lock().node);
        return meant.then_some(cached).ok_or(ESTALE);
    };
    // A handle may outlive its file, so whatever is at its address is no sign of damage.
    found.map_err(stale)
}

fn stale(error: error::Error) -> Error {
    if error.is_transient() {
        log::errno(&error)
    } else {
        ESTALE
    }
}

impl Operations for Udfrs {
    fn encode_fh<'a>(inode: &Inode, parent: Option<&Inode>, words: &'a mut Words) -> Handle<'a> {
        let own = inode.data().address;
        let above = parent
            .map(|parent| parent.data().address)
            .unwrap_or_default();
        words[..5].copy_from_slice(&[
            own.block,
            pack(own.partition, above.partition),
            inode.generation(),
            above.block,
            parent.map_or(0, Inode::generation),
        ]);
        let (kind, words) = match parent {
            Some(_) => (WITH_PARENT, &words[..5]),
            None => (WITHOUT_PARENT, &words[..3]),
        };
        Handle { kind, words }
    }

    fn fh_to_inode<'a>(sb: &'a SuperBlock, handle: Handle<'_>) -> Result<InodeRef<'a>> {
        match (handle.kind, handle.words) {
            (WITHOUT_PARENT | WITH_PARENT, &[block, partitions, generation, ..]) => {
                find(sb, unpack(partitions).0, block, generation)
            }
            _ => Err(ESTALE),
        }
    }

    fn fh_to_parent<'a>(sb: &'a SuperBlock, handle: Handle<'_>) -> Result<InodeRef<'a>> {
        match (handle.kind, handle.words) {
            (WITH_PARENT, &[_, partitions, _, block, generation, ..]) => {
                find(sb, unpack(partitions).1, block, generation)
            }
            _ => Err(ESTALE),
        }
    }

    fn commit_metadata(inode: &Inode) -> Result {
        file::sync_inode(inode)
    }

    fn get_parent(child: &Inode) -> Result<InodeRef<'_>> {
        // The child may have come from a stale handle, and then so does what it says.
        let volume = inode::mount(child).volume();
        let parent = child.data().lock().node.parent(volume).map_err(stale)?;
        let is_directory = |node: &Node| node.can_have_a_name() && node.kind() == Kind::Directory;
        inode::get_if(child.super_block(), parent, Origin::Live, &is_directory).map_err(stale)
    }
}
