// SPDX-License-Identifier: GPL-2.0

//! Superblock operations.

use super::{options, Inode, SuperBlock, Udfrs};
use kernel::{prelude::*, seq_file::SeqFile};
use kernel_fs::{
    inode::Evicted,
    super_block::{Operations, Statistics},
};

/// The longest name that can be recorded whatever its characters, if they take a byte each.
const MAX_NAME_LEN: u32 = 254;

impl Operations for Udfrs {
    fn dirty_inode(_inode: &Inode) {}

    fn write_inode(_inode: &Inode, _durable: bool) -> Result {
        Ok(())
    }

    fn evict_inode(_inode: &Evicted<'_, Self>) {}

    fn put_super(_sb: &SuperBlock) {}

    fn sync_fs(_sb: &SuperBlock, _wait: bool) -> Result {
        Ok(())
    }

    fn freeze_fs(_sb: &SuperBlock) -> Result {
        Ok(())
    }

    fn unfreeze_fs(_sb: &SuperBlock) -> Result {
        Ok(())
    }

    fn statfs(sb: &SuperBlock) -> Result<Statistics> {
        let mount = sb.data();
        let usage = mount.check(mount.volume().usage())?;
        // Every file takes a block for its entry.
        Ok(Statistics {
            blocks: usage.blocks,
            free_blocks: usage.free,
            files: usage.names + usage.free,
            free_files: usage.free,
            max_name_len: MAX_NAME_LEN,
        })
    }

    fn show_options(sb: &SuperBlock, out: &SeqFile) {
        options::show(sb.data(), out);
    }

    fn nr_cached_objects(_sb: &SuperBlock) -> usize {
        0
    }

    fn free_cached_objects(_sb: &SuperBlock, _count: usize) -> usize {
        0
    }

    fn shutdown(_sb: &SuperBlock) {}

    fn delayed_work(_sb: &SuperBlock) {}
}
