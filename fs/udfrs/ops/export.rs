// SPDX-License-Identifier: GPL-2.0

//! File handles, in `udf`'s layout, so that NFS clients survive a change of driver.

use super::{
    change::LedgerGuard,
    file,
    inode::{self, Origin},
    log, Inode, InodeRef, SuperBlock, Udfrs,
};
use crate::format::address::BlockAddress;
use kernel::prelude::*;
use kernel_fs::export::{Handle, Operations, Words};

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
    let is_free = || {
        LedgerGuard::lock(sb.data())
            .writer()
            .and_then(|writer| writer.ledger.is_free(writer.volume, address))
    };
    if block == 0 || is_free() == Ok(true) {
        return Err(ESTALE);
    }
    // A handle may outlive its file, so whatever is at its address is no sign of damage.
    match inode::get(sb, address, Origin::Live) {
        Ok(inode) if inode.data().lock().node.is_stream() => Err(ESTALE),
        Ok(inode) if generation == 0 || inode.generation() == generation => Ok(inode),
        Err(error) if error.is_transient() => Err(log::errno(&error)),
        _ => Err(ESTALE),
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
        let mount = inode::mount(child);
        let parent = child.data().lock().node.parent(mount.volume());
        mount.check(
            parent.and_then(|address| inode::get(child.super_block(), address, Origin::Live)),
        )
    }
}
